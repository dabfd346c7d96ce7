"""Which connection holds which seat, and how long an empty seat may stay so."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError, Resumable, printable
from rsnag_common.limits import MAX_HELLO_BYTES
from rsnag_common.notices import Notice
from rsnag_proto import wire
from rsnag_server.membership.roster import Roster, Seat
from rsnag_server.meter import MONITORING, RECOVERY, SETUP
from rsnag_server.transports.base import Transport

log = logging.getLogger("rsnag")

_REMINDER_SECONDS = 30.0
_MAX_FAILURES = 20


class WorkerLost(Resumable):
    """A shard stayed away for too long. The run can be resumed once it is back."""


class _Claim(NamedTuple):
    connection: int
    seat: Seat
    hello: m.Hello
    size: int


class Membership:
    def __init__(
        self,
        transport: Transport,
        roster: Roster,
        timeout: float,
        welcome: Callable[[Seat, m.Hello, str], None],
    ) -> None:
        """`welcome(seat, hello, phase)` is called whenever a worker has taken its seat."""
        self.seated: dict[int, Seat] = {}
        self._transport = transport
        self._roster = roster
        self.timeout = timeout
        self._welcome = welcome
        self._claims: dict[int, _Claim] = {}
        self._pinged: defaultdict[Seat, deque[int]] = defaultdict(deque)
        """The claim behind each ping that a seat's holder has yet to answer."""
        self._former: dict[int, Seat] = {}
        self._refusals: deque[str] = deque(maxlen=100)
        self._reminded = time.monotonic()
        self._awaited = ""

    def opened(self, connection: int, data: bytes) -> None:
        try:
            hello = wire.decode_up(data)[1] if len(data) <= MAX_HELLO_BYTES else None
        except (ProtocolError, InputError):
            hello = None
        if isinstance(hello, m.Failure) and self._transport.owns_workers:
            raise hello.error()
        try:
            if isinstance(hello, m.Failure):
                raise InputError(str(hello.error()))
            if not isinstance(hello, m.Hello):
                raise InputError(
                    f"A caller did not open with a Hello of at most {MAX_HELLO_BYTES} bytes."
                )
            if self._roster.chooses_sheet and hello.workbook:
                hello = replace(hello, fingerprint=hello.workbook)
            claim = _Claim(connection, self._roster.seat_for(hello), hello, len(data))
        except InputError as refusal:
            self._refuse(connection, str(refusal))
            return
        self._weigh(claim)

    def closed(self, connection: int, unfinished: int) -> None:
        self._claims.pop(connection, None)
        self._transport.drop(connection)
        if seat := self.seated.get(connection) or self._former.pop(connection, None):
            seat.account[RECOVERY].up(0, unfinished)
        if connection in self.seated:
            self._vacate(self.seated[connection], "it died, froze or was cut off")

    def proved_alive(self, seat: Seat) -> None:
        """An answer settles only the claim that prompted it: the holder may have died since."""
        if self._pinged[seat] and (claim := self._claims.pop(self._pinged[seat].popleft(), None)):
            reason = (
                f"{printable(claim.hello.name)} holds the same shard as {seat.name}, which has "
                "already joined. Each shard may join once: check the files for a duplicate."
            )
            if claim.hello.fingerprint != seat.fingerprint:
                reason = (
                    f"Two workers with different data are named {seat.name}, and the first to call "
                    "was taken. Stop the one that is out of date."
                )
                if reason not in self._roster.warnings:
                    self._roster.warnings.append(Notice("doubled_site", reason))
            self._refuse(claim.connection, reason)

    def expel(self, seat: Seat, error: Exception, size: int) -> None:
        """Turn a worker away for a message of `size` bytes."""
        seat.account[RECOVERY].up(0, size)
        self.tell(seat, RECOVERY, m.Stop("refused", f"{seat.name} sent {error}."))
        self._vacate(seat, f"refused, because it sent {error}")

    def charge_for(self, stop: m.Stop) -> None:
        """Meter the last word ahead of time, since the results are stored before it is sent."""
        for seat in self.seated.values():
            seat.account[MONITORING].down(0, len(wire.encode_down(0, stop)))

    def dismiss(self, stop: m.Stop) -> None:
        """Tell every worker how the run ended."""
        while self.seated:
            connection, _ = self.seated.popitem()
            self._transport.send(connection, wire.encode_down(0, stop))
            self._transport.drop(connection)

    def tell(self, seat: Seat, phase: str, message: m.Down) -> None:
        """Send a message that stands outside the numbered sequence."""
        assert seat.connection is not None
        frame = wire.encode_down(0, message)
        seat.account[phase].down(wire.scalars(message), len(frame))
        self._transport.send(seat.connection, frame)

    def check_absences(self) -> None:
        """Give up on a shard that has been away too long, or say whom we are waiting for."""
        now, roster = time.monotonic(), self._roster
        self._hear_transport()
        for seat in roster.vacant():
            # Our own workers get all the time that they need to read their data at first.
            starting = self._transport.owns_workers and not seat.instance
            if now - seat.vacant_since > self.timeout and not starting:
                cause = self._awaited or "The run cannot go on without its shard."
                raise WorkerLost(
                    f"Lost {seat.name}, and nothing took its place in {self.timeout:g} s "
                    f"(--worker-timeout). {cause}"
                )
        if now - self._reminded > _REMINDER_SECONDS and roster.connected < roster.size:
            self._reminded = now
            log.info("Still waiting for %s.", roster.missing())

    def _hear_transport(self) -> None:
        """Pass on, once each, what the transport is waiting for and what it warns of."""
        if self._transport.awaited not in ("", self._awaited):
            log.warning("%s", self._transport.awaited)
        self._awaited = self._transport.awaited
        for warning in self._transport.warnings:
            if warning not in self._roster.warnings:
                log.warning("%s", warning)
                self._roster.warnings.append(Notice.of(warning, "transport"))

    def _weigh(self, claim: _Claim) -> None:
        connection, seat, hello, _ = claim
        if seat.connection is not None and seat.instance != hello.instance:
            # A duplicate, or a replacement for one whose death has not shown yet. Ask.
            self._claims[connection] = claim
            self._pinged[seat].append(connection)
            self.tell(seat, RECOVERY, m.Ping())
        elif seat.fingerprint != hello.fingerprint and self._roster.closed:
            if seat.connection is not None:
                self._vacate(seat, "its data has changed")
            self._refuse(connection, str(self._roster.stranger_error(seat.name)))
        else:
            rivals = self._withdraw_claims(seat)
            self._admit(claim)
            for rival in rivals:
                self._weigh(rival)

    def _admit(self, claim: _Claim) -> None:
        connection, seat, hello, size = claim
        roster = self._roster
        self._unlink(seat)
        self.seated[connection] = seat
        seat.connection, seat.instance, seat.own_name = connection, hello.instance, hello.name
        seat.fingerprint, seat.revision = hello.fingerprint, hello.revision
        seat.keeps_models, seat.has_test = hello.keeps_models, hello.has_test
        seat.certificate = self._transport.certificate(connection)
        phase, verb = (RECOVERY, "is back") if roster.closed else (SETUP, "joined")
        seat.account[phase].up(wire.scalars(hello), size)
        self._welcome(seat, hello, phase)
        if roster.closed or not self._transport.owns_workers:
            log.info("%s %s (%d of %d).", seat.name, verb, roster.connected, roster.size)

    def _vacate(self, seat: Seat, cause: str) -> None:
        self._unlink(seat)
        seat.vacant_since = self._reminded = time.monotonic()
        seat.failures += 1
        if seat.failures > _MAX_FAILURES:
            raise WorkerLost(
                f"Lost {seat.name} {seat.failures} times over one request (the last time: "
                f"{cause}). Look at that site's log, memory and link."
            )
        claims = self._withdraw_claims(seat)
        if self._roster.closed:
            when = datetime.now(UTC).isoformat(timespec="seconds")
            self._roster.faults.append({"time": when, "site": seat.name, "cause": cause})
            wait = f"Waiting up to {self.timeout:g} s for it, or for a replacement with its shard."
            log.warning("Lost %s: %s. %s", seat.name, cause, wait)
        else:
            log.warning("Lost %s before the run began: %s.", seat.name, cause)
            if not claims:
                self._roster.seats.remove(seat)
        for claim in claims:  # the first may be dead too, or be an earlier call of the second
            self._weigh(claim)
        if seat.connection is None:
            self._transport.revive(seat.own_name)

    def _unlink(self, seat: Seat) -> None:
        self._pinged.pop(seat, None)
        if seat.connection is not None:
            self._former[seat.connection] = self.seated.pop(seat.connection)
            self._transport.drop(seat.connection)
            seat.connection = None

    def _withdraw_claims(self, seat: Seat) -> list[_Claim]:
        connections = [claim.connection for claim in self._claims.values() if claim.seat is seat]
        return [self._claims.pop(connection) for connection in connections]

    def _refuse(self, connection: int, reason: str) -> None:
        self._transport.send(connection, wire.encode_down(0, m.Stop("refused", reason)))
        self._transport.drop(connection)
        if self._transport.owns_workers:
            raise InputError(reason)
        if reason not in self._refusals:  # a standing site calls again every second
            self._refusals.append(reason)
            log.warning("Refused a worker. %s", reason)
