"""Workers as Ray actors. Each actor is one connection, and each message one call."""

import itertools
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from rsnag_common.errors import InputError, RunError
from rsnag_common.messages import Hello
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind, Transport

_MAX_FAILED_STARTS = 5
_GLANCE_SECONDS = 0.05
_ENQUIRY_SECONDS = 1.0
"""How often to ask Ray why actors have not started."""
_RELOADING = "A new actor is loading its shard. Lost blocks of a Dataset need a free CPU."


@dataclass(frozen=True)
class Actor:
    """An actor that has been asked to start."""

    handle: Any
    call: Callable[[bytes], Any]
    """Sends it a message, and returns a reference to the reply."""
    process: Any
    """A reference to where it runs, which is ready once Ray has started it."""
    hello: Any
    """A reference to its first message."""


class ActorFactory(ABC):
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def spawn(self, name: str) -> Actor: ...

    @abstractmethod
    def end_if_frozen(self, process: Any) -> Any:
        """Start a check that kills this process if it is frozen, and return a reference to it."""

    @abstractmethod
    def lacking(self) -> str:
        """The resources that actors are waiting for, in words, if they are."""

    @abstractmethod
    def close(self) -> None: ...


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
    def __init__(self, names: Iterable[str], factory: ActorFactory, silence: float) -> None:
        """An actor that owes a reply is checked on after each `silence` seconds without one."""
        self._factory = factory
        self._silence = silence
        self._numbers = itertools.count(1)
        self._connections: dict[int, _Connection] = {}
        self._calls: list[_Call] = []
        self._events: deque[Event] = deque()
        self._failed_starts: Counter[str] = Counter()
        self._fingerprints: dict[str, bytes] = {}
        self._enquired = time.monotonic()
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
        connection, actor = next(self._numbers), self._factory.spawn(name)
        self.warnings = self._factory.warnings
        self._connections[connection] = _Connection(name, actor, time.monotonic())
        self._calls.append(_Call(connection, actor.hello))

    def close(self) -> None:
        for connection in list(self._connections):
            self.drop(connection)
        if ray.is_initialized():
            self._factory.close()

    def _sift(self, events: list[Event]) -> None:
        """Take the calls that have returned, each connection's in order. Check on the rest."""
        calls, self._calls = self._calls, []
        ready, late = _ready([call.reply for call in calls]), set[int]()
        for call in calls:
            if call.connection not in self._connections:
                continue
            if call.connection in late or call.reply not in ready:
                late.add(call.connection)
                self._calls.append(call)
                self._check(self._connections[call.connection])
                continue
            try:
                data = ray.get(call.reply)
            except RayError as error:
                self._lose(call.connection, error, events)
            else:
                self._arrive(call.connection, data, events)
        self._enquire()

    def _enquire(self) -> None:
        """Find out what the workers that have not yet spoken are waiting for."""
        if time.monotonic() - self._enquired < _ENQUIRY_SECONDS:
            return
        self._enquired = time.monotonic()
        silent = [known for known in self._connections.values() if not known.opened]
        if len(_ready([known.actor.process for known in silent])) < len(silent):
            self.awaited = self._factory.lacking()
        else:
            is_reloading = any(known.name in self._fingerprints for known in silent)
            self.awaited = _RELOADING if is_reloading else ""

    def _arrive(self, connection: int, data: bytes | None, events: list[Event]) -> None:
        known = self._connections[connection]
        known.heard = time.monotonic()
        if data is not None:
            if not known.opened:
                self._require_same_rows(known.name, data)
                self.awaited = ""
            events.append(
                Event(EventKind.MESSAGE if known.opened else EventKind.OPENED, connection, data)
            )
            known.opened = True

    def _require_same_rows(self, name: str, data: bytes) -> None:
        hello = wire.decode_up(data)[1]
        if not isinstance(hello, Hello):
            return
        if self._fingerprints.setdefault(name, hello.fingerprint) != hello.fingerprint:
            raise InputError(
                f"The new actor for {name} has other data than the one that was lost. Either a "
                "file differs on its node, or Ray made lost blocks again by a step that does not "
                "repeat, such as a shuffle with no seed. Seed it, or write the rows out first."
            )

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
        now, process = time.monotonic(), known.actor.process
        if now - known.heard < self._silence:
            return
        known.heard = now
        if _ready([process]) and (known.check is None or _ready([known.check])):
            with suppress(RayError):  # it died as it started, which its other calls will show
                known.check = self._factory.end_if_frozen(ray.get(process))


def _require_ray() -> None:
    """Once Ray is shut down, any call would start a new one with its defaults, which call out."""
    if not ray.is_initialized():
        raise RunError("Ray was shut down during the run. Leave it running until the run ends.")


def _ready(references: list[Any]) -> set[Any]:
    if not references:
        return set()
    return set(ray.wait(references, num_returns=len(references), timeout=0)[0])
