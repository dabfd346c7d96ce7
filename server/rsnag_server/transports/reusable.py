"""One listening transport for job after job. Between jobs, the workers wait on it."""

import time
from typing import Any

from rsnag_common.messages import Stop
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind, Transport

_LAST_CALL_SECONDS = 2.0


class ReusableTransport(Transport):
    """A job's `close` leaves it listening, and only `shut` ends it."""

    owns_workers = False

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._open: set[int] = set()
        self._expected = 0
        """How many workers the last job told to call again."""

    def next_job(self) -> "ReusableTransport":
        """Have everyone who waits call again, since a site's data may have changed meanwhile."""
        while self.receive(0) is not None:
            pass
        self._send_all_away(Stop("paused", "a new job begins"))
        self._expected = 0
        return self

    def shut(self, has_heir: bool = False) -> None:
        """Tell the workers that there are no more jobs, or to call again for the heir's."""
        deadline = time.monotonic() + _LAST_CALL_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            if self.receive(min(left, 0.05)) is None and len(self._open) >= self._expected:
                break
        self._send_all_away(
            Stop("paused", "a new coordinator takes over") if has_heir else Stop("finished")
        )
        self._transport.close()

    def receive(self, timeout: float) -> Event | None:
        event = self._transport.receive(timeout)
        if event is not None and event.kind is EventKind.OPENED:
            self._open.add(event.connection)
        elif event is not None and event.kind is EventKind.CLOSED:
            self.drop(event.connection)
        return event

    def send(self, connection: int, data: bytes) -> None:
        self._expected = max(self._expected, len(self._open))
        self._transport.send(connection, data)

    def drop(self, connection: int) -> None:
        self._open.discard(connection)
        self._transport.drop(connection)

    def certificate(self, connection: int) -> str:
        return self._transport.certificate(connection)

    def measurements(self) -> dict[str, Any]:
        return self._transport.measurements()

    def close(self) -> None:
        self._send_all_away(Stop("paused", "the job has ended"))

    def _send_all_away(self, stop: Stop) -> None:
        for connection in list(self._open):
            self._transport.send(connection, wire.encode_down(0, stop))
            self.drop(connection)
