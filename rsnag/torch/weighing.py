"""How much each batch's loss counts in a site's mean, so that the batch size changes nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from rsnag.torch.batches import Batch, Batcher
from rsnag.torch.criterion import Criterion, LossWatcher


class Weighed(NamedTuple):
    total: float
    """The batch's loss, as a sum."""
    weight: float
    """What the sum is over: rows, tokens, or the weights of their classes."""
    seen: LossWatcher
    is_mixed: bool
    """Whether the loss changes or adds to a mean with class weights or ignored targets."""


class Scales:
    """Finds the divisor under which the losses of a few rows add up to the loss of them all.

    Use it in eval mode, without gradients. If no divisor will do, `is_additive` is false.
    """

    def __init__(self, criterion: Criterion, data: Batcher, probed_rows: int = 16) -> None:
        self._criterion = criterion
        self._by_hand = True
        rows = data.spread(probed_rows) if data.rows > 1 else [0, 0]
        self.is_additive = self._adds_up(data, rows)
        if not self.is_additive:
            self._by_hand = False
            self.is_additive = self._adds_up(data, rows)

    def weigh(self, batch: Batch, rows: int) -> Weighed:
        with LossWatcher() as seen:
            loss = self._criterion({}, batch)
        weight = seen.divisor(loss, rows, self._by_hand)
        factor = 1 if self._criterion.is_summed else weight
        total = factor * loss.mean().item() if weight else 0.0
        return Weighed(total, weight, seen, seen.is_uneven and seen.mean is not loss)

    def _adds_up(self, data: Batcher, rows: list[int]) -> bool:
        def weighed(rows: Sequence[int]) -> Weighed:
            return self.weigh(data.take(rows), len(rows))

        if len(rows) < 4:
            groups = [[row] for row in rows]
        else:  # pairs, since many modules squeeze a single row's batch out of shape
            rows = rows[: len(rows) // 2 * 2]
            groups = [rows[first : first + 2] for first in range(0, len(rows), 2)]
        try:
            whole, parts = weighed(rows), [weighed(group) for group in groups]
        except (RuntimeError, ValueError):  # it takes batches of one size only, or none at all
            return not self._by_hand
        if not math.isclose(whole.weight, sum(part.weight for part in parts), rel_tol=1e-2):
            return False
        precision = max(torch.finfo(p.dtype).eps for p in self._criterion.trainable.values())
        scale = sum(abs(part.total) for part in parts) + precision * whole.weight
        error = abs(whole.total - sum(part.total for part in parts))
        return not error > max(1e-4, 4 * precision) * scale
