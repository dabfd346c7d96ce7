"""The state that the coordinator and every site keep in step: x, and the directions to move in.

RS-NAG moves x along the sampled gradient and towards z, a sum of all past sampled gradients, by
coefficients that follow from L and μ. Here the same ingredients are kept apart, the sums at several
rates of forgetting, and the coefficients are measured instead.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

import numpy as np

from rsnag_common.alignment import aligned_zeros
from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.methods.adaptive import backlog
from rsnag_common.methods.adaptive.backlog import Backlog, runs
from rsnag_common.methods.adaptive.sampler import Block, BlockSampler, Pacing, coordinates
from rsnag_common.methods.adaptive.shard import BlockProducts
from rsnag_common.problem.task import Problem


class AdaptiveCommand(IntEnum):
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
_Shown = TypeVar("_Shown")
_MOST_GROWTH = 1e4
_CREEP = 1.2
"""Allows for round-off that comes from the other rows: no image goes 100 steps unrefreshed."""
_SUMS = (0.5, 2, 8)
"""How long each sum of past gradients remembers, in the sampler's horizons."""
_INTERCEPT = _FIRST_SUM + len(_SUMS)
_CURVATURE_MARGIN = 2.0
"""Rows that still have curvature tend to be those with large entries, so the mean is too low."""


def direction_count(problem: Problem) -> int:
    return _INTERCEPT + bool(problem.intercepts)


class Replica:
    """A site keeps the coordinates that it holds, and each direction's image in its margins.

    Each entry is computed from its own coordinate alone, by exactly rounded operations in a fixed
    order, so a site's coordinates match the coordinator's bit for bit.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: BlockSampler,
        start: Vector,
        shard: BlockProducts | None = None,
    ) -> None:
        self._problem = problem
        self._shard = shard
        self.sampler = sampler
        self._kept: Indices | slice = slice(None)
        if len(sampler.features) * problem.outputs < problem.dimension:
            self._kept = coordinates(sampler.features, problem.outputs)
        x = start[self._kept]
        image = shard.image(x, sampler.features) if shard else np.zeros(0)
        self.width = len(x)
        self._directions = Backlog(direction_count(problem), len(x))
        self.images = aligned_zeros(direction_count(problem), len(image))
        self._scratch = aligned_zeros(1, min(max(len(x), len(image)), backlog.CHUNK))[0]
        self.directions[_X], self.images[_X] = x, image
        self.steps = 0
        self.curvature = 1.0
        """The loss's mean second derivative, as a fraction of its bound."""
        self._solutions = np.zeros((0, len(x)))
        """Under the last few penalties, the latest first."""
        self._key = 0
        self._round_off = np.eye(len(_MOVING))
        """Its covariance between the moving rows' images, in units of one operation's."""

    @property
    def directions(self) -> Vector:
        return self._directions.settled()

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

    def x_after(self, command: AdaptiveCommand, numbers: Vector) -> Vector:
        """About where this command will lead."""
        if command == AdaptiveCommand.STEP:
            return np.asarray(self.x + numbers @ self.directions)
        if command == AdaptiveCommand.RETREAT:
            return np.asarray(self.x - numbers[0] * self.directions[_LAST_STEP])
        return self.x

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
        both = np.empty((2, len(scaled)))
        np.divide(scaled, scales, out=both[0])
        np.multiply(scaled, scales, out=both[1])
        both[1] *= block.periods
        places, penalised = block.places, self.width - len(intercept)
        retentions = [self._retention(horizons) for horizons in _SUMS]

        def work_in(rows: Vector, first: int) -> None:
            run = slice(*places.searchsorted((first, first + rows.shape[1])))
            is_whole = run.stop - run.start == rows.shape[1]
            _work_in(rows, both[:, run], None if is_whole else places[run] - first, retentions)
            if len(intercept) and (past := first + rows.shape[1] - penalised) > 0:
                rows[_INTERCEPT, -past:] = intercept[:past][-rows.shape[1] :]

        self._directions.add(work_in, both.size + len(places))
        if self._shard is None:
            return
        images = self._shard.block_images(block, both)
        for run in runs(self.images.shape[1]):
            _work_in(self.images[:, run], images[:, run], None, retentions)
        if len(intercept):
            self._shard.intercept_image(intercept, out=self.images[_INTERCEPT])

    def step(self, coefficients: Vector) -> None:
        factors, retention = coefficients.tolist(), self._retention(1)
        penalised, scratch = self.width - self._problem.intercepts, self._scratch

        def take_step(rows: Vector, first: int) -> None:
            move, term = rows[_LAST_STEP], scratch[: rows.shape[1]]
            move *= factors[_LAST_STEP]
            has_intercept = first + rows.shape[1] > penalised
            for row in _X, *range(_RECENT_STEPS, len(rows) if has_intercept else _INTERCEPT):
                move += np.multiply(factors[row], rows[row], out=term)
            _follow_last_step(rows, retention)

        self._directions.add(take_step)
        # BLAS rounds differently on each machine, which only a site's own images can allow.
        for run in runs(self.images.shape[1]):
            rows = self.images[:, run]
            rows[_LAST_STEP] = np.matmul(coefficients, rows, out=scratch[: rows.shape[1]])
            _follow_last_step(rows, retention)
        self.steps += 1
        self._magnify(np.diag([1, 0, retention]) + coefficients[:_BLOCK])

    def retreat(self, fraction: float) -> None:
        """Take back this fraction of the last step."""

        def take_back(rows: Vector, first: int = 0) -> None:
            back = fraction * rows[_LAST_STEP]
            for row in _MOVING:
                rows[row] -= back

        self._directions.add(take_back)
        take_back(self.images)
        # What is left of the step keeps the round-off of the whole.
        self._magnify(np.eye(len(_MOVING)) / max(abs(1 - fraction), 1 / _MOST_GROWTH))

    def retarget(self, problem: Problem, pacing: Pacing) -> None:
        old, self._problem = self.sampler, problem
        self.sampler = BlockSampler(problem, old.features, old.diagonal, pacing)

    def follow_path(self) -> None:
        """Take x as a solution, and the steps between the last solutions as the directions."""
        path = np.vstack([self.x, self._solutions])
        self.directions[_X + 1 :] = self.images[_X + 1 :] = 0.0
        self.directions[_LAST_STEP:][: len(path) - 1] = path[:-1] - path[1:]
        self._refresh(_MOVING)
        self._solutions = path[:2]

    def state(self, shown: Callable[[Vector], _Shown]) -> dict[str, Vector | _Shown]:
        """With each table of kept coordinates in the form that `shown` gives it."""
        path = {"solutions": shown(self._solutions)} if len(self._solutions) else {}
        return {
            **path,
            "directions": shown(self.directions),
            "key": np.array([self._key], np.uint64),
            "clock": np.array([self.steps, self.curvature]),
        }

    def restore(self, state: State) -> None:
        self.directions[:] = state["directions"][:, self._kept]
        self._refresh(list(range(len(self.images))))
        self._solutions = state.get("solutions", state["directions"][:0])[:, self._kept].copy()
        self.steps, self.curvature = int(state["clock"][0]), float(state["clock"][1])
        self._key = int(state["key"][0])

    def _magnify(self, update: Vector) -> None:
        """Follow the round-off in the moving rows' images, which have been multiplied by this."""
        if self._shard is None:
            return
        self._round_off = _CREEP * update @ self._round_off @ update.T + np.eye(len(update))
        if not self._round_off.trace() < _MOST_GROWTH**2:
            self._refresh(_MOVING)

    def _refresh(self, rows: list[int]) -> None:
        """Recompute images, whose round-off the steps may have magnified.

        Directions that are all but parallel get huge coefficients that cancel. Left alone, the
        margins would part from x, and the loss with them.
        """
        if self._shard is not None:
            for row in rows:
                self.images[row] = self._shard.image(self.directions[row], self.sampler.features)
        self._round_off = np.eye(len(_MOVING))

    def _retention(self, horizons: float) -> float:
        memory = horizons * self.sampler.pacing.horizon
        return memory / (memory + 1)


def _work_in(rows: Vector, both: Vector, places: Indices | None, retentions: list[float]) -> None:
    """Take in a block's two weighted gradients, which are zero outside `places`, if given."""
    newton, unbiased = both
    if places is None:
        rows[_BLOCK], unbiased = newton, np.ascontiguousarray(unbiased)
    else:
        rows[_BLOCK] = 0.0
        rows[_BLOCK][places] = newton
    for total, retention in zip(rows[_FIRST_SUM:], retentions, strict=False):
        total *= retention
        if places is None:
            total += unbiased
        else:
            np.add.at(total, places, unbiased)


def _follow_last_step(rows: Vector, retention: float) -> None:
    x, move, recent = rows[:_BLOCK]
    x += move
    recent *= retention
    recent += move
