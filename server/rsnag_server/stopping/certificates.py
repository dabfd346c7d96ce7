"""Choosing the one certificate for a problem and its method. The smooth ones are in `smooth`."""

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import StepResult
from rsnag_common.problem.task import Task
from rsnag_server.stopping.audits import Inspection
from rsnag_server.stopping.certificate import Certificate, Finding
from rsnag_server.stopping.curvature import Gap
from rsnag_server.stopping.smooth import NewtonDecrement, PartlyPenalised, StrongConvexity


def choose(task: Task) -> type[Certificate]:
    method, problem = METHODS[task.plan.method], task.problem
    if method.runs_its_budget:
        return NoCertificate
    if method.proves_its_gap:
        return DualityGap
    if not problem.mu:
        return NewtonDecrement
    return PartlyPenalised if problem.unpenalised else StrongConvexity


class NoCertificate(Certificate):
    """The method runs its budget, and nothing is claimed about the optimum."""

    _uses_curvature = False

    def at_end(self, reason: str) -> Finding:
        return Finding(reason, self.inspect())

    def _look(self, result: StepResult, loss: float) -> None:
        return None


class DualityGap(Certificate):
    """The method keeps its own bound. That cannot show separation by unpenalised columns."""

    @property
    def _uses_curvature(self) -> bool:
        return self._may_escalate or self._can_escape

    @property
    def _can_escape(self) -> bool:
        return bool(self._problem.unpenalised) and self._state.setup.can_separate

    def at_end(self, reason: str) -> Finding:
        gap, seen = Gap(self._state.half.gap_bound()), self.inspect()
        if reason == "max_rounds":
            return self._conclude(reason, seen, gap)
        if escape := self._escape(seen):
            return escape
        is_open = gap.value > self._allowance(gap, seen.loss, self._last_tolerance(reason))
        # A duality gap is of first order in the gradient, whose round-off may be all of it.
        if is_open and self._may_escalate and (measured := self._check.on_support()):
            gap = measured if measured.value < gap.value else gap
        return self._conclude(reason, seen, gap)

    def _look(self, result: StepResult, loss: float) -> Finding | None:
        gap = Gap(self._state.half.gap_bound())
        if self._is_near(gap.value / self._allowance(gap, loss, self._tol)):
            seen = self.inspect()
            return self._escape(seen) or Finding("tolerance", seen, gap.value)
        if self._is_routine():
            self.inspect()
        return None

    def _escape(self, seen: Inspection) -> Finding | None:
        gap = self._check.of_unpenalised() if self._can_escape else None
        return None if gap is None else self._separation(seen, gap)
