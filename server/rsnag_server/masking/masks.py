"""All that the coordinator keeps for secure aggregation. None of it is secret."""

from collections.abc import Callable, Sequence
from typing import Any

from rsnag_common import messages as m
from rsnag_common.coding.precision import Precision
from rsnag_server.masking.gauges import Sizes
from rsnag_server.masking.key_exchange import KeyExchange
from rsnag_server.masking.summation import Summation
from rsnag_server.membership.roster import Roster, Seat


class Masks:
    def __init__(self, roster: Roster, tell: Callable[[Seat, m.Down], None]) -> None:
        self.keys = KeyExchange(roster, tell)
        self.summation: Summation | None = None
        """That of the open request, if it is masked."""
        self._roster = roster
        self._sizes: Sizes = {}
        self._repeats = 0

    def begin(self, kind: type, precisions: Sequence[Precision]) -> Summation:
        """The sizes change only when it ends, so that a checkpoint meanwhile can ask it again."""
        self._noted = dict(self._sizes)
        self.summation = Summation(kind, precisions, self._noted, self._roster.size)
        return self.summation

    def end(self) -> None:
        assert self.summation is not None
        self._repeats += self.summation.attempts - 1
        self._sizes, self.summation = self._noted, None

    def is_outdated(self, reply: m.Up) -> bool:
        """Whether it is masked with keys, or for an attempt, that the others have left behind."""
        if not isinstance(reply, m.Masked):
            return False
        is_current = self.keys.is_agreed and reply.key_epoch == self.keys.epoch
        return not (is_current and self.summation and reply.attempt == self.summation.attempts)

    def saved(self) -> dict[str, Any]:
        """What a resumed run needs to round as this one would have, as JSON values."""
        return {"sizes": self._sizes, "repeats": self._repeats}

    def restore(self, saved: dict[str, Any]) -> None:
        self._sizes, self._repeats = saved["sizes"], saved["repeats"]

    def entry(self) -> dict[str, Any]:
        """The report's `masking`."""
        pinned = [seat.name for seat in self._roster.seats if seat.pins_peers]
        return {
            "keys": "pinned" if len(pinned) == self._roster.size else "unpinned",
            "pinned_at": pinned,
            "extra_round_trips": self._repeats,
        }
