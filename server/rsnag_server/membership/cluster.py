"""What the coordinator can ask of the sites, and how their replies are pooled."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.errors import ProtocolError, RunError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.replies import REPLIES
from rsnag_server.membership.delivery import Delivery, Reply
from rsnag_server.membership.journal import Journal
from rsnag_server.meter import SETUP

Check = Callable[[Any], object]
"""Raises ProtocolError for a reply that cannot be right."""


class Replies(NamedTuple):
    pooled: Any
    """As the statement of this kind of reply combines them."""
    each: list[Any]
    """By site. Under masks they hold only what the statement leaves visible."""


class Cluster(Delivery):
    """An exchange has every site's answer, or fails."""

    @contextmanager
    def in_fold(self, fold: int) -> Iterator[None]:
        """Meanwhile every request is for this one of the folds that the sites hold side by side."""
        whole = self._whole_journal
        if not whole.folds:
            whole.rewind()
        self._fold, self.journal = fold, whole.folds.setdefault(fold, Journal())
        try:
            yield
        finally:
            self._fold, self.journal = None, whole

    def note_obeyed(self, requests: Sequence[m.Down]) -> None:
        """Journal a fold's part of an envelope. Under masks, one request stands for all sites'."""
        if self.journal.rounds is not None and isinstance(requests[0], m.Round):
            frames = [self._encode(request) for request in requests]
            self.journal.record(frames * (self.roster.size // len(frames)))

    def ask(
        self,
        phase: str,
        requests: m.Down | Sequence[m.Down],
        kind: type,
        shares: Sequence[float] = (),
        check: Check | None = None,
    ) -> Replies:
        """Send a request to all, and pool the replies, under masks if the job uses them.

        `check` is given each site's reply, or under masks the pooled one.
        """
        statement = REPLIES[kind]
        if self.masks is None:

            def read(site: int, reply: Any) -> Any:
                if check is not None:
                    check(reply)
                return reply

            each = self.exchange(phase, requests, kind, read)
            return Replies(statement.pool(each, shares), each)
        request = requests[0] if isinstance(requests, Sequence) else requests
        totals, each = self.add_up(phase, requests, kind, statement.precisions(request))
        pooled = statement.from_totals(request, totals, each)
        if check is not None and isinstance(pooled, kind):
            try:
                check(pooled)
            except ProtocolError as error:
                raise RunError(f"The sites' sum is {error}. Rescale the data.") from None
        return Replies(pooled, each)

    def add_up(
        self,
        phase: str,
        requests: m.Down | Sequence[m.Down],
        kind: type,
        precisions: Sequence[Precision],
    ) -> tuple[list[Total], list[Any]]:
        """Under masks: the sum of each vector of the reply, and each site's visible fields."""
        assert self.masks is not None
        self._open(phase, requests)
        summation = self.masks.begin(kind, precisions)
        while not summation.is_over:
            self._enclose(summation)
            summation.take(self._collect(m.Masked, summation.check))
            self.round_trips += 1
        self._commit()
        self.masks.end()
        return summation.totals(), summation.visible

    def exchange(
        self,
        phase: str,
        requests: m.Down | Sequence[m.Down | None],
        kind: type[Reply],
        read: Callable[[int, Reply], Any] | None = None,
        loss_is_monitoring: bool = False,
    ) -> list[Any]:
        """For a caller that needs each site's reply: send one request to all, or one (or None) to
        each. Under masks, sites refuse it if the reply has anything that they would mask.

        `read(site, reply)` may decode each reply, or refuse it by raising ProtocolError.
        """
        self._open(phase, requests)
        replies = self._collect(kind, read, loss_is_monitoring)
        self.round_trips += 1
        self._commit()
        return replies

    def start(self, starts: Sequence[m.Start], half: CoordinatorHalf) -> None:
        """Have every site build its half of the method that this is the coordinator's half of."""
        self._post(SETUP, starts)
        self.journal.begin(self.frames, half, [self.frames])

    def retarget(self, request: m.Retarget, starts: Sequence[m.Start]) -> None:
        """Change the penalty. `starts` would build the sites' halves afterwards."""
        self._post(SETUP, request)
        self.journal.start = [self._encode(start) for start in starts]

    def rescale(self, request: m.Rescale) -> None:
        """A replacement has it done during set-up, and so would not repeat the rounds so far."""
        self._post(SETUP, request)
        self.journal.rounds = None


def sized(vector: Vector | None, length: int) -> Vector:
    """A vector from a worker, once it has passed inspection."""
    if vector is None or len(vector) != length:
        raise ProtocolError(f"a vector of the wrong size, where {length} values were due")
    if not np.isfinite(vector).all():
        raise ProtocolError("a vector with non-finite values")
    return vector
