"""Which features each step samples: those of higher curvature more often.

Feature j comes up once in each of its periods, at a seeded place. Its period follows from its own
rounded curvature through exactly rounded operations alone. So every machine finds the same
blocks, and a site needs to know nothing of the features that it does not hold.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.problem.task import Problem

_LONGEST_PERIOD = 2
"""In sweeps. Even a flat coordinate has to be set."""


@dataclass(frozen=True)
class Block:
    """What one step samples, ascending. A feature's outputs go together."""

    features: Indices
    places: Indices
    """Of its coordinates, among those that this end keeps."""
    periods: Vector
    """For each coordinate."""
    diagonal: Vector
    """For each feature."""


@dataclass
class _Cohort:
    """The features of one period."""

    period: int
    members: Indices
    names: NDArray[np.uint64]
    drawn: tuple[int, int] | None = None
    """The key and the cycle for which their turns are known."""


class BlockSampler:
    def __init__(
        self, problem: Problem, features: Indices, diagonal: Vector, sweep: float, pace: float
    ) -> None:
        """`features` are those that this end keeps. `diagonal` has diag 𝕃 for each, without the
        penalty, or 0 if no site holds it.

        A `sweep` is the number of steps that together sample as many features as there are.
        """
        self.features = features
        self.diagonal = diagonal
        self.sweep = sweep
        self.pace = pace
        self._outputs = problem.outputs
        self._periods = _periods(diagonal + problem.penalty.curvature, sweep, pace)
        sampled = _sampled(diagonal, problem)
        periods = self._periods[sampled].astype(np.min_scalar_type(_longest(sweep)))
        order = np.argsort(periods, kind="stable")
        cuts = np.flatnonzero(np.diff(periods[order])) + 1
        self._cohorts = [
            _Cohort(int(self._periods[members[0]]), members, features[members].astype(np.uint64))
            for members in np.split(sampled[order], cuts)
            if len(members)
        ]
        self._turns = np.full(len(features), -1)
        """The step at which each feature comes up in its present cycle."""
        self._last: tuple[tuple[int, int], Block] | None = None

    def block(self, key: int, step: int) -> Block:
        if self._last is None or self._last[0] != (key, step):
            self._last = (key, step), self._draw(key, step)
        return self._last[1]

    def _draw(self, key: int, step: int) -> Block:
        for cohort in self._cohorts:
            period = cohort.period
            if cohort.drawn != (key, cycle := step // period):
                words = rng.scramble(cohort.names ^ np.uint64(cycle << 32 ^ key))
                offsets = words - words // period * period  # NumPy's % is several times slower
                self._turns[cohort.members] = offsets.view(np.int64) + cycle * period
                cohort.drawn = key, cycle
        due = np.flatnonzero(self._turns == step)
        places, periods = due, self._periods[due]
        if (outputs := self._outputs) > 1:
            places = np.ravel(due[:, None] * outputs + np.arange(outputs))
            periods = np.repeat(periods, outputs)
        return Block(self.features[due], places, periods, self.diagonal[due])


def sweep_and_pace(problem: Problem, diagonal: Vector, rank: int) -> tuple[float, float]:
    """Those that give blocks of about `rank` coordinates, from every feature's entry of diag 𝕃."""
    sampled = diagonal[_sampled(diagonal, problem)]
    sweep = max(1.0, len(sampled) * problem.outputs / rank)
    levels, counts = np.unique(sampled, return_counts=True)
    low, high = -600.0, 600.0
    for _ in range(40):
        middle = (low + high) / 2
        size = (counts / _periods(levels + problem.penalty.curvature, sweep, 2**middle)).sum()
        low, high = (middle, high) if size >= len(sampled) / sweep else (low, middle)
    return sweep, 2**low


def _sampled(diagonal: Vector, problem: Problem) -> Indices:
    """The held features other than the intercept, which is part of every step."""
    return np.flatnonzero(diagonal[: len(diagonal) - bool(problem.intercepts)])


def _longest(sweep: float) -> int:
    return math.floor(_LONGEST_PERIOD * sweep)


def _periods(curvature: Vector, sweep: float, pace: float) -> Vector:
    """Inversely proportional to √curvature, which is best for an accelerated coordinate method."""
    with np.errstate(over="ignore", divide="ignore"):
        return np.clip(np.rint(pace / np.sqrt(curvature)), 1, _longest(sweep))
