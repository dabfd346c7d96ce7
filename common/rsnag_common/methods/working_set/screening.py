"""Which coordinates are worked on and which are watched, given a gradient known only roughly.

At the optimum a coefficient is zero wherever the loss's gradient is smaller than l1. So the problem
is solved on a small working set, the coordinates outside it that break this condition join, and the
set at most doubles each time, as in Blitz (Johnson and Guestrin 2015) and Celer (Massias, Gramfort
and Salmon 2018). Unlike those solvers, we pay for each digit of the gradient. Most coordinates are
far below l1, and a bit or less shows it. Those that rounding leaves in doubt go on a watch list,
which is reported more finely.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.methods import base
from rsnag_common.methods.working_set.request import Iterate, union
from rsnag_common.penalties.elastic_net import ElasticNetPenalty
from rsnag_common.problem.task import Task

FEW = 32
"""So many coordinates cost no more than a round's envelopes, and may always join."""

_GROWTH = 1.0
"""How many may join at once, for each that is not zero."""
_STAY = 0.9
_STAY_WATCHED = 0.3
"""The shares of the threshold that keep a zero in the working set, and on the watch list."""
_CRITICAL_PRECISION = 1.04


def opening(task: Task) -> Iterate:
    """The first iterate. A narrow problem is worked on whole."""
    start = base.first_iterate(task)
    is_working = (start != 0) | (len(start) <= FEW)
    is_working[task.problem.penalty.unpenalised] = True
    working = np.flatnonzero(is_working)
    x, scales = start[working], np.zeros(len(working), np.int64)
    return Iterate(len(start), working, working, x, x, scales)


@dataclass(frozen=True)
class Screen:
    """The pooled gradient in every coordinate, and what follows from it."""

    penalty: ElasticNetPenalty
    iterate: Iterate
    gradient: Vector
    errors: Vector
    """The most by which each entry can be wrong."""
    negligible: float
    """A gradient below this is round-off."""
    excess: float = 1.0
    """The factor by which coarse units may have enlarged a gradient outside the working set."""

    @cached_property
    def sizes(self) -> Vector:
        return np.asarray(np.abs(self.gradient) * self.penalty.is_covered)

    @cached_property
    def support(self) -> int:
        """How many penalised coordinates are not zero."""
        return int(np.count_nonzero(self.iterate.x[self.penalty.is_covered[self.iterate.working]]))

    @cached_property
    def threshold(self) -> float:
        """What a coordinate must be shown to be below, to stay out of the working set.

        While nothing is kept that is about the largest gradient, so that this becomes known.
        """
        threshold = self.penalty.l1
        if not self.support:
            least = self.sizes - self.errors
            surely = max(least.max() / self.excess, least[self.iterate.working].max(initial=0.0))
            threshold = min(threshold, _CRITICAL_PRECISION * float(surely))
        return max(threshold, self.negligible)

    @property
    def room(self) -> int:
        return max(FEW, int(_GROWTH * self.support))

    def cutoff(self) -> float:
        """The size that it takes to join: the threshold, unless too many are above that."""
        above = self.sizes[self.doubtful(0.0)]
        if len(above) <= self.room:
            return self.threshold
        return float(np.partition(above, -self.room)[-self.room])

    def doubtful(self, caution: float) -> Indices:
        """Those outside the working set that this share of their error takes over the threshold."""
        is_doubtful = self.sizes + caution * self.errors > self.threshold
        is_doubtful[self.iterate.working] = False
        return np.flatnonzero(is_doubtful)

    def sets(self, candidates: Indices, may_shrink: bool) -> tuple[Indices, Indices]:
        """The watch list and working set once the best candidates have joined."""
        working, watched = self.iterate.working, self.iterate.watched
        if may_shrink and len(working) > FEW:
            is_needed = (self.iterate.x != 0) | ~self.penalty.is_covered[working]
            working = working[is_needed | (self.sizes[working] > _STAY * self.threshold)]
            watched = watched[self.sizes[watched] > _STAY_WATCHED * self.threshold]
        ranked = candidates[np.argsort(-self.sizes[candidates], kind="stable")]
        working = union(working, ranked[: self.room])
        return union(watched, working), working
