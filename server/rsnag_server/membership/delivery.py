"""Deliver one numbered request at a time to workers that come and go, and get every reply."""

import hashlib
import json
import logging
import secrets
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from typing import Any, NamedTuple, TypeVar

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError
from rsnag_proto import wire
from rsnag_server.checkpoints.replies import Exchange, ReplyLog
from rsnag_server.masking.masks import Masks
from rsnag_server.masking.summation import Summation
from rsnag_server.membership import refusals
from rsnag_server.membership.connections import Membership, WorkerLost
from rsnag_server.membership.journal import Journal
from rsnag_server.membership.roster import Roster, Seat
from rsnag_server.meter import RECOVERY, SETUP, TrafficCount, record_reply
from rsnag_server.options import Timing
from rsnag_server.transports.base import Event, EventKind, Transport

log = logging.getLogger("rsnag")
Reply = TypeVar("Reply")

_POLL_SECONDS = 0.1
_REPLAYED = m.Round | m.Retarget


class _Request(NamedTuple):
    message: m.Down
    frame: bytes
    scalars: int
    outer: bytes
    """What is sent: the frame, or a SumRequest around it."""


class _Posted(NamedTuple):
    number: int
    request: _Request
    follows: int
    """The number of the request that changed the site before it."""


class Interrupted(Exception):
    """The user asked the run to stop."""


class Delivery:
    """A request is opened, collected and committed. `Cluster` puts those steps together."""

    def __init__(
        self,
        transport: Transport,
        roster: Roster,
        timing: Timing,
        stop: threading.Event,
        is_masked: bool = False,
    ) -> None:
        self.masks = Masks(roster, self._tell_about_keys) if is_masked else None
        self.roster = roster
        self.members = Membership(transport, roster, timing.worker_timeout, self._bring_up_to_date)
        self.journal = self._whole_journal = Journal()
        """That of the fold which requests are for, if they are for one."""
        self._fold: int | None = None
        self.replies: ReplyLog | None = None
        self.epoch = secrets.randbits(63) + 1
        self.number = 0
        """The number of the latest request."""
        self.frames: Sequence[bytes] = ()
        """That request, serialised for each site that it went to."""
        self.recoveries = 0
        self.round_trips = 0
        self.has_progressed = False
        """Whether the workers have answered any request since this process began."""
        self.job = ""
        """For the sites' logs, in JSON: who asks, and with what options."""
        self._transport = transport
        self._join_timeout = timing.join_timeout
        self._stop = stop
        self._asked: dict[Seat, _Request] = {}
        self._posted: dict[Seat, _Posted] = {}
        self._waited_for = 0
        """The last request that was not posted. A `Done` for any later one may be on its way."""
        self._owed: set[Seat] = set()
        self._unsent: set[Seat] = set()
        self._held_back: set[Seat] = set()
        """The seats whose request waits for the keys."""
        self._phase = SETUP
        self._noted = 0
        self._gathering_since: float | None = None
        """Until every seat has been taken once."""
        self._is_live = self._is_over = False

    @property
    def settled_number(self) -> int:
        """The number to resume after. An open request that changes the sites is asked again."""
        return self.number - any(isinstance(r.message, m.Change) for r in self._asked.values())

    @property
    def has_folds(self) -> bool:
        """Whether the sites hold any side by side."""
        return bool(self._whole_journal.folds)

    def heed_stop(self) -> None:
        if self._stop.is_set():
            raise Interrupted

    def take_up(self, journal: Journal) -> None:
        """Go on from a checkpoint's."""
        self.journal = self._whole_journal = journal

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

    def _post(self, phase: str, requests: m.Down | Sequence[m.Down]) -> None:
        """Save a round trip on a request whose reply is only `Done`: commit it without waiting.

        Any failure will show in the next exchange.
        """
        self._open(phase, requests)
        posted = {s: _Posted(self.number, each, s.changed_at) for s, each in self._asked.items()}
        if not (self._is_live and self._has_keys) or self.roster.vacant():
            self._collect(m.Done)  # it is in the log, or there is a wait anyway
        else:
            done = wire.encode_up(self.number, m.Done())
            if self.replies is not None:
                self.replies.append(Exchange(self._digest(), b"", [done] * len(posted)))
            for seat in posted:
                self._send(seat)
                record_reply(seat.account, phase, m.Done(), len(done), False)
            self._owed.clear()
        self._commit()
        self._posted = posted

    def _collect(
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

        digest = b"" if self.replies is None else self._digest()
        if not self._is_live and self.replies and (logged := self.replies.take(digest)):
            self._read_back(logged, accept)
        else:
            self._gather(accept)
            self.has_progressed = True
            if self.replies is not None:
                self.replies.append(Exchange(digest, self._note(), replies))
        self._waited_for = self.number
        return results

    def _commit(self) -> None:
        """Every site has obeyed the open request, so a replacement must too."""
        message = None
        for seat, request in self._asked.items():
            if isinstance(message := request.message, m.Change):
                seat.changed_at = self.number
        if isinstance(message, _REPLAYED):
            self.journal.record(self.frames)
        elif isinstance(message, m.SetUp):
            self.journal.setup.append(self.frames)
        self._asked.clear()
        self._posted = {}

    def _open(self, phase: str, requests: m.Down | Sequence[m.Down | None]) -> None:
        """Number and serialise the next request."""
        if self._fold is None:  # folds stop together, where a checkpoint can be taken
            self.heed_stop()
        seats, previous = self.roster.seats, None
        self.number += 1
        self._phase = phase
        self._asked.clear()
        each: Any = requests if isinstance(requests, list | tuple) else [requests] * len(seats)
        for seat, message in zip(seats, each, strict=True):
            if message is None:
                continue
            if message is not previous:
                previous, frame = message, self._encode(message)
                request = _Request(message, frame, wire.scalars(message), frame)
            self._asked[seat] = request
        self.frames = [request.frame for request in self._asked.values()]
        self._owed.update(self._asked)
        self._unsent.update(self._asked)
        if isinstance(previous, m.HoldOut):
            self.journal.rewind()

    def _encode(self, request: m.Down) -> bytes:
        if self._fold is not None:
            request = wire.bundle({self._fold: request})
        return wire.encode_down(self.number, request)

    def _enclose(self, summation: Summation) -> None:
        """Put the open request to the sites as the summation's next attempt."""
        outers = {
            frame: wire.encode_down(self.number, summation.request(frame))
            for frame in set(self.frames)
        }
        self._asked = {s: r._replace(outer=outers[r.frame]) for s, r in self._asked.items()}
        self._owed.update(self._asked)
        self._unsent.update(self._asked)

    def _gather(self, accept: Callable[[Seat, m.Up, bytes], None]) -> None:
        self._go_live()
        for seat in self._asked:
            self._send(seat)
        self._agree_on_keys()
        while self._owed:
            event = self._transport.receive(_POLL_SECONDS)
            if event is None or (arrival := self._take(event)) is None:
                self._tend(may_stop=event is None or self._fold is None)
                continue
            try:
                accept(*arrival, event.data)
            except ProtocolError as error:
                self.members.expel(arrival[0], error, len(event.data))

    def _send(self, seat: Seat) -> None:
        if not self._has_keys:
            self._held_back.add(seat)
        elif seat.connection is not None:
            phase = self._phase if seat in self._unsent else RECOVERY
            self._unsent.discard(seat)
            self._transmit(seat, phase, self._asked[seat])

    def _transmit(self, seat: Seat, phase: str, request: _Request) -> None:
        assert seat.connection is not None
        seat.account[phase].down(request.scalars, len(request.outer))
        self._transport.send(seat.connection, request.outer)

    @property
    def _has_keys(self) -> bool:
        """Nothing is asked of a site before it has seen, and accepted, whom it masks with."""
        return self.masks is None or self.masks.keys.is_agreed

    def _tell_about_keys(self, seat: Seat, message: m.Down) -> None:
        self.members.tell(seat, RECOVERY if self.recoveries else SETUP, message)

    def _agree_on_keys(self) -> None:
        """Once there are new keys, what came under the old ones is of no use."""
        if self.masks is None or not self.masks.keys.agree():
            return
        due, self._held_back = self._held_back & self._owed, set()
        if self._owed and self.masks.summation is not None:
            due = set(self._asked)
            self._owed |= due
        for seat in self.roster.seats:
            if seat in due:
                self._send(seat)

    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for frame in dict.fromkeys(request.outer for request in self._asked.values()):
            digest.update(frame)
        return digest.digest()[:8]

    def _read_back(self, logged: Exchange, accept: Callable[[Seat, m.Up, bytes], None]) -> None:
        """An exchange from before a restart, metered as it was then."""
        for seat, request in self._asked.items():
            seat.account[self._phase].down(request.scalars, len(request.outer))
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
            if self.masks is not None and isinstance(message, m.Keys):
                self.masks.keys.take(seat, message)
        except (ProtocolError, InputError) as error:
            self.members.expel(seat, error, len(data))
            return None
        if isinstance(message, m.Keys):
            seat.account[RECOVERY if self.recoveries else SETUP].up(0, len(data))
            self._agree_on_keys()
            return None
        if self.masks is not None and self.masks.is_outdated(message):
            seat.account[RECOVERY].up(wire.scalars(message), len(data))
            return None
        if number == self.number and seat in self._owed and not isinstance(message, m.Failure):
            return seat, message
        if number > self._waited_for and isinstance(message, m.Done):
            return None
        seat.account[RECOVERY].up(wire.scalars(message), len(data))
        if isinstance(message, m.Failure):
            is_routine = any(isinstance(r.message, m.Round | m.Audit) for r in self._asked.values())
            if not message.bad_input:
                raise message.error()
            refusal = refusals.refusal({seat: message} | self._other_refusals(seat))
            raise InputError(str(refusal)) if is_routine else refusal
        if isinstance(message, m.Pong):
            self.members.proved_alive(seat)
        else:
            what = "repeated" if number == seat.answered else "stale"
            log.warning("Refused a %s message from %s (number %d).", what, seat.name, number)
        return None

    def _other_refusals(self, first: Seat) -> dict[Seat, m.Failure]:
        """Wait for whoever else has been sent the open request."""
        waiting, found = self._owed - self._unsent - {first}, {}
        deadline = time.monotonic() + min(self.members.timeout, refusals.PATIENCE_SECONDS)
        while waiting.difference(self.roster.vacant()) and not self._stop.is_set():
            event = self._transport.receive(_POLL_SECONDS)
            if event is not None and event.kind is not EventKind.MESSAGE:
                self._take(event)
            elif event is not None and (seat := self.members.seated.get(event.connection)):
                with suppress(ProtocolError, InputError):
                    number, message = wire.decode_up(event.data)
                    if isinstance(message, m.Failure):
                        found[seat] = message
                    if number == self.number or seat in found:
                        waiting.discard(seat)
            if time.monotonic() > deadline:
                break
        return found

    def _bring_up_to_date(self, seat: Seat, hello: m.Hello, phase: str) -> None:
        if self._is_over:
            return
        self.recoveries += self.roster.closed
        kept_keys = hello.key_epoch
        posted = self._posted.get(seat) if hello.epoch == self.epoch else None
        if posted and posted.follows <= hello.last_number < posted.number:
            self._transmit(seat, RECOVERY, posted.request)
        elif not self._is_in_step(seat, hello):
            if seat in self._asked:  # the journal ends before the open request
                self._owed.add(seat)
            admit = self._whole_journal.catch_up(seat.index, self.epoch)
            job, kept_keys = self.job if hello.keeps_log else "", 0
            self.members.tell(seat, phase, replace(admit, job=job, is_masked=bool(self.masks)))
        if self.masks is not None:
            self.masks.keys.welcome(seat, kept_keys)
        if seat in self._owed:
            self._send(seat)

    def _is_in_step(self, seat: Seat, hello: m.Hello) -> bool:
        """Whether it has obeyed all that changed it, and nothing that this run would not ask."""
        if hello.epoch != self.epoch or not self.roster.closed:
            return False
        if seat not in self._asked or hello.last_number != self.number:
            return seat.changed_at <= hello.last_number < self.number
        is_same = hello.last_checksum == zlib.crc32(self._asked[seat].frame)
        return is_same if hello.revision else seat not in self._unsent

    def _tend(self, may_stop: bool = True) -> None:
        if may_stop:
            self.heed_stop()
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
