"""Which features each step samples: those of higher curvature more often.

Feature j comes up once in each of its periods, at a seeded place. Its period follows from its own
rounded curvature through exactly rounded operations alone. So every machine finds the same
blocks, and a site needs to know nothing of the features that it does not hold.
"""

import math

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.problem.task import Problem

_LONGEST_PERIOD = 2
"""In sweeps. Even a flat coordinate has to be set."""


class BlockSampler:
    def __init__(self, problem: Problem, diagonal: Vector, sweep: float, pace: float) -> None:
        """`diagonal` is diag 𝕃 without the penalty, and 0 for features that are not held.

        A `sweep` is the number of steps that together sample as many features as there are.
        """
        self.diagonal = diagonal
        self.sweep = sweep
        self.pace = pace
        self._problem = problem
        self._features = _sampled_features(diagonal, problem)
        self._periods = self.periods(self._features * problem.outputs).astype(np.uint64)

    @classmethod
    def for_rank(cls, problem: Problem, diagonal: Vector, rank: int) -> "BlockSampler":
        """The sampler whose blocks have about `rank` coordinates."""
        features = _sampled_features(diagonal, problem)
        sweep = max(1.0, len(features) * problem.outputs / rank)
        levels, counts = np.unique(diagonal[features * problem.outputs], return_counts=True)
        low, high = -600.0, 600.0
        for _ in range(40):
            middle = (low + high) / 2
            size = (counts / _periods(levels + problem.penalty.curvature, sweep, 2**middle)).sum()
            low, high = (middle, high) if size >= len(features) / sweep else (low, middle)
        return cls(problem, diagonal, sweep, 2**low)

    def block(self, key: int, step: int) -> Indices:
        """The coordinates that this step samples, ascending; a feature's outputs go together."""
        cycles, places = np.divmod(np.uint64(step), self._periods)
        names = cycles << np.uint64(32) | self._features.astype(np.uint64)
        due = self._features[rng.scramble(names ^ np.uint64(key)) % self._periods == places]
        return np.ravel(due[:, None] * self._problem.outputs + np.arange(self._problem.outputs))

    def periods(self, coordinates: Indices) -> Vector:
        return _periods(
            self.diagonal[coordinates] + self._problem.penalty.curvature, self.sweep, self.pace
        )


def _sampled_features(diagonal: Vector, problem: Problem) -> Indices:
    """The held features other than the intercept, which is part of every step."""
    return np.flatnonzero(diagonal[: problem.dimension - problem.intercepts : problem.outputs])


def _periods(curvature: Vector, sweep: float, pace: float) -> Vector:
    """Inversely proportional to √curvature, which is best for an accelerated coordinate method."""
    with np.errstate(over="ignore"):
        return np.clip(np.rint(pace / np.sqrt(curvature)), 1, math.floor(_LONGEST_PERIOD * sweep))
