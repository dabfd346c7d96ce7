"""The state that the coordinator and every site keep in step: x, and the directions to move in.

RS-NAG moves x along the sampled gradient and towards z, a sum of all past sampled gradients, by
coefficients that follow from L and μ. Here the same ingredients are kept apart, the sums at several
rates of forgetting, and the coefficients are measured instead.
"""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.methods.adaptive.sampler import Block, BlockSampler, Pacing
from rsnag_common.methods.adaptive.shard import Shard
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
"""How long each sum of past gradients remembers, in the sampler's horizons."""
_INTERCEPT = _FIRST_SUM + len(_SUMS)
_CURVATURE_MARGIN = 2.0
"""Rows that still have curvature tend to be those with large entries, so the mean is too low."""
_CHUNK = 2**15
"""The entries of a vector that are worked on together, so that they stay in the CPU's cache."""


def direction_count(problem: Problem) -> int:
    return _INTERCEPT + bool(problem.intercepts)


class Replica:
    """A site keeps the coordinates that it holds, and each direction's image in its margins.

    Each entry is computed from its own coordinate alone, by exactly rounded operations in a fixed
    order, so a site's coordinates match the coordinator's bit for bit.
    """

    def __init__(
        self, problem: Problem, sampler: BlockSampler, start: Vector, shard: Shard | None = None
    ) -> None:
        self._problem = problem
        self._shard = shard
        self.sampler = sampler
        self._kept: Indices | slice = slice(None)
        if len(sampler.features) * problem.outputs < problem.dimension:
            firsts = sampler.features[:, None] * problem.outputs
            self._kept = np.ravel(firsts + np.arange(problem.outputs))
        x = start[self._kept]
        image = shard.image(self.spread(x)) if shard else np.zeros(0)
        self._rows = np.zeros((direction_count(problem), len(x) + len(image)))
        self.directions, self.images = self._rows[:, : len(x)], self._rows[:, len(x) :]
        self.directions[_X], self.images[_X] = x, image
        self.steps = 0
        self.curvature = 1.0
        """The loss's mean second derivative, as a fraction of its bound."""
        self._solutions = np.zeros((0, len(x)))
        """Under the last few penalties, the latest first."""
        self._key = 0
        self._growth = 1.0

    @property
    def x(self) -> Vector:
        return np.asarray(self.directions[_X])

    @property
    def image(self) -> Vector:
        """Of x."""
        return np.asarray(self.images[_X])

    @property
    def block(self) -> Block:
        return self.sampler.block(self._key, self.steps)

    def block_at(self, seed: int, step: int) -> Block:
        return self.sampler.block(self._key or seed, step)

    def draw(self, seed: int) -> Block:
        """This step's block. The first round's seed fixes the blocks for the whole run."""
        self._key = self._key or seed
        return self.block

    def spread(self, kept: Vector) -> Vector:
        """A vector, or several (rows), with zeros for the coordinates that are not kept."""
        whole = np.zeros((*kept.shape[:-1], self._problem.dimension))
        for target, source in zip(np.atleast_2d(whole), np.atleast_2d(kept), strict=True):
            target[self._kept] = source
        return whole

    def scales(self, block: Block, curvature: float) -> Vector:
        """√curvature for a block. Gradients travel divided by it, so that equal rounding
        errors do equal harm."""
        data = min(1.0, _CURVATURE_MARGIN * curvature) * self.sampler.curvatures
        return np.sqrt(data + self._problem.penalty.curvature).take(block.octaves)

    def aim(self, scaled: Vector, intercept: Vector, curvature: float) -> None:
        """Work in a block's gradient, and the intercept's."""
        self.curvature, block = curvature, self.block
        scales = self.scales(block, curvature)
        both = np.array([scaled / scales, scaled * scales * block.periods])
        width = self.directions.shape[1]
        firsts = range(0, width, _CHUNK)
        cuts = np.searchsorted(block.places, [*firsts, width])
        for first, run in zip(firsts, map(slice, cuts, cuts[1:]), strict=True):
            rows, places = self.directions[:, first : first + _CHUNK], block.places[run] - first
            newton, unbiased = np.zeros((2, rows.shape[1]))
            newton[places], unbiased[places] = both[:, run]
            self._work_in(rows, newton, unbiased)
        if len(intercept):
            self.directions[_INTERCEPT, -len(intercept) :] = intercept
        if self._shard is None:
            return
        images = self._shard.block_images(block, both)
        for first in range(0, self.images.shape[1], _CHUNK):
            run = slice(first, first + _CHUNK)
            self._work_in(self.images[:, run], images[0, run], np.ascontiguousarray(images[1, run]))
        if len(intercept):
            self.images[_INTERCEPT] = self._shard.intercept_image(intercept)

    def step(self, coefficients: Vector) -> None:
        for rows, move in self._moves(coefficients):
            rows[_X] += move
            rows[_LAST_STEP] = move
            rows[_RECENT_STEPS] *= self._retention(1)
            rows[_RECENT_STEPS] += move
        self.steps += 1
        self._growth *= 1 + float(np.abs(coefficients[_MOVING]).sum())
        if self._growth > _MOST_GROWTH:
            self._refresh(_MOVING)

    def retreat(self, fraction: float) -> None:
        """Take back this fraction of the last step."""
        self._rows[_MOVING] -= fraction * self._rows[_LAST_STEP]
        self._refresh(_MOVING)

    def retarget(self, problem: Problem, pacing: Pacing) -> None:
        old, self._problem = self.sampler, problem
        self.sampler = BlockSampler(problem, old.features, old.diagonal, pacing)

    def follow_path(self) -> None:
        """Take x as a solution, and the steps between the last solutions as the directions."""
        path = np.vstack([self.x, self._solutions])
        self._rows[_X + 1 :] = 0.0
        self.directions[_LAST_STEP:][: len(path) - 1] = path[:-1] - path[1:]
        self._refresh(_MOVING)
        self._solutions = path[:2]

    def state(self) -> State:
        path = {"solutions": self.spread(self._solutions)} if len(self._solutions) else {}
        return path | {
            "directions": self.spread(self.directions),
            "key": np.array([self._key], np.uint64),
            "clock": np.array([self.steps, self.curvature]),
        }

    def restore(self, state: State) -> None:
        self.directions[:] = state["directions"][:, self._kept]
        self._refresh(list(range(len(self._rows))))
        self._solutions = state.get("solutions", state["directions"][:0])[:, self._kept].copy()
        self.steps, self.curvature = int(state["clock"][0]), float(state["clock"][1])
        self._key = int(state["key"][0])

    def _work_in(self, rows: Vector, newton: Vector, unbiased: Vector) -> None:
        rows[_BLOCK] = newton
        for row, horizons in enumerate(_SUMS, _FIRST_SUM):
            rows[row] *= self._retention(horizons)
            rows[row] += unbiased

    def _moves(self, coefficients: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Each run of columns, with its part of Σ coefficient·direction."""
        width = self.directions.shape[1]
        for first in range(0, width, _CHUNK):
            rows = self.directions[:, first : first + _CHUNK]
            has_intercept = first + _CHUNK > width - self._problem.intercepts
            move, term = coefficients[_X] * rows[_X], np.empty(rows.shape[1])
            for row in range(_X + 1, len(rows) if has_intercept else _INTERCEPT):
                move += np.multiply(coefficients[row], rows[row], out=term)
            yield rows, move
        # BLAS rounds differently on each machine, which only a site's own images can allow.
        for first in range(0, self.images.shape[1], _CHUNK):
            rows = self.images[:, first : first + _CHUNK]
            yield rows, coefficients @ rows

    def _refresh(self, rows: list[int]) -> None:
        """Recompute images, whose round-off the steps may have magnified.

        Directions that are all but parallel get huge coefficients that cancel. Left alone, the
        margins would part from x, and the loss with them.
        """
        if self._shard is not None:
            for row in rows:
                self.images[row] = self._shard.image(self.spread(self.directions[row]))
        self._growth = 1.0

    def _retention(self, horizons: float) -> float:
        memory = horizons * self.sampler.pacing.horizon
        return memory / (memory + 1)
