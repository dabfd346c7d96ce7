"""Scatter and gather over workers that come and go. An exchange has every answer, or fails."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError, RunError, printable
from rsnag_common.limits import MAX_HELLO_BYTES
from rsnag_proto import wire
from rsnag_server.journal import Journal
from rsnag_server.meter import MONITORING, RECOVERY, SETUP
from rsnag_server.roster import Roster, Seat
from rsnag_server.transports.base import Event, Kind, Transport

log = logging.getLogger("rsnag")
Reply = TypeVar("Reply")

_POLL_SECONDS = 0.1
_REMINDER_SECONDS = 30.0
_MAX_MISHAPS = 20


class Interrupted(Exception):
    """The user asked the run to stop."""


class WorkerLost(RunError):
    """A shard stayed away for too long. The run can be resumed once it is back."""


class Cluster:
    def __init__(
        self, transport: Transport, roster: Roster, timeout: float, stop: threading.Event
    ) -> None:
        self.roster = roster
        self.journal = Journal()
        self.number = 0
        """The number of the latest request."""
        self.frames: Sequence[bytes] = ()
        """That request, serialised for each site."""
        self.recoveries = 0
        self._transport = transport
        self._timeout = timeout
        self._stop = stop
        self._epoch = secrets.randbits(63) + 1
        self._seats: dict[int, Seat] = {}
        self._claims: dict[int, tuple[Seat, m.Hello, int]] = {}
        self._asked: dict[Seat, tuple[bytes, int]] = {}
        self._owed: set[Seat] = set()
        self._reminded = time.monotonic()

    def assemble(self, timeout: float | None) -> None:
        """Wait until every seat is taken, for ever if `timeout` is None."""
        began = time.monotonic()
        while self.roster.connected < self.roster.size:
            if timeout is not None and time.monotonic() - began > timeout:
                raise WorkerLost(
                    f"Gave up after {timeout:g} s of waiting for {self._missing()}. Start the "
                    "workers that are missing, or allow longer with --join-timeout."
                )
            if (event := self._transport.receive(_POLL_SECONDS)) is not None:
                self._take(event)
            self._tend()
        self.roster.close()

    def exchange(
        self,
        phase: str,
        requests: m.Down | Sequence[m.Down | None],
        kind: type[Reply],
        read: Callable[[int, Reply], Any] | None = None,
    ) -> list[Any]:
        """Send one request to all, or one (or None) to each; return the replies in sites' order.

        `read(site, reply)` may decode each reply, or refuse it by raising ProtocolError.
        """
        if self._stop.is_set():
            raise Interrupted
        seats, asked, owed = self.roster.seats, self._asked, self._owed
        asked.clear()
        self.number += 1
        self.frames = frames = []
        previous = None
        each: Any = requests if isinstance(requests, list | tuple) else [requests] * len(seats)
        for seat, request in zip(seats, each, strict=True):
            if request is None:
                continue
            if request is not previous:
                previous = request
                frame, scalars = wire.encode_down(self.number, request), wire.scalars(request)
            frames.append(frame)
            asked[seat] = frame, scalars
            owed.add(seat)
            if seat.link is not None:
                seat.account[phase].down(scalars, len(frame))
                self._transport.send(seat.link, frame)
        results: list[Any] = [None] * len(seats)
        while owed:
            event = self._transport.receive(_POLL_SECONDS)
            if event is None or (arrival := self._take(event)) is None:
                self._tend()
                continue
            seat, reply = arrival
            try:
                if not isinstance(reply, kind):
                    raise ProtocolError(f"{type(reply).__name__} where {kind.__name__} was due")
                results[seat.index] = reply if read is None else read(seat.index, reply)
            except ProtocolError as error:
                self._expel(seat, error, len(event.data))
                continue
            seat.account[phase].up(wire.scalars(reply), len(event.data))
            seat.answered, seat.mishaps = self.number, 0
            owed.remove(seat)
        return results

    def dismiss(self, outcome: str, message: str = "") -> None:
        """Tell every worker how the run ended."""
        for link, seat in list(self._seats.items()):
            self._tell(link, seat, MONITORING, m.Stop(outcome, message))
            self._transport.drop(link)
        self._seats.clear()

    def _take(self, event: Event) -> tuple[Seat, m.Up] | None:
        """Deal with an event, unless it is an owed reply, which is returned."""
        seat = self._seats.get(event.link)
        if event.kind is Kind.MESSAGE:
            return None if seat is None else self._open_mail(seat, event.data)
        if event.kind is Kind.OPENED:
            self._greet(event.link, event.data)
        elif seat is not None:
            self._vacate(seat, "it died, froze or was cut off")
        else:
            self._claims.pop(event.link, None)
        return None

    def _open_mail(self, seat: Seat, data: bytes) -> tuple[Seat, m.Up] | None:
        try:
            number, message = wire.decode_up(data)
        except (ProtocolError, InputError) as error:
            self._expel(seat, error, len(data))
            return None
        if number == self.number and seat in self._owed and not isinstance(message, m.Failure):
            return seat, message
        seat.account[RECOVERY].up(wire.scalars(message), len(data))
        if isinstance(message, m.Failure):
            raise message.error()
        if isinstance(message, m.Pong):
            for link, hello, _ in self._withdraw_claims(seat):
                self._refuse(
                    link,
                    f"{printable(hello.name)} holds the same shard as {seat.name}, which has "
                    "already joined. Each shard may join once: check the files for a duplicate.",
                )
        else:
            what = "repeated" if number == seat.answered else "stale"
            log.warning("Refused a %s message from %s (number %d).", what, seat.name, number)
        return None

    def _greet(self, link: int, data: bytes) -> None:
        try:
            hello = wire.decode_up(data)[1] if len(data) <= MAX_HELLO_BYTES else None
        except (ProtocolError, InputError):
            hello = None
        if isinstance(hello, m.Failure) and self._transport.owns_workers:
            raise hello.error()
        try:
            if not isinstance(hello, m.Hello):
                raise InputError(
                    f"A caller did not open with a Hello of at most {MAX_HELLO_BYTES} bytes."
                )
            seat = self.roster.seat_for(hello)
        except InputError as refusal:
            self._refuse(link, str(refusal))
            return
        if seat.link is not None and seat.instance != hello.instance:
            # A duplicate, or a replacement for one whose death has not shown yet. Ask.
            self._claims[link] = seat, hello, len(data)
            self._tell(seat.link, seat, RECOVERY, m.Ping())
        else:
            self._admit(link, seat, hello, len(data))

    def _admit(self, link: int, seat: Seat, hello: m.Hello, size: int) -> None:
        self._unlink(seat)
        self._seats[link] = seat
        seat.link, seat.instance, seat.own_name = link, hello.instance, hello.name
        phase = RECOVERY if self.roster.closed else SETUP
        seat.account[phase].up(wire.scalars(hello), size)
        in_step = hello.epoch == self._epoch and hello.last_number in (seat.answered, self.number)
        if not (in_step and self.roster.closed):
            if seat in self._asked:  # the journal ends before the open request
                self._owed.add(seat)
            self._tell(link, seat, phase, self.journal.catch_up(seat.index, self._epoch))
        if seat in self._owed:
            request, scalars = self._asked[seat]
            seat.account[RECOVERY].down(scalars, len(request))
            self._transport.send(link, request)
        self.recoveries += self.roster.closed
        verb = "is back" if self.roster.closed else "joined"
        if self.roster.closed or not self._transport.owns_workers:
            log.info("%s %s (%d of %d).", seat.name, verb, self.roster.connected, self.roster.size)

    def _expel(self, seat: Seat, error: Exception, size: int) -> None:
        assert seat.link is not None
        seat.account[RECOVERY].up(0, size)
        self._tell(seat.link, seat, RECOVERY, m.Stop("refused", f"{seat.name} sent {error}."))
        self._vacate(seat, f"refused, because it sent {error}")

    def _vacate(self, seat: Seat, cause: str) -> None:
        self._unlink(seat)
        seat.vacant_since = self._reminded = time.monotonic()
        seat.mishaps += 1
        if seat.mishaps > _MAX_MISHAPS:
            raise WorkerLost(
                f"Lost {seat.name} {seat.mishaps} times over one request, the last time because "
                f"{cause}. Look at that site's log, memory and link."
            )
        claims = self._withdraw_claims(seat)
        if self.roster.closed:
            wait = f"Waiting up to {self._timeout:g} s for it, or for a replacement with its shard."
            log.warning("Lost %s: %s. %s", seat.name, cause, wait)
        else:
            log.warning("Lost %s before the run began: %s.", seat.name, cause)
            if not claims:
                self.roster.seats.remove(seat)
        if not claims:
            self._transport.revive(seat.own_name)
        for link, hello, size in claims:
            if seat.link is None:
                self._admit(link, seat, hello, size)
            else:
                self._refuse(link, f"Another worker has taken the place of {seat.name}.")

    def _unlink(self, seat: Seat) -> None:
        if seat.link is not None:
            del self._seats[seat.link]
            self._transport.drop(seat.link)
            seat.link = None

    def _withdraw_claims(self, seat: Seat) -> list[tuple[int, m.Hello, int]]:
        links = [link for link, claim in self._claims.items() if claim[0] is seat]
        return [(link, *self._claims.pop(link)[1:]) for link in links]

    def _refuse(self, link: int, reason: str) -> None:
        self._transport.send(link, wire.encode_down(0, m.Stop("refused", reason)))
        self._transport.drop(link)
        if self._transport.owns_workers:
            raise InputError(reason)
        log.warning("Refused a worker. %s", reason)

    def _tell(self, link: int, seat: Seat, phase: str, message: m.Down) -> None:
        frame = wire.encode_down(0, message)
        seat.account[phase].down(wire.scalars(message), len(frame))
        self._transport.send(link, frame)

    def _tend(self) -> None:
        """Between replies: obey a stop, give up on a shard, or say whom we are waiting for."""
        if self._stop.is_set():
            raise Interrupted
        now = time.monotonic()
        for seat in self.roster.vacant():
            # Our own workers get all the time that they need to read their data at first.
            starting = self._transport.owns_workers and not seat.instance
            if now - seat.vacant_since > self._timeout and not starting:
                raise WorkerLost(
                    f"Lost {seat.name}, and nothing took its place in {self._timeout:g} s "
                    "(--worker-timeout). The run cannot go on without its shard."
                )
        if now - self._reminded > _REMINDER_SECONDS and self.roster.connected < self.roster.size:
            self._reminded = now
            log.info("Still waiting for %s.", self._missing())

    def _missing(self) -> str:
        if self.roster.closed:
            return ", ".join(seat.name for seat in self.roster.vacant())
        here = ", ".join(seat.name for seat in self.roster.seats) or "none"
        return f"{self.roster.size - self.roster.connected} more workers (here so far: {here})"
