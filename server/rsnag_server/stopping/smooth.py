"""Certificates for a smooth f. A small gradient decides when to look, and they differ in what
then turns it into a bound: the penalty, the curvature, or each in its own coordinates."""

import math
from abc import abstractmethod

import numpy as np

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import StepResult
from rsnag_common.notices import Notice
from rsnag_common.problem.second_order import PooledModel
from rsnag_common.problem.task import shuns_hessian
from rsnag_server.membership import releases
from rsnag_server.stopping import separation
from rsnag_server.stopping.audits import SKETCH_MARGIN, Inspection
from rsnag_server.stopping.certificate import Certificate, Finding
from rsnag_server.stopping.curvature import Gap

_NO_GAP = Gap(0.0)


class _Smooth(Certificate):
    def at_end(self, reason: str) -> Finding:
        is_stall = reason != "max_rounds"
        seen = self.inspect(want_gradient=self._tol > 0 or is_stall)
        gap, is_near = self._by_audit(seen), self._distance(seen.norm2, seen.bound, seen.loss) <= 1
        is_open = gap.value > self._allowance(gap, seen.loss, self._last_tolerance(reason))
        if (
            is_open
            and self._uses_curvature
            and (is_stall or is_near or self._state.audits.doubted_at)
        ):
            measured = self._check.measure() if self._escalates(is_stall) else self._measure(seen)
            if measured is None and is_near and (finding := self._unconfirmed(seen)):
                return finding
            gap = measured if measured and measured.value < gap.value else gap
        return self._conclude(reason, seen, gap)

    def _escalates(self, is_stall: bool) -> bool:
        """A small site's Hessian is asked for only when no first-order method is left to try."""
        is_last_chance = is_stall and METHODS[self._state.task.plan.method].successor is None
        return self._may_escalate and (is_last_chance or not self._shuns_hessian)

    @property
    def _shuns_hessian(self) -> bool:
        return shuns_hessian(self._problem, self._state.setup.sites)

    def _by_audit(self, seen: Inspection) -> Gap:
        """What an audit proves by itself."""
        return Gap(math.inf)

    @abstractmethod
    def _measure(self, seen: Inspection) -> Gap | None:
        """The gap, by this certificate's own evidence. None if some site cannot give that."""

    @abstractmethod
    def _distance(self, norm2: float, bound: float, loss: float) -> float:
        """What the gradient shows, as a multiple of what the tolerance allows."""

    def _look(self, result: StepResult, loss: float) -> Finding | None:
        if result.model is not None:
            return self._by_model(result.model, loss)
        state, problem, audits = self._state, self._problem, self._state.audits
        promise = None
        if (norm2 := result.gradient_norm2) is not None:
            bound = SKETCH_MARGIN * norm2 / (2 * problem.mu) if problem.mu else math.inf
            promise = self._distance(norm2, bound, loss)
        near = promise is not None and self._is_near(promise * audits.correction)
        is_first = not problem.mu and audits.first_norm2 is None
        rested = state.position.rounds > max(1.01 * audits.last, 1.5 * audits.doubted_at)
        if not (is_first or self._is_routine() or (near and rested)):
            return None
        seen = self.inspect(want_gradient=True)
        if is_first and seen.norm2 < math.inf:
            audits.first_norm2 = self._first_norm2(seen)
        distance = self._distance(seen.norm2, seen.bound, seen.loss)
        if promise and math.isfinite(distance):
            audits.correction = min(distance / promise, 1e3)
        if distance > 1 or state.position.rounds <= 1.5 * audits.doubted_at:
            return None
        return self._confirm(seen)

    def _first_norm2(self, seen: Inspection) -> float:
        """A good start's gradient may be tiny and a bad one's huge, so neither sets the scale."""
        problem = self._problem
        if not problem.is_linear or self._state.task.start is None:
            return seen.norm2
        loss = self._loss_at_zero(explained=seen.loss)
        usual = min(seen.loss, loss) * problem.trace / problem.dimension
        return max(min(seen.norm2, 2 * problem.trace * loss), usual)

    def _by_model(self, model: PooledModel, loss: float) -> Finding | None:
        """After a round that paid for the whole second-order model."""
        # With no penalty, the tolerance is also one on the gradient, whose square the gap is.
        aim = self._tol if self._problem.mu else max(self._tol**2, min(self._tol, 1e-18))
        hoped = Gap(model.decrement, explained=model.explained(self._state.half.x))
        near = self._is_near(hoped.value / self._allowance(hoped, loss, aim))
        if not (near or (self._tol and self._is_exhausted(hoped.value))):
            if self._is_routine():
                self.inspect()
            return None
        gap = self._check.by_model(model, np.arange(self._problem.dimension))
        if not (near or gap.is_receding) or (gap.is_receding and not self._is_exhausted(gap.value)):
            return None
        return self._judge(self.inspect(), gap, self._tol)

    def _confirm(self, seen: Inspection) -> Finding | None:
        """The gradient is small. Without strong convexity everywhere, that alone proves nothing."""
        if separation.is_complete(self._state.setup.schema, self._problem, seen):
            gap: Gap | None = Gap(seen.loss, is_receding=True)
        else:
            gap = self._measure(seen)
        if gap is None:
            return self._unconfirmed(seen)
        if finding := self._judge(seen, gap, self._tol):
            return finding
        rounds, audits = self._state.position.rounds, self._state.audits
        is_stuck = rounds > 2 * self._interval and gap.value > 0.99 * audits.doubted_gap
        audits.doubted_at, audits.doubted_gap = rounds, gap.value
        if self._shuns_hessian and not is_stuck:  # a doubt would bring on Newton's method
            return None
        return Finding("no_progress" if is_stuck else "doubt", seen, self._capped(gap, seen))

    def _unconfirmed(self, seen: Inspection) -> Finding | None:
        """The gradient is small, and there is no curvature to be had."""
        cause = "not every site can tell its curvature"
        if self._cluster.roster.revision < releases.CURVATURE_CHECKS:
            cause = f"that needs rsnag {releases.RELEASES[releases.CURVATURE_CHECKS]} at every site"
        elif self._problem.is_linear:  # it overflowed
            return None
        warning = Notice(
            "gap_unchecked",
            f"The distance to the optimum was not checked: {cause}. `converged` means only that "
            "the gradient fell to --tol times its first size, which one large feature can cause.",
        )
        return self._separation(seen, Gap(math.inf)) or Finding("tolerance", seen, warning=warning)


class _Penalised(_Smooth):
    def _distance(self, norm2: float, bound: float, loss: float) -> float:
        gap = _NO_GAP if bound > abs(loss) else Gap(bound)
        return bound / self._allowance(gap, loss, self._tol)


class StrongConvexity(_Penalised):
    """If the penalty covers every feature, f − f* ≤ ‖∇f‖²/2μ, and an audit is the proof."""

    @property
    def _uses_curvature(self) -> bool:
        return self._may_escalate

    def _by_audit(self, seen: Inspection) -> Gap:
        return Gap(seen.bound)

    _measure = _by_audit

    def _confirm(self, seen: Inspection) -> Finding:
        return Finding("tolerance", seen, seen.bound)


class PartlyPenalised(_Penalised):
    """The Newton decrement in the unpenalised coordinates, and strong convexity in the rest."""

    _uses_curvature = True

    def _measure(self, seen: Inspection) -> Gap | None:
        norm, problem = math.sqrt(SKETCH_MARGIN * seen.norm2), self._problem
        return self._check.by_block(problem.penalty.unpenalised, norm, problem.trace)


class NewtonDecrement(_Smooth):
    """With no penalty, gᵀH⁻¹g bounds the gap wherever the curvature holds along Newton's step."""

    _uses_curvature = True

    def _measure(self, seen: Inspection) -> Gap | None:
        return self._check.measure()

    def _distance(self, norm2: float, bound: float, loss: float) -> float:
        return norm2 / (self._tol**2 * (self._state.audits.first_norm2 or 0.0) or 1e-300)
