"""Workers as Ray actors. Each actor is one link, and each message one call."""

import itertools
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError

from rsnag_common.errors import RunError
from rsnag_server.transports.base import Event, Kind, Transport

_MAX_STILLBIRTHS = 5
_GLANCE_SECONDS = 0.05


@dataclass(frozen=True)
class Actor:
    """An actor that has been asked to start."""

    handle: Any
    """Has the remote method `handle(frame)`."""
    hello: Any
    """A reference to its first message."""
    end_if_frozen: Callable[[], Any]
    """Starts a check that kills the actor if it is frozen, and returns a reference to it."""


@dataclass
class _Link:
    name: str
    actor: Actor
    heard: float
    """When it last replied, or was last checked on."""
    opened: bool = False
    check: Any = None


class _Call(NamedTuple):
    link: int
    reply: Any


class RayTransport(Transport):
    def __init__(self, names: Iterable[str], spawn: Callable[[str], Actor], silence: float) -> None:
        """An actor that owes a reply is checked on after each `silence` seconds without one."""
        self._spawn = spawn
        self._silence = silence
        self._numbers = itertools.count(1)
        self._links: dict[int, _Link] = {}
        self._calls: deque[_Call] = deque()
        self._stillbirths: Counter[str] = Counter()
        try:
            for name in names:
                self.revive(name)
        except BaseException:
            self.close()
            raise

    @property
    def is_waiting(self) -> bool:
        """Whether any call has yet to return."""
        return bool(self._calls)

    def receive(self, timeout: float) -> Event | None:
        _require_ray()
        deadline = time.monotonic() + timeout
        while True:
            left = max(deadline - time.monotonic(), 0.0)
            if not self._calls:
                time.sleep(left)
                return None
            # Getting the oldest reply costs far less than asking Ray which of them is ready.
            call = self._calls[0]
            try:
                data = ray.get(call.reply, timeout=min(left, _GLANCE_SECONDS))
            except GetTimeoutError:
                if not self._promote_ready() and not left:
                    return None
                continue
            except RayError as error:
                event = self._lose(call.link, error)
            else:
                self._calls.popleft()
                event = self._arrival(call.link, data)
            if event is not None:
                return event

    def send(self, link: int, data: bytes) -> None:
        if (known := self._links.get(link)) is not None and ray.is_initialized():
            self._calls.append(_Call(link, known.actor.handle.handle.remote(data)))

    def drop(self, link: int) -> None:
        """The actor ends with its link, so what was queued for it no longer matters."""
        if (known := self._links.pop(link, None)) is not None:
            self._calls = deque(call for call in self._calls if call.link != link)
            if ray.is_initialized():
                ray.kill(known.actor.handle)

    def revive(self, name: str) -> None:
        _require_ray()
        for link in [link for link, known in self._links.items() if known.name == name]:
            self.drop(link)
        link, actor = next(self._numbers), self._spawn(name)
        self._links[link] = _Link(name, actor, time.monotonic())
        self._calls.append(_Call(link, actor.hello))

    def close(self) -> None:
        for link in list(self._links):
            self.drop(link)

    def _arrival(self, link: int, data: bytes | None) -> Event | None:
        known = self._links[link]
        known.heard = time.monotonic()
        if data is None:
            return None
        kind = Kind.MESSAGE if known.opened else Kind.OPENED
        known.opened = True
        return Event(kind, link, data)

    def _lose(self, link: int, error: RayError) -> Event | None:
        known = self._links[link]
        self.drop(link)
        if known.opened:
            return Event(Kind.CLOSED, link)
        self._stillbirths[known.name] += 1
        if self._stillbirths[known.name] > _MAX_STILLBIRTHS:
            raise RunError(
                f"The Ray actor for {known.name} keeps dying as it starts. It may be out of "
                f"memory, or its node may lack rsnag[ray]. Ray says: {error}"
            )
        self.revive(known.name)
        return None

    def _promote_ready(self) -> bool:
        """Move to the front a link's next call that has returned. Check on links that are mute."""
        heads = {call.link: call for call in reversed(self._calls)}
        now = time.monotonic()
        for link, call in heads.items():
            if _is_ready(call.reply):
                self._calls.remove(call)
                self._calls.appendleft(call)
                return True
            known = self._links[link]
            if now - known.heard > self._silence and (not known.check or _is_ready(known.check)):
                known.heard, known.check = now, known.actor.end_if_frozen()
        return False


def _require_ray() -> None:
    """Once Ray is shut down, any call would start a new one with its defaults, which call out."""
    if not ray.is_initialized():
        raise RunError("Ray was shut down during the run. Leave it running until the run ends.")


def _is_ready(reference: Any) -> bool:
    return bool(ray.wait([reference], timeout=0)[0])
