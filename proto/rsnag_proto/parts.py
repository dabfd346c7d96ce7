"""Long messages in acknowledged parts, so that a thin link never looks like a dead one.

gRPC gives up on a peer whose pings go unanswered, and a ping waits behind whatever was sent
before it: in the socket, in a router, or in a forwarder that may hold minutes of traffic. So a
sender keeps no more on the way than the link has just shown that it can deliver promptly. Pings
then get through for as long as bytes do. They remain the test of life because gRPC answers them
without Python, which a long computation may keep to itself.

A short message travels as it is. No protobuf message starts with a byte below 8, which leaves
those bytes free to mark the other frames.
"""

import math
import queue
import time
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto

from rsnag_common.errors import ProtocolError
from rsnag_common.limits import MAX_MESSAGE_BYTES

PART, LAST_PART, ACKNOWLEDGEMENT = _MARKS = b"\x01", b"\x02", b"\x03"

_LEAST_WINDOW_PER_SECOND = 546
"""Bytes for each second of silence allowed: 16 kB by default, which suits 8 kbit/s and up."""
_SMALLEST_WINDOW = 2048
_LARGEST_PART = 2**20


class Window:
    """How many bytes may be on the way. It doubles each round trip until a queue builds up."""

    def __init__(self, silence: float) -> None:
        self.least = self.size = max(int(_LEAST_WINDOW_PER_SECOND * silence), _SMALLEST_WINDOW)
        self.in_flight = 0
        self._silence = silence
        self._round_trip = math.inf
        self._parts: deque[tuple[int, int, float]] = deque()

    def next_part(self, remaining: int) -> int:
        """How much of a message to send now: all if it fits, else one share, or nothing yet."""
        room, share = self.size - self.in_flight, max(self.size // 4, self.least // 2)
        size = min(remaining if remaining <= room else share, _LARGEST_PART)
        return size if size <= room else 0

    def sent(self, size: int, now: float) -> None:
        self.in_flight += size
        self._parts.append((size, self.in_flight, now))

    def acknowledged(self, now: float) -> None:
        if not self._parts:
            return
        size, queued, sent_at = self._parts.popleft()
        delay = now - sent_at
        self._round_trip = min(self._round_trip, delay)
        slack = min(self._round_trip + self._silence / 100, self._silence / 6)
        if delay <= (target := self._round_trip + slack):
            self.size = max(self.size, min(self.size + size, 2 * self.in_flight))
        else:
            self.size = max(self.least, min(self.size, int(queued * target / delay)))
        self.in_flight -= size


class _Signal(Enum):
    PART_ARRIVED = auto()
    FINISH = auto()
    PEER_GONE = auto()


class Framing:
    """One end of a stream. Any thread may send, one takes `outgoing`, and one calls `receive`."""

    def __init__(self) -> None:
        self.unfinished = 0
        """The bytes that have arrived of a message that is not yet whole."""
        self._window: Window | None = None
        self._arrived: list[memoryview] = []
        # Messages to send, the times at which acknowledgements came, and signals.
        self._agenda: queue.SimpleQueue[bytes | float | _Signal] = queue.SimpleQueue()

    def use_parts(self, silence: float, peers_silence: object) -> None:
        """Turn parts on if the peer's header offers them. The less patient end sets the pace."""
        try:
            offered = float(str(peers_silence))
        except ValueError:
            return
        if offered > 0:
            self._window = Window(min(silence, offered))

    def send(self, message: bytes) -> None:
        self._agenda.put(message)

    def finish(self) -> None:
        """End `outgoing` after whatever was sent before."""
        self._agenda.put(_Signal.FINISH)

    def peer_gone(self) -> None:
        """Nothing more will be received, so `outgoing` must not wait for acknowledgements."""
        self._agenda.put(_Signal.PEER_GONE)

    def receive(self, frame: bytes) -> bytes | None:
        """The message that this frame is or completes, if any."""
        if self._window is None or (mark := frame[:1]) not in _MARKS:
            return frame
        if mark == ACKNOWLEDGEMENT:
            self._agenda.put(time.monotonic())
            return None
        self.unfinished += len(frame) - 1
        if self.unfinished > MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a message of over {MAX_MESSAGE_BYTES:,} bytes")
        self._arrived.append(memoryview(frame)[1:])
        self._agenda.put(_Signal.PART_ARRIVED)
        if mark == PART:
            return None
        message, self._arrived, self.unfinished = b"".join(self._arrived), [], 0
        return message

    def outgoing(self) -> Iterator[bytes]:
        """The frames to put on the wire, each when its time has come."""
        backlog: deque[bytes | memoryview] = deque()
        finishing = peer_gone = False
        while True:
            item, window = self._agenda.get(), self._window
            if isinstance(item, bytes):
                whole = window is None or (len(item) <= window.least and item[:1] not in _MARKS)
                backlog.append(item if whole else memoryview(item))
            elif isinstance(item, float):
                assert window is not None
                window.acknowledged(item)
            elif item is _Signal.PART_ARRIVED:
                yield ACKNOWLEDGEMENT
            elif item is _Signal.FINISH:
                finishing = True
            else:
                peer_gone = True
            while backlog and (frame := self._next_frame(backlog)) is not None:
                yield frame
            if finishing and (peer_gone or not (backlog or (window and window.in_flight))):
                return

    def _next_frame(self, backlog: deque[bytes | memoryview]) -> bytes | None:
        """Take a whole message or a part of one from the backlog, if the window has room."""
        rest, window = backlog[0], self._window
        if isinstance(rest, bytes):
            backlog.popleft()
            return rest
        assert window is not None
        if not (part := rest[: window.next_part(len(rest))]):
            return None
        window.sent(len(part), time.monotonic())
        if len(part) == len(rest):
            backlog.popleft()
            return LAST_PART + part
        backlog[0] = rest[len(part) :]
        return PART + part
