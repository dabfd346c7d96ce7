"""Scatter and gather over workers that come and go. An exchange has every answer, or fails."""

import hashlib
import json
import logging
import secrets
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_proto import wire
from rsnag_server.checkpoints.replies import Exchange, ReplyLog
from rsnag_server.membership.connections import Membership, WorkerLost
from rsnag_server.membership.journal import Journal
from rsnag_server.membership.roster import Roster, Seat
from rsnag_server.meter import RECOVERY, SETUP, TrafficCount, record_reply
from rsnag_server.options import Timing
from rsnag_server.transports.base import Event, EventKind, Transport

log = logging.getLogger("rsnag")
Reply = TypeVar("Reply")

_POLL_SECONDS = 0.1
_QUESTIONS = (
    *(m.Audit, m.Multiply, m.Prepare, m.Impute),
    *(m.Factorise, m.Diagonalise, m.Probe, m.Evaluate),
)
"""The requests that leave a worker as it was."""


class _Request(NamedTuple):
    frame: bytes
    scalars: int
    changes: bool


class _Posted(NamedTuple):
    number: int
    request: _Request
    follows: int
    """The number of the request that changed the site before it."""


class Interrupted(Exception):
    """The user asked the run to stop."""


class Cluster:
    def __init__(
        self, transport: Transport, roster: Roster, timing: Timing, stop: threading.Event
    ) -> None:
        self.roster = roster
        self.members = Membership(transport, roster, timing.worker_timeout, self._bring_up_to_date)
        self.journal = Journal()
        self.replies: ReplyLog | None = None
        self.epoch = secrets.randbits(63) + 1
        self.number = 0
        """The number of the latest request."""
        self.frames: Sequence[bytes] = ()
        """That request, serialised for each site that it went to."""
        self.recoveries = 0
        self.has_progressed = False
        """Whether the workers have answered any request since this process began."""
        self.job = ""
        """For the sites' logs, in JSON: who asks, and with what options."""
        self._transport = transport
        self._join_timeout = timing.join_timeout
        self._stop = stop
        self._asked: dict[Seat, _Request] = {}
        self._posted: dict[Seat, _Posted] = {}
        self._owed: set[Seat] = set()
        self._unsent: set[Seat] = set()
        self._phase = SETUP
        self._noted = 0
        self._gathering_since: float | None = None
        """Until every seat has been taken once."""
        self._is_live = self._is_over = False

    @property
    def settled_number(self) -> int:
        """The number to resume after. An open request that changes the sites is asked again."""
        return self.number - bool(self._owed and any(r.changes for r in self._asked.values()))

    def assemble(self) -> None:
        """Wait until every seat is taken. A resumed run need not: its first request waits."""
        self._go_live()
        while self.roster.connected < self.roster.size:
            if (event := self._transport.receive(_POLL_SECONDS)) is not None:
                self._take(event)
            self._tend()
        self.roster.close()

    def see_off(self, seconds: float) -> None:
        """Seat the workers of a finished run that are away, if they call in this time."""
        self._is_over, deadline = True, time.monotonic() + seconds
        self.members.timeout = min(self.members.timeout, seconds)
        while time.monotonic() < deadline and not self._stop.is_set():
            is_full = not self.roster.vacant()
            event = self._transport.receive(0 if is_full else _POLL_SECONDS)
            if event is None and is_full:
                return
            if event is not None and event.kind is not EventKind.MESSAGE:
                self._take(event)

    def exchange(
        self,
        phase: str,
        requests: m.Down | Sequence[m.Down | None],
        kind: type[Reply],
        read: Callable[[int, Reply], Any] | None = None,
        loss_is_monitoring: bool = False,
    ) -> list[Any]:
        """Send one request to all, or one (or None) to each; return the replies in sites' order.

        `read(site, reply)` may decode each reply, or refuse it by raising ProtocolError.
        """
        self._open(phase, requests)
        return self._complete(kind, read, loss_is_monitoring)

    def post(self, phase: str, requests: m.Down | Sequence[m.Down]) -> None:
        """Save a round trip on a request whose reply is only `Done`: commit it without waiting.

        The caller must journal it before the next exchange, in which any failure will show.
        """
        self._open(phase, requests)
        posted = {s: _Posted(self.number, each, s.changed_at) for s, each in self._asked.items()}
        if not self._is_live or self.roster.vacant():  # it is in the log, or there is a wait anyway
            self._complete(m.Done)
        else:
            done = wire.encode_up(self.number, m.Done())
            if self.replies is not None:
                self.replies.append(Exchange(_digest(self.frames), b"", [done] * len(posted)))
            for seat in posted:
                self._send(seat)
                record_reply(seat.account, phase, m.Done(), len(done), False)
            self._owed.clear()
            self._commit()
        self._posted = posted

    def set_up(
        self,
        requests: m.Down | Sequence[m.Down],
        kind: type[Reply],
        read: Callable[[int, Reply], Any] | None = None,
    ) -> list[Any]:
        """An exchange that changes the workers, and so must be repeated for a replacement."""
        replies = self.exchange(SETUP, requests, kind, read)
        self.journal.setup.append(self.frames)
        return replies

    def _complete(
        self,
        kind: type[Reply],
        read: Callable[[int, Reply], Any] | None = None,
        loss_is_monitoring: bool = False,
    ) -> list[Any]:
        """Get the replies to the open request, from the log or from the sites."""
        seats, owed, phase = self.roster.seats, self._owed, self._phase
        results: list[Any] = [None] * len(seats)
        replies = [b""] * len(seats)

        def accept(seat: Seat, reply: m.Up, data: bytes) -> None:
            if not isinstance(reply, kind):
                raise ProtocolError(f"{type(reply).__name__} where {kind.__name__} was due")
            results[seat.index] = reply if read is None else read(seat.index, reply)
            replies[seat.index] = data
            record_reply(seat.account, phase, reply, len(data), loss_is_monitoring)
            seat.answered, seat.failures = self.number, 0
            owed.remove(seat)

        digest = b"" if self.replies is None else _digest(self.frames)
        if not self._is_live and self.replies and (logged := self.replies.take(digest)):
            self._read_back(logged, accept)
        else:
            self._gather(accept)
            self.has_progressed = True
            if self.replies is not None:
                self.replies.append(Exchange(digest, self._note(), replies))
        self._commit()
        return results

    def _commit(self) -> None:
        for seat, request in self._asked.items():
            seat.changed_at = self.number if request.changes else seat.changed_at
        self._asked.clear()
        self._posted = {}

    def _open(self, phase: str, requests: m.Down | Sequence[m.Down | None]) -> None:
        """Number and serialise the next request."""
        if self._stop.is_set():
            raise Interrupted
        seats, previous = self.roster.seats, None
        self.number += 1
        self._phase = phase
        each: Any = requests if isinstance(requests, list | tuple) else [requests] * len(seats)
        for seat, message in zip(seats, each, strict=True):
            if message is None:
                continue
            if message is not previous:
                previous, frame = message, wire.encode_down(self.number, message)
                request = _Request(
                    frame, wire.scalars(message), not isinstance(message, _QUESTIONS)
                )
            self._asked[seat] = request
        self.frames = [request.frame for request in self._asked.values()]
        self._owed.update(self._asked)
        self._unsent.update(self._asked)

    def _gather(self, accept: Callable[[Seat, m.Up, bytes], None]) -> None:
        self._go_live()
        for seat in self._asked:
            self._send(seat)
        while self._owed:
            event = self._transport.receive(_POLL_SECONDS)
            if event is None or (arrival := self._take(event)) is None:
                self._tend()
                continue
            try:
                accept(*arrival, event.data)
            except ProtocolError as error:
                self.members.expel(arrival[0], error, len(event.data))

    def _send(self, seat: Seat) -> None:
        if seat.connection is not None:
            phase = self._phase if seat in self._unsent else RECOVERY
            self._unsent.discard(seat)
            self._transmit(seat, phase, self._asked[seat])

    def _transmit(self, seat: Seat, phase: str, request: _Request) -> None:
        assert seat.connection is not None
        seat.account[phase].down(request.scalars, len(request.frame))
        self._transport.send(seat.connection, request.frame)

    def _read_back(self, logged: Exchange, accept: Callable[[Seat, m.Up, bytes], None]) -> None:
        """An exchange from before a restart, metered as it was then."""
        for seat, request in self._asked.items():
            seat.account[self._phase].down(request.scalars, len(request.frame))
            accept(seat, wire.decode_up(data := logged.replies[seat.index])[1], data)
        self._unsent.clear()
        if logged.note:
            note = json.loads(logged.note)
            self.recoveries = self._noted = self.recoveries + 1
            self.roster.faults = note["faults"]
            for seat, tally in zip(self.roster.seats, note["recovery"], strict=True):
                seat.account[RECOVERY] = TrafficCount(*tally)

    def _note(self) -> bytes:
        """A recovery sets off an audit, which reading back must repeat."""
        if self.recoveries == self._noted:
            return b""
        self._noted = self.recoveries
        tallies = [astuple(seat.account[RECOVERY]) for seat in self.roster.seats]
        return json.dumps({"faults": self.roster.faults, "recovery": tallies}).encode()

    def _go_live(self) -> None:
        """From now on the workers are waited for."""
        if self._is_live:
            return
        self._is_live, self._gathering_since = True, time.monotonic()
        for seat in self.roster.seats:
            seat.vacant_since = self._gathering_since
        for unused in self.replies.go_live() if self.replies else ():
            for seat, reply in zip(self.roster.seats, unused.replies, strict=True):
                seat.account[RECOVERY].up(0, len(reply))

    def _take(self, event: Event) -> tuple[Seat, m.Up] | None:
        """Deal with an event, unless it is an owed reply, which is returned."""
        if event.kind is EventKind.MESSAGE:
            seat = self.members.seated.get(event.connection)
            return None if seat is None else self._take_message(seat, event.data)
        if event.kind is EventKind.OPENED:
            self.members.opened(event.connection, event.data)
        else:
            self.members.closed(event.connection, event.unfinished)
        return None

    def _take_message(self, seat: Seat, data: bytes) -> tuple[Seat, m.Up] | None:
        try:
            number, message = wire.decode_up(data)
        except (ProtocolError, InputError) as error:
            self.members.expel(seat, error, len(data))
            return None
        if number == self.number and seat in self._owed and not isinstance(message, m.Failure):
            return seat, message
        if seat in self._posted and (number, message) == (self._posted[seat].number, m.Done()):
            return None
        seat.account[RECOVERY].up(wire.scalars(message), len(data))
        if isinstance(message, m.Failure):
            raise message.error()
        if isinstance(message, m.Pong):
            self.members.proved_alive(seat)
        else:
            what = "repeated" if number == seat.answered else "stale"
            log.warning("Refused a %s message from %s (number %d).", what, seat.name, number)
        return None

    def _bring_up_to_date(self, seat: Seat, hello: m.Hello, phase: str) -> None:
        if self._is_over:
            return
        posted = self._posted.get(seat) if hello.epoch == self.epoch else None
        if posted and posted.follows <= hello.last_number < posted.number:
            self._transmit(seat, RECOVERY, posted.request)
        elif not self._is_in_step(seat, hello):
            if seat in self._asked:  # the journal ends before the open request
                self._owed.add(seat)
            admit = self.journal.catch_up(seat.index, self.epoch)
            self.members.tell(seat, phase, replace(admit, job=self.job * hello.keeps_log))
        if seat in self._owed:
            self._send(seat)
        self.recoveries += self.roster.closed

    def _is_in_step(self, seat: Seat, hello: m.Hello) -> bool:
        """Whether it has obeyed all that changed it, and nothing that this run would not ask."""
        if hello.epoch != self.epoch or not self.roster.closed:
            return False
        if seat not in self._asked or hello.last_number != self.number:
            return seat.changed_at <= hello.last_number < self.number
        is_same = hello.last_checksum == zlib.crc32(self._asked[seat].frame)
        return is_same if hello.revision else seat not in self._unsent

    def _tend(self) -> None:
        if self._stop.is_set():
            raise Interrupted
        if self.roster.connected == self.roster.size:
            self._gathering_since = None
        since, timeout = self._gathering_since, self._join_timeout
        if since is not None and timeout is not None and time.monotonic() - since > timeout:
            awaited = self._transport.awaited
            cure = f"{awaited} Ask for less" if awaited else "Start the workers that are missing"
            raise WorkerLost(
                f"Gave up after {timeout:g} s of waiting for {self.roster.missing()}. {cure}, "
                "or allow longer with --join-timeout."
            )
        self.members.check_absences()


def _digest(frames: Sequence[bytes]) -> bytes:
    digest = hashlib.sha256()
    for frame in dict.fromkeys(frames):
        digest.update(frame)
    return digest.digest()[:8]


def sized(vector: Vector | None, length: int) -> Vector:
    """A vector from a worker, once it has passed inspection."""
    if vector is None or len(vector) != length:
        raise ProtocolError(f"a vector of the wrong size, where {length} values were due")
    if not np.isfinite(vector).all():
        raise ProtocolError("a vector with non-finite values")
    return vector
