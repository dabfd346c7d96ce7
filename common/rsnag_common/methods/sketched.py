"""The round that the paper's methods share: Pᵀ∇f_i(y) up, and its average down."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from rsnag_common import codecs
from rsnag_common.arrays import State, Vector
from rsnag_common.errors import RunError
from rsnag_common.messages import Payload
from rsnag_common.methods.base import (
    Follower,
    Handover,
    Leader,
    Parts,
    Verdict,
    first_iterate,
    weighted_sum,
)
from rsnag_common.methods.rules import Constants, Rule
from rsnag_common.oracle import Oracle, View
from rsnag_common.problem import Plan, Problem, Site, Task
from rsnag_common.sketches import SKETCHES
from rsnag_common.sketches.base import Sketch
from rsnag_common.sketches.identity import Identity

MakeRule = Callable[[Vector, Constants], Rule]

_REFRESH_ROUNDS = 4096
"""How often a site recomputes its cached margins, against the build-up of round-off."""
_BACK_OFF = 3.0
_PATIENCE = 30
"""For how many sweeps of the coordinates a high loss is put down to chance."""


def sketch_kind(plan: Plan) -> type[Sketch]:
    return SKETCHES[plan.sketch] if plan.sketch else Identity


def constants_for(problem: Problem, plan: Plan) -> Constants:
    moments = sketch_kind(plan).moments(problem.dimension, plan.rank, problem.r_eff, problem.delta)
    return Constants(problem.smoothness, problem.mu, *moments)


class SketchedLeader(Leader):
    make_rule: ClassVar[MakeRule]

    def __init__(self, task: Task, sites: Sequence[Site], introductions: Sequence[Parts]) -> None:
        super().__init__(task, sites, introductions)
        self._constants = constants_for(task.problem, task.plan)
        self._kind = sketch_kind(task.plan)
        self._rule = type(self).make_rule(first_iterate(task), self._constants)
        self._draw(0)
        self._pending = Payload()
        self._average = np.zeros(0)
        self._decay = 1 - self.plan.rank / self.problem.dimension  # a window of one sweep
        self._energy = self._mass = self._high_for = 0.0
        self._first_loss = self._best_loss = math.inf

    @property
    def x(self) -> Vector:
        return self._rule.x

    def orders(self, seed: int) -> Sequence[Payload]:
        return [self._pending] * len(self.shares)

    def read(self, site: int, answer: Payload) -> Vector:
        return codecs.unpack(answer, self.plan.rank, self.plan.bits)

    def follow(self, seed: int) -> None:
        if self._pending.count:
            self._rule.step(self._sketch.expand(self._average))
            self._pending = Payload()
        self._draw(seed)

    def digest(self, readings: Sequence[Vector], loss: float | None) -> Verdict:
        average = weighted_sum(self.shares, readings)
        average += self._sketch.project(self.problem.penalty_gradient(self._rule.y))
        try:
            self._queue(average)
        except codecs.Overflow:
            return self.overflow()
        # E‖Pᵀ∇f‖² = ‖∇f‖², so a running mean gives the norm for free.
        self._energy = self._decay * self._energy + float(average.dot(average))
        self._mass = self._decay * self._mass + 1
        self._high_for += 1
        if loss is not None and not self.problem.loss and self._has_risen(loss):
            return self._back_off()
        return Verdict(self._energy / self._mass)

    def overflow(self) -> Verdict:
        if self.problem.loss:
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
            "energy": np.array([self._energy, self._mass]),
            "watch": np.array([self._first_loss, self._best_loss, self._high_for]),
        }

    def restore(self, state: State) -> None:
        self._rule.restore(state, np.copy)
        self._draw(int(state["seed"][0]))
        self._queue(state["average"])
        self._energy, self._mass = state["energy"].tolist()
        self._first_loss, self._best_loss, self._high_for = state["watch"].tolist()

    def _draw(self, seed: int) -> None:
        self._seed = seed
        self._sketch = self._kind(self.problem.dimension, self.plan.rank, seed)

    def _queue(self, average: Vector) -> None:
        """Keep the average as the sites will see it, so that the replicas agree."""
        bits = self.plan.bits
        self._pending = codecs.pack(average, bits)
        self._average = average if bits == 64 else codecs.unpack(self._pending, len(average), bits)

    def _has_risen(self, loss: float) -> bool:
        """Whether the loss has soared, or stayed high for longer than momentum's ripples last."""
        if self._first_loss == math.inf:
            self._first_loss = loss
        first = self._first_loss
        self._best_loss = best = min(self._best_loss, loss)
        ripple = max(abs(best), (first - best) / 4)
        if loss <= min(best + ripple, first + 1e-6 * abs(first)):
            self._high_for = 0
        lasting = self._high_for > _PATIENCE * self._constants.omega
        return lasting or loss - best > 100 * max(ripple, abs(first)) > 0

    def _back_off(self) -> Verdict:
        old = self.problem
        problem = replace(
            old,
            smoothness=_BACK_OFF * old.smoothness,
            trace=_BACK_OFF * old.trace,
            max_diagonal=_BACK_OFF * old.max_diagonal,
        )
        reason = f"the loss rose, so L was raised to {problem.smoothness:.3g}"
        return Verdict(handover=Handover(problem, self.plan, reason))


class SketchedFollower(Follower):
    make_rule: ClassVar[MakeRule]

    def __init__(self, task: Task, oracle: Oracle, briefing: Parts) -> None:
        super().__init__(task, oracle, briefing)
        self._kind = sketch_kind(task.plan)
        start = oracle.lift(first_iterate(task))
        self._rule = type(self).make_rule(start, constants_for(task.problem, task.plan))
        self._seed = self._steps = 0
        self._view: View | None = None

    @property
    def point(self) -> Vector:
        return self._rule.x

    def follow(self, order: Payload) -> None:
        if not order.count:
            return
        view = self._view or self.oracle.view(self._kind, self.plan.rank, self._seed)
        self._rule.step(view.lift(codecs.unpack(order, self.plan.rank, self.plan.bits)))
        self._steps += 1
        if self._steps % _REFRESH_ROUNDS == 0:
            self.restore(self.state())

    def answer(self, seed: int) -> Payload:
        self._seed = seed
        self._view = self.oracle.view(self._kind, self.plan.rank, seed)
        return codecs.pack(self._view.project(self._rule.y), self.plan.bits)

    def state(self) -> State:
        return _replica(self._rule, self.problem, self._seed)

    def restore(self, state: State) -> None:
        self._rule.restore(state, self.oracle.lift)
        self._seed, self._view = int(state["seed"][0]), None


def _replica(rule: Rule, problem: Problem, seed: int) -> State:
    return rule.state(problem.dimension) | {"seed": np.array([seed], dtype=np.uint64)}
