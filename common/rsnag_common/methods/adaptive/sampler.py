"""Which features each step samples: those of higher curvature more often.

Feature j comes up once in each of its periods, at a seeded place. Its period follows from its own
rounded curvature through exactly rounded operations alone. So every machine finds the same
blocks, and a site needs to know nothing of the features that it does not hold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.coding import differences
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload
from rsnag_common.problem.task import Plan, Problem

_LONGEST_PERIOD = 1.15
"""In sweeps. Even a flat coordinate has to be set."""


@dataclass(frozen=True)
class Pacing:
    """How a feature's curvature sets its period."""

    horizon: float
    """Half the longest period, in steps."""
    pace: float

    @classmethod
    def of(cls, problem: Problem, diagonal: Vector, plan: Plan) -> "Pacing":
        """The one whose blocks have about the plan's rank, from every feature's entry of diag 𝕃."""
        steps = horizon = sweep(problem, diagonal, plan.rank)
        if plan.step is not None:  # else periods reach two sweeps, as older checkpoints need
            horizon = math.ceil(_LONGEST_PERIOD * steps) / 2
            steps *= 1.01  # or features of one curvature might just miss the period that was meant
        levels, counts = np.unique(diagonal[_sampled(diagonal, problem)], return_counts=True)
        curvatures, low, high = levels + problem.penalty.curvature, -600.0, 600.0
        for _ in range(40):
            middle = (low + high) / 2
            size = (counts / cls(horizon, 2**middle).periods(curvatures)).sum()
            low, high = (middle, high) if size >= counts.sum() / steps else (low, middle)
        return cls(horizon, 2**low)

    @classmethod
    def unpack(cls, parts: Sequence[Payload]) -> "Pacing":
        if len(parts) == 1:
            horizon, pace = differences.numbers(parts[0], 2).tolist()
            if 1 <= horizon < 2**31 and pace > 0:
                return cls(horizon, pace)
        raise ProtocolError("an impossible pace for its blocks")

    def pack(self) -> Payload:
        return Payload(numbers=(self.horizon, self.pace))

    @property
    def longest(self) -> int:
        return math.floor(2 * self.horizon)

    def periods(self, curvatures: Vector) -> Vector:
        """Inversely proportional to √curvature, as suits an accelerated coordinate method."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.clip(np.rint(self.pace / np.sqrt(curvatures)), 1, self.longest)


@dataclass(frozen=True)
class Block:
    """What one step samples, ascending. A feature's outputs go together."""

    features: Indices
    positions: Indices
    """Of its features, among those that this end keeps."""
    places: Indices
    """The same of its coordinates."""
    octaves: Indices
    """Of each coordinate's curvature: a place in the sampler's tables."""
    periods: Vector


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
        self, problem: Problem, features: Indices, diagonal: Vector, pacing: Pacing
    ) -> None:
        """`features` are those that this end keeps. `diagonal` has diag 𝕃 for each, without the
        penalty and as a power of two, or 0 if no site holds it."""
        self.features = features
        self.diagonal = diagonal
        self.pacing = pacing
        self._outputs = problem.outputs
        self._keeps_all = len(features) * problem.outputs == problem.dimension
        sampled = _sampled(diagonal, problem)
        exponents = np.frexp(diagonal[sampled])[1] - 1
        least = exponents.min(initial=0)
        self._octaves = np.zeros(len(features), np.int16)
        self._octaves[sampled] = exponents - least
        self.curvatures = np.ldexp(1.0, np.arange(least, exponents.max(initial=0) + 1))
        """The entry of diag 𝕃 for each octave."""
        self._periods = pacing.periods(self.curvatures + problem.penalty.curvature)
        clock = np.min_scalar_type(pacing.longest)
        periods = self._periods.astype(clock)[self._octaves[sampled]]
        order = np.argsort(periods, kind="stable")
        cuts = np.flatnonzero(np.diff(periods[order])) + 1
        self._cohorts = [
            _Cohort(int(period), members, features[members].astype(np.uint64))
            for period, members in zip(
                np.unique(periods), np.split(sampled[order], cuts), strict=False
            )
        ]
        self._turns = np.zeros(len(features), clock)
        """The step at which each feature comes up in its present cycle, in a type that wraps."""
        self._is_sampled = np.zeros(len(features), bool)
        self._is_sampled[sampled] = True
        self._last: tuple[tuple[int, int], Block] | None = None

    def block(self, key: int, step: int) -> Block:
        if self._last is None or self._last[0] != (key, step):
            self._last = (key, step), self._draw(key, step)
        return self._last[1]

    def _draw(self, key: int, step: int) -> Block:
        if stale := [c for c in self._cohorts if c.drawn != (key, step // c.period)]:
            self._draw_turns(stale, key, step)
        is_due = self._turns == np.array(step).astype(self._turns.dtype)
        is_due &= self._is_sampled
        due = is_due.nonzero()[0]
        places, octaves = due, self._octaves.take(due).astype(np.intp)
        if (outputs := self._outputs) > 1:
            places = coordinates(due, outputs)
            octaves = np.repeat(octaves, outputs)
        features = due if self._keeps_all else self.features.take(due)
        return Block(features, due, places, octaves, self._periods.take(octaves))

    def _draw_turns(self, cohorts: list[_Cohort], key: int, step: int) -> None:
        for cohort in cohorts:
            period, turns = cohort.period, np.array([step - step % cohort.period], np.uint64)
            cohort.drawn = key, (cycle := step // period)
            if period > 1:
                words = rng.scramble(cohort.names ^ np.uint64(cycle << 32 ^ key))
                words -= words // period * period  # NumPy's % is several times slower
                turns = turns + words
            self._turns[cohort.members] = turns.astype(self._turns.dtype)


def coordinates(features: Indices, outputs: int) -> Indices:
    return features if outputs == 1 else np.ravel(features[:, None] * outputs + np.arange(outputs))


def of_features(vector: Vector, features: Indices, outputs: int) -> Vector:
    """vector[coordinates(features, outputs)], several times as fast for many outputs."""
    return vector.reshape(-1, outputs).take(features, axis=0).ravel()


def sweep(problem: Problem, diagonal: Vector, rank: int) -> float:
    """The number of steps that together sample as many features as there are."""
    return max(1.0, len(_sampled(diagonal, problem)) * problem.outputs / rank)


def _sampled(diagonal: Vector, problem: Problem) -> Indices:
    """The held features other than the intercept, which is part of every step."""
    return np.flatnonzero(diagonal[: len(diagonal) - bool(problem.intercepts)])
