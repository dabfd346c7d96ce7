"""Scatter and gather over workers that come and go. An exchange has every answer, or fails."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_proto import wire
from rsnag_server.membership.connections import Membership, WorkerLost
from rsnag_server.membership.journal import Journal
from rsnag_server.membership.roster import Roster, Seat
from rsnag_server.meter import RECOVERY, SETUP, record_reply
from rsnag_server.transports.base import Event, Kind, Transport

log = logging.getLogger("rsnag")
Reply = TypeVar("Reply")

_POLL_SECONDS = 0.1


class Interrupted(Exception):
    """The user asked the run to stop."""


class Cluster:
    def __init__(
        self, transport: Transport, roster: Roster, timeout: float, stop: threading.Event
    ) -> None:
        self.roster = roster
        self.members = Membership(transport, roster, timeout, self._bring_up_to_date)
        self.journal = Journal()
        self.number = 0
        """The number of the latest request."""
        self.frames: Sequence[bytes] = ()
        """That request, serialised for each site that it went to."""
        self.recoveries = 0
        self.job = ""
        """For the sites' logs, in JSON: who asks, and with what options."""
        self._transport = transport
        self._stop = stop
        self._epoch = secrets.randbits(63) + 1
        self._asked: dict[Seat, tuple[bytes, int]] = {}
        self._owed: set[Seat] = set()

    def assemble(self, timeout: float | None) -> None:
        """Wait until every seat is taken, for ever if `timeout` is None."""
        began = time.monotonic()
        while self.roster.connected < self.roster.size:
            if timeout is not None and time.monotonic() - began > timeout:
                raise WorkerLost(
                    f"Gave up after {timeout:g} s of waiting for {self.roster.missing()}. Start "
                    "the workers that are missing, or allow longer with --join-timeout."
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
        loss_is_monitoring: bool = False,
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
            if seat.connection is not None:
                seat.account[phase].down(scalars, len(frame))
                self._transport.send(seat.connection, frame)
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
                self.members.expel(seat, error, len(event.data))
                continue
            record_reply(seat.account, phase, reply, len(event.data), loss_is_monitoring)
            seat.answered, seat.failures = self.number, 0
            owed.remove(seat)
        return results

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

    def _take(self, event: Event) -> tuple[Seat, m.Up] | None:
        """Deal with an event, unless it is an owed reply, which is returned."""
        if event.kind is Kind.MESSAGE:
            seat = self.members.seated.get(event.connection)
            return None if seat is None else self._take_message(seat, event.data)
        if event.kind is Kind.OPENED:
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
        in_step = hello.epoch == self._epoch and hello.last_number in (seat.answered, self.number)
        if not (in_step and self.roster.closed):
            if seat in self._asked:  # the journal ends before the open request
                self._owed.add(seat)
            admit = self.journal.catch_up(seat.index, self._epoch)
            self.members.tell(seat, phase, replace(admit, job=self.job * hello.keeps_log))
        if seat in self._owed and seat.connection is not None:
            request, scalars = self._asked[seat]
            seat.account[RECOVERY].down(scalars, len(request))
            self._transport.send(seat.connection, request)
        self.recoveries += self.roster.closed

    def _tend(self) -> None:
        if self._stop.is_set():
            raise Interrupted
        self.members.check_absences()


def sized(vector: Vector | None, length: int) -> Vector:
    """A vector from a worker, once it has passed inspection."""
    if vector is None or len(vector) != length:
        raise ProtocolError(f"a vector of the wrong size, where {length} values were due")
    if not np.isfinite(vector).all():
        raise ProtocolError("a vector with non-finite values")
    return vector
