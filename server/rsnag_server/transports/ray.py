"""Workers as Ray actors. Each actor is one connection, and each message one call."""

import itertools
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError

from rsnag_common.errors import RunError
from rsnag_server.transports.base import Event, EventKind, Transport

_MAX_FAILED_STARTS = 5
_GLANCE_SECONDS = 0.05


@dataclass(frozen=True)
class Actor:
    """An actor that has been asked to start."""

    handle: Any
    call: Callable[[bytes], Any]
    """Sends it a message, and returns a reference to the reply."""
    hello: Any
    """A reference to its first message."""
    end_if_frozen: Callable[[], Any]
    """Starts a check that kills the actor if it is frozen, and returns a reference to it."""


@dataclass
class _Connection:
    name: str
    actor: Actor
    heard: float
    """When it last replied, or was last checked on."""
    opened: bool = False
    check: Any = None


class _Call(NamedTuple):
    connection: int
    reply: Any


class RayTransport(Transport):
    def __init__(self, names: Iterable[str], spawn: Callable[[str], Actor], silence: float) -> None:
        """An actor that owes a reply is checked on after each `silence` seconds without one."""
        self._spawn = spawn
        self._silence = silence
        self._numbers = itertools.count(1)
        self._connections: dict[int, _Connection] = {}
        self._calls: list[_Call] = []
        self._events: deque[Event] = deque()
        self._failed_starts: Counter[str] = Counter()
        try:
            for name in names:
                self.revive(name)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout: float) -> Event | None:
        if not self._events:
            self._events.extend(self.gather(timeout))
        return self._events.popleft() if self._events else None

    def gather(self, timeout: float) -> list[Event]:
        """The next events, as a rule a whole round's, or none after `timeout` seconds."""
        deadline, events = time.monotonic() + timeout, list[Event]()
        while True:
            _require_ray()
            left = max(deadline - time.monotonic(), 0.0)
            if not (calls := self._calls):
                time.sleep(left)
                return []
            try:  # getting all the replies at once costs far less than asking which are ready
                replies = ray.get(
                    [call.reply for call in calls], timeout=min(left, _GLANCE_SECONDS)
                )
            except RayError:  # one is late or lost
                self._sift(events)
            else:
                self._calls = []
                for call, data in zip(calls, replies, strict=True):
                    self._arrive(call.connection, data, events)
            if events or not left:
                return events

    def send(self, connection: int, data: bytes) -> None:
        if (known := self._connections.get(connection)) is not None and ray.is_initialized():
            self._calls.append(_Call(connection, known.actor.call(data)))

    def drop(self, connection: int) -> None:
        """The actor ends with its connection, so what was queued for it no longer matters."""
        if (known := self._connections.pop(connection, None)) is not None:
            self._calls = [call for call in self._calls if call.connection != connection]
            if ray.is_initialized():
                ray.kill(known.actor.handle)

    def revive(self, name: str) -> None:
        _require_ray()
        for connection in [
            connection for connection, known in self._connections.items() if known.name == name
        ]:
            self.drop(connection)
        connection, actor = next(self._numbers), self._spawn(name)
        self._connections[connection] = _Connection(name, actor, time.monotonic())
        self._calls.append(_Call(connection, actor.hello))

    def close(self) -> None:
        for connection in list(self._connections):
            self.drop(connection)

    def _sift(self, events: list[Event]) -> None:
        """Take the calls that have returned, each connection's in order. Check on the rest."""
        late = set()
        for call in list(self._calls):
            if call.connection in late or call.connection not in self._connections:
                continue
            try:
                data = ray.get(call.reply, timeout=0)
            except GetTimeoutError:
                late.add(call.connection)
                self._check(self._connections[call.connection])
            except RayError as error:
                self._lose(call.connection, error, events)
            else:
                self._calls.remove(call)
                self._arrive(call.connection, data, events)

    def _arrive(self, connection: int, data: bytes | None, events: list[Event]) -> None:
        known = self._connections[connection]
        known.heard = time.monotonic()
        if data is not None:
            events.append(
                Event(EventKind.MESSAGE if known.opened else EventKind.OPENED, connection, data)
            )
            known.opened = True

    def _lose(self, connection: int, error: RayError, events: list[Event]) -> None:
        known = self._connections[connection]
        self.drop(connection)
        if known.opened:
            events.append(Event(EventKind.CLOSED, connection))
            return
        self._failed_starts[known.name] += 1
        if self._failed_starts[known.name] > _MAX_FAILED_STARTS:
            raise RunError(
                f"The Ray actor for {known.name} keeps dying as it starts. It may be out of "
                f"memory, or its node may lack rsnag[ray]. Ray says: {error}"
            )
        self.revive(known.name)

    def _check(self, known: _Connection) -> None:
        now = time.monotonic()
        if now - known.heard > self._silence and (known.check is None or _is_ready(known.check)):
            known.heard, known.check = now, known.actor.end_if_frozen()


def _require_ray() -> None:
    """Once Ray is shut down, any call would start a new one with its defaults, which call out."""
    if not ray.is_initialized():
        raise RunError("Ray was shut down during the run. Leave it running until the run ends.")


def _is_ready(reference: Any) -> bool:
    return bool(ray.wait([reference], timeout=0)[0])
