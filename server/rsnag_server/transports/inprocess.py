"""Workers in this process, called in turn. They exchange the same bytes as over a network."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Protocol

from rsnag_server.transports.base import Event, EventKind, Transport


class Endpoint(Protocol):
    def hello(self) -> bytes: ...

    def handle(self, frame: bytes) -> bytes | None: ...


class InProcessTransport(Transport):
    def __init__(self, makers: Mapping[str, Callable[[], Endpoint]]) -> None:
        self._makers = makers
        self._workers: dict[int, Endpoint] = {}
        self._events: deque[Event] = deque()
        self._connections = 0
        for name in makers:
            self.revive(name)

    def receive(self, timeout: float) -> Event | None:
        return self._events.popleft() if self._events else None

    def send(self, connection: int, data: bytes) -> None:
        worker = self._workers.get(connection)
        if worker is not None and (reply := worker.handle(data)) is not None:
            self._events.append(Event(EventKind.MESSAGE, connection, reply))

    def drop(self, connection: int) -> None:
        self._workers.pop(connection, None)

    def revive(self, name: str) -> None:
        self._connections += 1
        self._workers[self._connections] = worker = self._makers[name]()
        self._events.append(Event(EventKind.OPENED, self._connections, worker.hello()))

    def close(self) -> None:
        self._workers.clear()
