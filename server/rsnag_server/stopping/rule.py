"""When to audit, and whether an audit shows that the run has converged.

A method's own estimate of ‖∇f‖² is stale and noisy, so it only decides when to look. The decision
rests on a fresh sketch of the gradient at the iterate that would be handed in.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.methods.base import CoordinatorHalf, weighted_sum
from rsnag_common.problem import audit
from rsnag_server.membership import replicas
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.setup.phases import ProblemSetup

_SKETCH_MARGIN = 2.0
"""Covers the error of the gradient's sketch: 96 values halve a squared norm once in 10⁵ draws."""
_DRIFT_ROUNDS = 500, 5000
"""The range of rounds between routine audits: two sweeps, so that they cost little beside them."""


@dataclass
class AuditState:
    """When the next audit is due. It is part of the checkpoint."""

    last: int = 0
    """The rounds that had been played at the last audit."""
    correction: float = 1.0
    """The last audit's result over what the method's estimate had promised."""
    first_norm2: float | None = None
    """‖∇f‖² at the start, by which a run with μ = 0 is judged."""


@dataclass(frozen=True)
class Inspection:
    loss: float
    score: float | None
    excess: float
    """With μ > 0, a bound on f − f*. Otherwise ‖∇f‖²."""


class Auditor:
    def __init__(
        self, cluster: Cluster, setup: ProblemSetup, rank: int, tol: float, audits: AuditState
    ) -> None:
        self.audits = audits
        self._cluster = cluster
        self._setup = setup
        self._tol = tol
        self._interval = int(np.clip(2 * setup.problem.dimension / rank, *_DRIFT_ROUNDS))
        self._recoveries = 0
        self._farthest = self._nearest = math.nan

    @property
    def headway(self) -> float:
        """The share of the way to the tolerance that the run has come, on a log scale."""
        if not 1 < self._farthest < math.inf:
            return 0.0
        return 1 - math.log(max(self._nearest, 1.0)) / math.log(self._farthest)

    def is_due(self, rounds: int, norm2: float | None, loss: float, first_loss: float) -> bool:
        audits = self.audits
        if rounds - audits.last >= max(self._interval, audits.last // 10):
            return True
        if self._cluster.recoveries != self._recoveries:
            return True
        if not self._setup.problem.mu and audits.first_norm2 is None:
            return True
        if norm2 is None:
            return False
        distance = self._promise(norm2) / (self._allowance(0.0, loss, first_loss) or 1e-300)
        if not distance <= self._farthest:
            self._farthest = self._nearest = distance
        self._nearest = min(self._nearest, distance * audits.correction)
        return distance * audits.correction <= 1 and rounds > 1.01 * audits.last

    def has_converged(
        self, seen: Inspection, rounds: int, norm2: float | None, first_loss: float
    ) -> bool:
        """Judge an inspection, and schedule the next."""
        audits = self.audits
        if audits.first_norm2 is None and not self._setup.problem.mu and seen.excess < math.inf:
            audits.first_norm2 = seen.excess
        if norm2 and math.isfinite(seen.excess):
            audits.correction = min(seen.excess / self._promise(norm2), 1e3)
        audits.last = rounds
        return seen.excess <= self._allowance(seen.excess, seen.loss, first_loss)

    def inspect(self, half: CoordinatorHalf, seed: int, want_gradient: bool = True) -> Inspection:
        """Evaluate the iterate afresh, after repairing any replica that has drifted."""
        problem, seed = half.problem, rng.word(seed, 0xA0D17 << 32)

        def read(site: int, result: m.AuditResult) -> m.AuditResult:
            sized(np.array([result.loss, result.score or 0.0]), 2)
            if want_gradient:
                sized(result.gradient, audit.summary_size(problem.dimension, problem.intercepts))
            if want_gradient and problem.intercepts:
                sized(result.intercept_curvature, problem.intercepts)
            return result

        found = replicas.audit(self._cluster, half, m.Audit(seed, want_gradient), read)
        self._recoveries = self._cluster.recoveries
        loss = float(np.dot(half.shares, [f.loss for f in found])) + problem.penalty.value(half.x)
        scores = [f.score for f in found if f.score is not None]
        score = float(np.dot(half.shares, scores)) if len(scores) == len(found) else None
        excess = self._excess(half, found, seed) if want_gradient else math.inf
        return Inspection(loss, score, excess)

    def _excess(self, half: CoordinatorHalf, found: list[m.AuditResult], seed: int) -> float:
        problem, units = half.problem, self._setup.units

        def pooled(vectors: list[Vector | None]) -> Vector:
            return weighted_sum(half.shares, [v for v in vectors if v is not None])

        summary = pooled([f.gradient for f in found])
        summary += audit.summarise(problem.penalty.gradient(half.x), problem.intercepts, seed)
        if not problem.mu:
            return float(summary @ summary)
        weights, intercept = np.split(summary, [len(summary) - problem.intercepts])
        norm, gap = math.sqrt(_SKETCH_MARGIN * weights @ weights), 0.0
        if problem.intercepts:
            # f is not μ-strongly convex in the intercept b, but min over b of f is. Moving b to its
            # optimum gains about g_b²/2h_b, and adds about g_b times a row to the other gradient.
            curvatures = np.maximum(pooled([f.intercept_curvature for f in found]), 1e-300)
            gap = float((intercept**2 / curvatures).sum())
            norm += units.row_norm / units.intercept_height * float(np.linalg.norm(intercept))
        return gap + norm * norm / (2 * problem.mu)

    def _promise(self, norm2: float) -> float:
        mu = self._setup.problem.mu
        return _SKETCH_MARGIN * norm2 / (2 * mu) if mu else norm2

    def _allowance(self, excess: float, loss: float, first_loss: float) -> float:
        if not self._setup.problem.mu:
            return self._tol**2 * (self.audits.first_norm2 or 0.0)
        # A relative gap means nothing where f* = 0, so f* counts as at least f(x₀)'s round-off.
        return self._tol * max(abs(loss) - excess, 2e-16 * abs(first_loss))
