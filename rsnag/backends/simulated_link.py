"""A loopback proxy that gives each connection a link's rate and delay, and counts its bytes."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from rsnag_proto.channel import Address
from rsnag_server.planning.link import Link

_Parcels = queue.SimpleQueue[tuple[float, bytes]]


class LinkProxy:
    """Counts and slows what is written to the sockets; TCP and IP headers are not part of that."""

    def __init__(self, target: Address, link: Link) -> None:
        self._target = target
        self._link = link
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self.address = Address(*self._listener.getsockname())
        self._sockets = [self._listener]
        self._bytes = {"up": 0, "down": 0}
        self._lock = threading.Lock()
        _in_background(self._accept)

    def measurements(self) -> dict[str, Any]:
        return {
            "bits_per_second": self._link.bits_per_second,
            "round_trip_seconds": self._link.round_trip,
            "socket_bytes_up": self._bytes["up"],
            "socket_bytes_down": self._bytes["down"],
        }

    def close(self) -> None:
        for each in list(self._sockets):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection((self._target.host, self._target.port))
                self._sockets += [near, far]
                for source, sink, direction in ((near, far, "up"), (far, near, "down")):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    parcels = _Parcels()
                    _in_background(self._collect, source, parcels, direction)
                    _in_background(_deliver, parcels, sink)

    def _collect(self, source: socket.socket, parcels: _Parcels, direction: str) -> None:
        """Stamp each chunk with the time at which its last bit would reach the other end."""
        chunk_size = int(min(max(self._link.bits_per_second / 8 / 200, 1448), 2**20))
        line_free = 0.0
        with contextlib.suppress(OSError):
            while chunk := source.recv(chunk_size):
                with self._lock:
                    self._bytes[direction] += len(chunk)
                line_free = max(line_free, time.monotonic()) + self._link.seconds(len(chunk), 0)
                parcels.put((line_free + self._link.round_trip / 2, chunk))
        parcels.put((0.0, b""))


def _deliver(parcels: _Parcels, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        for due, chunk in iter(parcels.get, (0.0, b"")):
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            sink.sendall(chunk)
        sink.shutdown(socket.SHUT_WR)


def _in_background(function: Callable[..., None], *arguments: Any) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()
