"""The stopping rule: when to look at the iterate, and what that look allows a run to claim.

`converged` needs a proof that f − f* is within the tolerance. It comes from the method itself, from
an audit if the penalty makes f strongly convex, or else from the curvature at the iterate.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import StepResult
from rsnag_common.problem.second_order import PooledModel
from rsnag_common.text import listing
from rsnag_server.membership.cluster import Cluster
from rsnag_server.setup.terms import terms
from rsnag_server.stopping.audits import SKETCH_MARGIN, Inspection, inspect
from rsnag_server.stopping.curvature import CurvatureCheck, Gap
from rsnag_server.stopping.progress import Pace, ProgressWatch

if TYPE_CHECKING:
    from rsnag_server.state import RunState

_DRIFT_ROUNDS = 500, 5000
"""The range of rounds between routine audits: two sweeps, so that they cost little beside them."""
_FINEST = 1e-12
"""A run that can go no further has converged if it is this close, whatever its tolerance."""
_EXHAUSTED = 1e-12
"""The share of the first loss below which a receding gap is not worth following."""


@dataclass
class AuditState:
    """When the next audit is due. It is part of the checkpoint."""

    last: int = 0
    """The rounds that had been played at the last audit."""
    correction: float = 1.0
    """The last audit's result over what the method's estimate had promised."""
    first_norm2: float | None = None
    """‖∇f‖² at the start, of which a run with μ = 0 must come within the tolerance."""
    doubted_at: int = 0
    """The round at which the curvature last belied a small gradient, or 0."""
    doubted_gap: float = math.inf


@dataclass(frozen=True)
class Finding:
    """Why the run cannot simply go on."""

    reason: str
    """tolerance, separation, round_off, no_progress or max_rounds; or doubt, which ends nothing."""
    seen: Inspection
    gap: float = math.inf
    warning: str = ""


class StoppingRule:
    def __init__(self, cluster: Cluster, state: "RunState", tol: float) -> None:
        self._cluster = cluster
        self._state = state
        self._tol = tol
        self._recoveries = cluster.recoveries
        self._farthest = self._nearest = math.nan
        problem, plan = state.task.problem, state.task.plan
        self._problem, self._method = problem, METHODS[plan.method]
        sweep = problem.dimension / plan.rank
        self._interval = int(np.clip(2 * sweep, *_DRIFT_ROUNDS))
        self._watch = None
        if tol and not self._method.runs_its_budget and (plan.bits < 32 or self._method.can_crawl):
            self._watch = ProgressWatch(int(max(100 if plan.bits < 32 else 500, 8 * sweep)), tol)

    @property
    def headway(self) -> float:
        """The share of the way to the tolerance that the run has come, on a log scale."""
        if not 1 < self._farthest < math.inf:
            return 0.0
        return 1 - math.log(max(self._nearest, 1.0)) / math.log(self._farthest)

    def inspect(self, want_gradient: bool = True) -> Inspection:
        state = self._state
        units, seed = state.setup.units, state.position.seed
        seen = inspect(self._cluster, state.half, units, seed, want_gradient)
        self._recoveries, state.audits.last = self._cluster.recoveries, state.position.rounds
        return seen

    def stall(self, result: StepResult) -> str:
        """Why the method cannot go on after this round, if it cannot."""
        if result.stalled:
            return "round_off"
        if self._watch is None:
            return ""
        pace = self._watch.note(result.gradient_norm2, self._state.position.best_loss)
        return {Pace.FINE: "", Pace.FLAT: "round_off", Pace.CRAWLING: "no_progress"}[pace]

    def after_round(self, result: StepResult) -> Finding | None:
        """Look at the iterate if that seems worth its traffic."""
        state, loss = self._state, self._state.history[-1].loss
        if self._cluster.recoveries != self._recoveries:
            # Only the replicas are checked, or a fault would move the round at which the run ends.
            inspect(self._cluster, state.half, state.setup.units, state.position.seed, False)
            self._recoveries = self._cluster.recoveries
        if self._method.runs_its_budget:
            return None
        if self._method.proves_its_gap:
            bound = state.half.gap_bound()
            if self._is_near(bound / self._allowance(bound, loss)):
                seen = self.inspect(want_gradient=False)
                return self._escape(seen) or Finding("tolerance", seen, bound)
            if self._is_routine():
                self.inspect(want_gradient=False)
            return None
        if result.model is not None:
            return self._by_model(result.model, loss)
        norm2, audits = result.gradient_norm2, state.audits
        promise = None if norm2 is None else self._distance(norm2, self._promise(norm2), loss)
        near = promise is not None and self._is_near(promise * audits.correction)
        is_first = not self._problem.mu and audits.first_norm2 is None
        rested = state.position.rounds > max(1.01 * audits.last, 1.5 * audits.doubted_at)
        if not (is_first or self._is_routine() or (near and rested)):
            return None
        seen = self.inspect()
        if is_first and seen.norm2 < math.inf:
            audits.first_norm2 = seen.norm2
            if self._problem.is_linear and state.task.start is not None:  # its gradient may be tiny
                usual = seen.loss * self._problem.trace / self._problem.dimension
                audits.first_norm2 = max(seen.norm2, usual)
        distance = self._distance(seen.norm2, seen.bound, seen.loss)
        if promise and math.isfinite(distance):
            audits.correction = min(distance / promise, 1e3)
        if distance > 1 or state.position.rounds <= 1.5 * audits.doubted_at:
            return None
        return self._confirm(seen)

    def at_end(self, reason: str) -> Finding:
        """Judge a run that can go no further, for this reason."""
        half, is_stall = self._state.half, reason != "max_rounds"
        if self._method.runs_its_budget:
            return Finding(reason, self.inspect(want_gradient=False))
        own = half.gap_bound() if self._method.proves_its_gap else None
        seen = self.inspect(want_gradient=own is None and (self._tol > 0 or is_stall))
        tol = max(self._tol, _FINEST) if is_stall and self._tol else self._tol
        is_proof = bool(self._problem.mu) and not self._problem.unpenalised
        gap = Gap(own if own is not None else seen.bound if is_proof else math.inf)
        near = self._distance(seen.norm2, seen.bound, seen.loss) <= 1
        worth_a_check = is_stall or near or self._state.audits.doubted_at
        if own is None and worth_a_check and gap.value > self._allowance(gap.value, seen.loss, tol):
            if (measured := self._check().measure()) is None and near:
                return self._unconfirmed(seen)
            gap = measured if measured and measured.value < gap.value else gap
        if own is not None and is_stall:
            if escape := self._escape(seen):
                return escape
            # A duality gap is of first order in the gradient, whose round-off may be all of it.
            if own > self._allowance(own, seen.loss, tol):
                measured = self._check().on_support()
                gap = measured if measured and measured.value < own else gap
        finding = self._judge(seen, gap, tol, is_final=True)
        return finding or Finding(reason, seen, self._capped(gap, seen))

    def _by_model(self, model: PooledModel, loss: float) -> Finding | None:
        # With no penalty, the tolerance is also one on the gradient, whose square the gap is.
        aim = self._tol if self._problem.mu else max(self._tol**2, min(self._tol, 1e-18))
        near = self._is_near(model.decrement / self._allowance(model.decrement, loss, aim))
        if not (near or (self._tol and self._is_exhausted(model.decrement))):
            if self._is_routine():
                self.inspect(want_gradient=False)
            return None
        gap = self._check().by_model(model, np.arange(self._problem.dimension))
        if not (near or gap.is_receding) or (gap.is_receding and not self._is_exhausted(gap.value)):
            return None
        return self._judge(self.inspect(want_gradient=False), gap, self._tol)

    def _confirm(self, seen: Inspection) -> Finding:
        """The gradient is small. Without strong convexity everywhere, that alone proves nothing."""
        problem, audits = self._problem, self._state.audits
        if problem.mu and not problem.unpenalised:
            return Finding("tolerance", seen, seen.bound)
        if self._is_fully_separated(seen):
            gap: Gap | None = Gap(seen.loss, is_receding=True)
        elif problem.mu:
            norm = math.sqrt(SKETCH_MARGIN * seen.norm2)
            gap = self._check().by_block(problem.penalty.unpenalised, norm, problem.trace)
        else:
            gap = self._check().measure()
        if gap is None:
            return self._unconfirmed(seen)
        if finding := self._judge(seen, gap, self._tol):
            return finding
        rounds = self._state.position.rounds
        is_stuck = rounds > 2 * self._interval and gap.value > 0.99 * audits.doubted_gap
        audits.doubted_at, audits.doubted_gap = rounds, gap.value
        return Finding("no_progress" if is_stuck else "doubt", seen, self._capped(gap, seen))

    def _judge(
        self, seen: Inspection, gap: Gap, tol: float, is_final: bool = False
    ) -> Finding | None:
        is_small = gap.value <= self._allowance(gap.value, seen.loss, tol)
        is_spent = is_small or is_final or self._is_exhausted(gap.value)
        if is_spent and (warning := self._separation(seen, gap)):
            return Finding("separation", seen, self._capped(gap, seen), warning)
        if not is_small or (gap.is_receding and not self._is_exhausted(gap.value)):
            return None
        warning = (
            "With no penalty and this many parameters, the distance to the optimum is an estimate "
            "and not a bound. A small penalty would give one."
        )
        return Finding("tolerance", seen, gap.value, warning if gap.is_estimate else "")

    def _escape(self, seen: Inspection) -> Finding | None:
        """Separation by unpenalised columns, which a method's own bound does not show."""
        if not (self._problem.unpenalised and self._state.setup.can_separate):
            return None
        gap = self._check().of_unpenalised()
        warning = "" if gap is None else self._separation(seen, gap)
        return Finding("separation", seen, gap.value, warning) if gap and warning else None

    def _unconfirmed(self, seen: Inspection) -> Finding:
        finding = self._judge(seen, Gap(math.inf), self._tol, is_final=True)
        cause = "not every site can tell its curvature"
        if not self._cluster.roster.revision:
            cause = "that needs rsnag 0.2 at every site"
        warning = (
            f"The distance to the optimum was not checked: {cause}. `converged` means only that "
            "the gradient fell to --tol times its first size, which one large feature can cause."
        )
        return finding or Finding("tolerance", seen, warning=warning)

    def _separation(self, seen: Inspection, gap: Gap) -> str:
        problem, schema = self._problem, self._state.setup.schema
        is_complete = self._is_fully_separated(seen)
        if schema is None or not (is_complete or gap.escape is not None):
            return ""
        columns = ""
        if gap.escape is not None:
            effects = self._check().effects(gap.escape)
            features = np.flatnonzero(effects > (0.2 if is_complete else 0.02) * effects.max())
            spared = {coordinate // problem.outputs for coordinate in problem.unpenalised}
            if (problem.mu or problem.l1) and not spared.issuperset(features.tolist()):
                return ""
            names = terms(schema)
            ranked = features[np.argsort(-effects[features], kind="stable")]
            columns = listing(names[feature] for feature in ranked)
        what = "every row" if is_complete else "some rows"
        return (
            f"Separation: {columns or 'the features'} can predict {what} perfectly, so the "
            "loss has no minimum. Such coefficients grow without limit, and their size means "
            "nothing. Add a penalty with --C, or drop or merge the columns."
        )

    def _is_fully_separated(self, seen: Inspection) -> bool:
        schema, problem = self._state.setup.schema, self._problem
        if schema is None or not schema.classes or problem.mu or problem.l1:
            return False
        return seen.score is not None and seen.score >= 1 - 1e-12

    def _is_exhausted(self, gap: float) -> bool:
        return self._state.setup.can_separate and gap <= _EXHAUSTED * self._first_loss

    def _is_routine(self) -> bool:
        last = self._state.audits.last
        return self._state.position.rounds - last >= max(self._interval, last // 10)

    def _is_near(self, distance: float) -> bool:
        """Whether a distance, as a multiple of the one allowed, is within it. Notes the headway."""
        if distance < math.inf and not distance <= self._farthest:
            self._farthest = self._nearest = distance
        self._nearest = min(self._nearest, distance)
        return distance <= 1

    def _promise(self, norm2: float) -> float:
        return SKETCH_MARGIN * norm2 / (2 * self._problem.mu) if self._problem.mu else math.inf

    def _distance(self, norm2: float, bound: float, loss: float) -> float:
        """What the gradient shows, as a multiple of what the tolerance allows."""
        if self._problem.mu:
            return bound / self._allowance(0.0 if bound > abs(loss) else bound, loss)
        return norm2 / (self._tol**2 * (self._state.audits.first_norm2 or 0.0) or 1e-300)

    def _allowance(self, gap: float, loss: float, tol: float | None = None) -> float:
        """The gap that the tolerance allows.

        A relative gap means nothing where f* = 0, so f* counts as at least f(x₀)'s round-off. An
        objective of a user's own may start anywhere, so its f(x₀) counts as at most 1.
        """
        tol = self._tol if tol is None else tol
        floor = 2e-16 * self._first_loss
        if not self._problem.is_linear:
            floor = max(2e-16, 0.0 if self._problem.mu else tol) * min(self._first_loss, 1.0)
        return max(tol * max(abs(loss) - gap, floor), 1e-300)

    def _capped(self, gap: Gap, seen: Inspection) -> float:
        """No linear model's loss is below zero."""
        return min(gap.value, seen.loss) if self._problem.is_linear else gap.value

    @property
    def _first_loss(self) -> float:
        return abs(self._state.history[0].loss)

    def _check(self) -> CurvatureCheck:
        return CurvatureCheck(self._cluster, self._state.setup, self._state.half)
