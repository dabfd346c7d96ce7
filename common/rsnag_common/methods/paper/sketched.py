"""The round that the paper's methods share: Pᵀ∇f_i(y) up, and its average down."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rsnag_common.arrays import State, Vector, from_state, to_state
from rsnag_common.coding import floats
from rsnag_common.coding.precision import Precision, like_floats
from rsnag_common.errors import RunError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods.base import (
    CoordinatorHalf,
    Fallback,
    Parts,
    StepResult,
    WorkerHalf,
    first_iterate,
    weighted_sum,
)
from rsnag_common.methods.paper.rules import Constants, Rule
from rsnag_common.problem.oracle import Oracle, View
from rsnag_common.problem.task import Plan, Problem, Site, Task
from rsnag_common.sketches import SKETCHES
from rsnag_common.sketches.base import Sketch
from rsnag_common.sketches.identity import Identity

MakeRule = Callable[[Vector, Constants], Rule]

_REFRESH_ROUNDS = 4096
"""How often a site recomputes its cached margins, against the build-up of round-off."""
_BACK_OFF = 3.0
_PATIENCE = 30
"""For how many sweeps of the coordinates a high loss is put down to chance."""


@dataclass
class _Trend:
    norm2_sum: float = 0.0
    """Of ‖Pᵀ∇f‖² over past rounds, each weighing less than the next."""
    norm2_weight: float = 0.0
    first_loss: float = math.inf
    best_loss: float = math.inf
    rounds_high: int = 0
    """For how long the loss has stood well above its best."""


def sketch_kind(plan: Plan) -> type[Sketch]:
    return SKETCHES[plan.sketch] if plan.sketch else Identity


def constants_for(problem: Problem, plan: Plan) -> Constants:
    moments = sketch_kind(plan).moments(problem.dimension, plan.rank, problem.r_eff, problem.delta)
    return Constants(problem.smoothness, problem.mu, *moments)


class SketchedCoordinator(CoordinatorHalf):
    make_rule: ClassVar[MakeRule]

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        self._constants = constants_for(task.problem, task.plan)
        self._kind = sketch_kind(task.plan)
        self._rule = type(self).make_rule(first_iterate(task), self._constants)
        self._draw(0)
        self._pending = Payload()
        self._average = np.zeros(0)
        self._decay = 1 - self.plan.rank / self.problem.dimension  # a window of one sweep
        self._trend = _Trend()

    @property
    def x(self) -> Vector:
        return self._rule.x

    def instructions(self, seed: int) -> Sequence[Instruction]:
        return [Instruction(self._pending)] * len(self.shares)

    def decode(self, site: int, answer: Payload) -> Vector:
        return floats.unpack(answer, self.plan.rank, self.plan.bits)

    def precisions(self) -> Sequence[Precision]:
        return [like_floats("sketch", self.plan.bits, self.plan.rank)]

    def advance(self, seed: int) -> None:
        if self._pending.count:
            self._rule.step(self._sketch.expand(self._average))
            self._pending = Payload()
        self._draw(seed)

    def update(self, answers: Sequence[Vector], loss: float | None) -> StepResult:
        average = weighted_sum(self.shares, answers)
        average += self._sketch.project(self.problem.penalty.gradient(self._rule.y))
        try:
            self._queue(average)
        except floats.Overflow:
            return self.overflow()
        # E‖Pᵀ∇f‖² = ‖∇f‖², so a running mean gives the norm for free.
        trend = self._trend
        trend.norm2_sum = self._decay * trend.norm2_sum + float(average.dot(average))
        trend.norm2_weight = self._decay * trend.norm2_weight + 1
        trend.rounds_high += 1
        if loss is not None and not self.problem.is_linear and self._has_risen(loss):
            return self._back_off()
        return StepResult(trend.norm2_sum / trend.norm2_weight)

    def overflow(self) -> StepResult:
        if self.problem.is_linear:
            raise RunError(
                f"The run diverged: {self.plan.method} reached a loss that is not finite. "
                "Rescale the data (--standardize), or use --bits 64."
            )
        return self._back_off()

    def constants(self) -> dict[str, float]:
        return {
            "L": self.problem.smoothness,
            "mu": self.problem.mu,
            "r_eff": self.problem.r_eff,
            "delta_diag": self.problem.delta,
            "omega": self._constants.omega,
            "ell": self._constants.ell,
        }

    def site_state(self, site: int) -> State:
        return _replica(self._rule, self.problem, self._seed)

    def state(self) -> State:
        return self.site_state(0) | {
            "average": self._average[: self._pending.count],
            **to_state("trend", self._trend),
        }

    def restore(self, state: State) -> None:
        self._rule.restore(state, np.copy)
        self._draw(int(state["seed"][0]))
        self._queue(state["average"])
        self._trend = from_state("trend", _Trend, state)

    def _draw(self, seed: int) -> None:
        self._seed = seed
        self._sketch = self._kind(self.problem.dimension, self.plan.rank, seed)

    def _queue(self, average: Vector) -> None:
        """Keep the average as the sites will see it, so that the replicas agree."""
        bits = self.plan.bits
        self._pending = floats.pack(average, bits)
        self._average = average if bits == 64 else floats.unpack(self._pending, len(average), bits)

    def _has_risen(self, loss: float) -> bool:
        """Whether the loss has soared, or stayed high for longer than momentum's ripples last."""
        trend = self._trend
        if trend.first_loss == math.inf:
            trend.first_loss = loss
        first = trend.first_loss
        trend.best_loss = best = min(trend.best_loss, loss)
        ripple = max(abs(best), (first - best) / 4)
        if loss <= min(best + ripple, first + 1e-6 * abs(first)):
            trend.rounds_high = 0
        lasting = trend.rounds_high > _PATIENCE * self._constants.omega
        return lasting or loss - best > 100 * max(ripple, abs(first)) > 0

    def _back_off(self) -> StepResult:
        old = self.problem
        problem = replace(
            old,
            smoothness=_BACK_OFF * old.smoothness,
            trace=_BACK_OFF * old.trace,
            max_diagonal=_BACK_OFF * old.max_diagonal,
        )
        reason = f"the loss rose, so L was raised to {problem.smoothness:.3g}"
        return StepResult(fallback=Fallback(problem, self.plan, reason))


class SketchedWorker(WorkerHalf):
    make_rule: ClassVar[MakeRule]

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        self._kind = sketch_kind(task.plan)
        start = oracle.lift(first_iterate(task))
        self._rule = type(self).make_rule(start, constants_for(task.problem, task.plan))
        self._seed = self._steps = 0
        self._view: View | None = None

    @property
    def point(self) -> Vector:
        return self._rule.x

    def advance(self, instruction: Instruction) -> None:
        if not instruction.payload.count:
            return
        view = self._view or self.oracle.view(self._kind, self.plan.rank, self._seed)
        self._rule.step(
            view.lift(floats.unpack(instruction.payload, self.plan.rank, self.plan.bits))
        )
        self._steps += 1
        if self._steps % _REFRESH_ROUNDS == 0:
            self.restore(self.state())

    def answer(self, seed: int) -> Payload:
        return floats.pack(self.summands(seed)[0], self.plan.bits)

    def summands(self, seed: int) -> Sequence[Vector]:
        self._seed = seed
        self._view = self.oracle.view(self._kind, self.plan.rank, seed)
        return (self._view.project(self._rule.y),)

    def state(self) -> State:
        return _replica(self._rule, self.problem, self._seed)

    def restore(self, state: State) -> None:
        self._rule.restore(state, self.oracle.lift)
        self._seed, self._view = int(state["seed"][0]), None


def _replica(rule: Rule, problem: Problem, seed: int) -> State:
    return rule.state(problem.dimension) | {"seed": np.array([seed], dtype=np.uint64)}
