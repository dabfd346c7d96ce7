"""What every certificate of convergence shares: looking at the iterate, and judging a gap.

`converged` needs evidence that f − f* is within the tolerance. A certificate is one way to get that
evidence. It decides when to look, and asks the sites only for its `replies`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rsnag_common import messages as m
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import StepResult
from rsnag_common.notices import Notice
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.state import RunState
from rsnag_server.stopping import separation
from rsnag_server.stopping.audits import Inspection, inspect
from rsnag_server.stopping.curvature import CurvatureCheck, Gap

CURVATURE_REPLIES = frozenset({m.Factorisation, m.ProbeResult, m.Diagonal, m.Product})

_DRIFT_ROUNDS = 500, 5000
"""The range of rounds between routine audits: two sweeps, so that they cost little beside them."""
_FINEST = 1e-12
"""A run that can go no further has converged if it is this close, whatever its tolerance."""
_ROUND_OFF = 2e-16
_EXHAUSTED = 1e-12
"""The share of the loss at zero below which a receding gap is not worth following."""


@dataclass(frozen=True)
class Finding:
    """Why the run cannot simply go on."""

    reason: str
    """The report's `stop_reason`; or doubt, which ends nothing."""
    seen: Inspection
    gap: float = math.inf
    warning: str = ""


class Certificate(ABC):
    def __init__(self, cluster: Cluster, state: RunState, options: Options) -> None:
        self._cluster = cluster
        self._state = state
        self._problem = state.task.problem
        self._tol = options.stopping.tol
        self._recoveries = cluster.recoveries
        self._farthest = self._nearest = math.nan
        self._interval = int(np.clip(2 * state.sweep, *_DRIFT_ROUNDS))
        self._is_warm = state.task.start is not None or options.start_from is not None
        is_second_order = METHODS[state.task.plan.method].is_second_order
        self._may_escalate = options.solver.method == "auto" or is_second_order
        """Whether it may turn to the Hessian where its own evidence falls short. Whoever names
        a first-order method has chosen not to send that."""

    @property
    def replies(self) -> frozenset[type]:
        """The kinds of reply that it may ask for."""
        return frozenset({m.AuditResult}) | (CURVATURE_REPLIES if self._uses_curvature else set())

    @property
    def headway(self) -> float:
        """The share of the way to the tolerance that the run has come, on a log scale."""
        if not 1 < self._farthest < math.inf:
            return 0.0
        return 1 - math.log(max(self._nearest, 1.0)) / math.log(self._farthest)

    def inspect(self, want_gradient: bool = False) -> Inspection:
        state = self._state
        units, seed = state.setup.units, state.position.seed
        seen = inspect(self._cluster, state.half, units, seed, want_gradient)
        self._recoveries, state.audits.last = self._cluster.recoveries, state.position.rounds
        return seen

    def after_round(self, result: StepResult) -> Finding | None:
        """Look at the iterate if that seems worth its traffic."""
        state = self._state
        if self._cluster.recoveries != self._recoveries:
            # Only the replicas are checked, or a fault would move the round at which the run ends.
            trips = self._cluster.round_trips
            inspect(self._cluster, state.half, state.setup.units, state.position.seed, False)
            self._recoveries, self._cluster.round_trips = self._cluster.recoveries, trips
        return self._look(result, state.history[-1].loss)

    @abstractmethod
    def at_end(self, reason: str) -> Finding:
        """Judge a run that can go no further, for this reason."""

    @abstractmethod
    def _look(self, result: StepResult, loss: float) -> Finding | None: ...

    @property
    @abstractmethod
    def _uses_curvature(self) -> bool: ...

    @property
    def _check(self) -> CurvatureCheck:
        assert self.replies >= CURVATURE_REPLIES
        return CurvatureCheck(self._cluster, self._state.setup, self._state.half)

    def _last_tolerance(self, reason: str) -> float:
        return max(self._tol, _FINEST) if self._tol and reason != "max_rounds" else self._tol

    def _conclude(self, reason: str, seen: Inspection, gap: Gap) -> Finding:
        finding = self._judge(seen, gap, self._last_tolerance(reason), is_final=True)
        return finding or Finding(reason, seen, self._capped(gap, seen))

    def _judge(
        self, seen: Inspection, gap: Gap, tol: float, is_final: bool = False
    ) -> Finding | None:
        is_small = gap.value <= self._allowance(gap, seen.loss, tol)
        is_spent = is_small or is_final or self._is_exhausted(gap.value)
        if is_spent and (finding := self._separation(seen, gap)):
            return finding
        if not is_small or (gap.is_receding and not self._is_exhausted(gap.value)):
            return None
        warning = Notice(
            "gap_is_estimate",
            "With no penalty and this many parameters, the distance to the optimum is an estimate "
            "and not a bound. A small penalty would give one.",
        )
        return Finding("tolerance", seen, gap.value, warning if gap.is_estimate else "")

    def _separation(self, seen: Inspection, gap: Gap) -> Finding | None:
        effects = None if gap.escape is None else self._check.effects(gap.escape)
        warning = separation.warning(self._state.setup.schema, self._problem, seen, effects)
        return Finding("separation", seen, self._capped(gap, seen), warning) if warning else None

    def _is_exhausted(self, gap: float) -> bool:
        return self._state.setup.can_separate and gap <= _EXHAUSTED * self._loss_at_zero()

    def _is_routine(self) -> bool:
        last = self._state.audits.last
        return self._state.position.rounds - last >= max(self._interval, last // 10)

    def _is_near(self, distance: float) -> bool:
        """Whether a distance, as a multiple of the one allowed, is within it. Notes the headway."""
        if distance < math.inf and not distance <= self._farthest:
            self._farthest = self._nearest = distance
        self._nearest = min(self._nearest, distance)
        return distance <= 1

    def _allowance(self, gap: Gap, loss: float, tol: float) -> float:
        """The gap that the tolerance allows.

        A relative gap means nothing where f* = 0, so f* counts as at least f(0)'s round-off.
        """
        share = _ROUND_OFF if self._problem.is_linear or self._problem.mu else max(_ROUND_OFF, tol)
        floor = share * self._loss_at_zero(gap.explained)
        return max(tol * max(abs(loss) - gap.value, floor), 1e-300)

    def _loss_at_zero(self, explained: float = 0.0) -> float:
        """The scale of the loss. That at any other start may be larger without limit.

        So the first loss then counts only up to what is known of the scale: a classifier's is
        log(classes), a count's or an own objective's is taken to be 1, and a loss in the label's
        units has that which the model has `explained`.
        """
        first, setup = abs(self._state.history[0].loss), self._state.setup
        if setup.schema is None:
            return min(first, 1.0)
        if not self._is_warm:
            return first
        if setup.schema.classes:
            return min(first, math.log(len(setup.schema.classes)))
        return min(first, 1.0 if setup.can_separate else explained)

    def _capped(self, gap: Gap, seen: Inspection) -> float:
        """No linear model's loss is below zero."""
        return min(gap.value, seen.loss) if self._problem.is_linear else gap.value
