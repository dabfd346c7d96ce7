"""The state that the coordinator and every site keep in step: x, and the directions to move in.

RS-NAG moves x along the sampled gradient and towards z, a sum of all past sampled gradients, by
coefficients that follow from L and μ. Here the same ingredients are kept apart, the sums at several
rates of forgetting, and the coefficients are measured instead.
"""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.methods.adaptive.sampler import BlockSampler
from rsnag_common.problem.task import Problem


class Command(IntEnum):
    """What a round tells a site to do. All but AIM ask for a block of its gradient."""

    STAY = 0
    STEP = 1
    RETREAT = 2
    AIM = 3
    FOLLOW_PATH = 4
    """The first command after a change of the penalty, which only revision 1 is ever sent."""


_X, _LAST_STEP, _RECENT_STEPS, _BLOCK, _FIRST_SUM = range(5)
_MOVING = [_X, _LAST_STEP, _RECENT_STEPS]
"""The rows that a step both reads and writes."""
_MOST_GROWTH = 1e4
_SUMS = (0.5, 2, 8)
"""How many sweeps each sum of past gradients remembers."""
_CURVATURE_MARGIN = 2.0
"""Rows that still have curvature tend to be those with large entries, so the mean is too low."""


def direction_count(problem: Problem) -> int:
    return _FIRST_SUM + len(_SUMS) + bool(problem.intercepts)


class Replica:
    """Vectors are lifted at a site and plain on the coordinator. Each entry is computed from its
    own coordinate alone, so a site's held coordinates match the coordinator's bit for bit.
    """

    def __init__(self, problem: Problem, sampler: BlockSampler, start: Vector) -> None:
        self._problem = problem
        self.sampler = sampler
        self.directions = np.zeros((direction_count(problem), len(start)))
        self.directions[_X] = start
        self.steps = 0
        self.curvature = 1.0
        """The loss's mean second derivative, as a fraction of its bound."""
        self.block: Indices = np.zeros(0, np.intp)
        self._solutions = np.zeros((0, problem.dimension))
        """Under the last few penalties, the latest first."""
        self._key = 0
        self._growth = 1.0

    @property
    def x(self) -> Vector:
        return np.asarray(self.directions[_X])

    def block_at(self, seed: int, step: int) -> Indices:
        """The first round's seed fixes the blocks for the whole run."""
        return self.sampler.block(self._key or seed, step)

    def draw(self, seed: int) -> None:
        """Take up this step's block."""
        self.block = self.block_at(seed, self.steps)
        self._key = self._key or seed

    def scales(self, block: Indices, curvature: float) -> Vector:
        """√curvature for a block. Gradients travel divided by it, so that equal rounding
        errors do equal harm."""
        data = min(1.0, _CURVATURE_MARGIN * curvature) * self.sampler.diagonal[block]
        return np.sqrt(data + self._problem.penalty.curvature)

    def aim(
        self, scaled: Vector, intercept: Vector, curvature: float, lift: Callable[[Vector], Vector]
    ) -> None:
        """Work in a block's gradient. `lift` takes the block's values, then the intercept's."""
        self.curvature = curvature
        scales, padding = self.scales(self.block, curvature), np.zeros_like(intercept)
        self.directions[_BLOCK] = lift(np.append(scaled / scales, padding))
        unbiased = lift(np.append(scaled * scales * self.sampler.periods(self.block), padding))
        for row, sweeps in enumerate(_SUMS, _FIRST_SUM):
            self._accumulate(row, sweeps, unbiased)
        if len(intercept):
            self.directions[-1] = lift(np.append(np.zeros_like(scaled), intercept))

    def step(self, coefficients: Vector) -> None:
        move = np.zeros_like(self.x)
        for coefficient, direction in zip(coefficients, self.directions, strict=True):
            move += coefficient * direction  # BLAS would round differently on each machine
        self.directions[_X] += move
        self.directions[_LAST_STEP] = move
        self._accumulate(_RECENT_STEPS, 1, move)
        self.steps += 1
        self._growth *= 1 + float(np.abs(coefficients[_MOVING]).sum())

    def retreat(self, fraction: float) -> None:
        """Take back this fraction of the last step."""
        self.directions[_MOVING] -= fraction * self.directions[_LAST_STEP]
        self._growth = math.inf

    def retarget(self, problem: Problem, sweep: float, pace: float) -> None:
        self._problem = problem
        self.sampler = BlockSampler(problem, self.sampler.diagonal, sweep, pace)
        self.draw(self._key)

    def follow_path(self, lift: Callable[[Vector], Vector]) -> None:
        """Take x as a solution, and the steps between the last solutions as the directions."""
        path = np.vstack([self.x[: self._problem.dimension], self._solutions])
        self.directions[_X + 1 :] = 0.0
        for row, step in zip((_LAST_STEP, _RECENT_STEPS), path[:-1] - path[1:], strict=False):
            self.directions[row] = lift(step)
        self._solutions = path[:2]

    def refresh(self, lift: Callable[[Vector], Vector]) -> None:
        """Recompute the cached margins if the steps may have magnified their round-off.

        Directions that are all but parallel get huge coefficients that cancel. Left alone, the
        margins would part from x, and the loss with them.
        """
        if self._growth > _MOST_GROWTH:
            for row in _MOVING:
                self.directions[row] = lift(self.directions[row, : self._problem.dimension])
            self._growth = 1.0

    def state(self) -> State:
        path = {"solutions": self._solutions.copy()} if len(self._solutions) else {}
        return path | {
            "directions": self.directions[:, : self._problem.dimension].copy(),
            "key": np.array([self._key], np.uint64),
            "clock": np.array([self.steps, self.curvature]),
        }

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self.directions = np.array([lift(row) for row in state["directions"]])
        self.steps, self.curvature = int(state["clock"][0]), float(state["clock"][1])
        self._solutions = state.get("solutions", self._solutions[:0]).copy()
        self._key = int(state["key"][0])
        self.draw(self._key)

    def _accumulate(self, row: int, sweeps: float, term: Vector) -> None:
        memory = sweeps * self.sampler.sweep
        self.directions[row] *= memory / (memory + 1)
        self.directions[row] += term
