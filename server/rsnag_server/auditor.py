"""Audits: mend replicas that have drifted, and decide whether the run has converged.

A method's own estimate of ‖∇f‖² is stale and noisy, so it only decides when to look. The verdict
rests on a fresh sketch of the gradient at the iterate that would be handed in.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from rsnag_common import audit, rng
from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError
from rsnag_common.methods.base import Leader, weighted_sum
from rsnag_server.cluster import Cluster
from rsnag_server.meter import MONITORING, RECOVERY
from rsnag_server.survey import Study, sized

log = logging.getLogger("rsnag")

_SKETCH_MARGIN = 2.0
"""Covers the error of the gradient's sketch: 96 values halve a squared norm once in 10⁵ draws."""
_DRIFT_ROUNDS = 500, 5000
"""The range of rounds between routine audits: two sweeps, so that they cost little beside them."""
_MAX_MENDS = 3


@dataclass
class Schedule:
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
        self, cluster: Cluster, study: Study, rank: int, tol: float, schedule: Schedule
    ) -> None:
        self.schedule = schedule
        self._cluster = cluster
        self._study = study
        self._tol = tol
        self._interval = int(np.clip(2 * study.problem.dimension / rank, *_DRIFT_ROUNDS))
        self._recoveries = 0
        self._farthest = self._nearest = math.nan

    @property
    def headway(self) -> float:
        """The share of the way to the tolerance that the run has come, on a log scale."""
        if not 1 < self._farthest < math.inf:
            return 0.0
        return 1 - math.log(max(self._nearest, 1.0)) / math.log(self._farthest)

    def is_due(self, rounds: int, norm2: float | None, loss: float, first_loss: float) -> bool:
        schedule = self.schedule
        if rounds - schedule.last >= max(self._interval, schedule.last // 10):
            return True
        if self._cluster.recoveries != self._recoveries:
            return True
        if not self._study.problem.mu and schedule.first_norm2 is None:
            return True
        if norm2 is None:
            return False
        distance = self._promise(norm2) / (self._allowance(0.0, loss, first_loss) or 1e-300)
        if not distance <= self._farthest:
            self._farthest = self._nearest = distance
        self._nearest = min(self._nearest, distance * schedule.correction)
        return distance * schedule.correction <= 1 and rounds > 1.01 * schedule.last

    def has_converged(
        self, seen: Inspection, rounds: int, norm2: float | None, first_loss: float
    ) -> bool:
        """Judge an inspection, and schedule the next."""
        schedule = self.schedule
        if schedule.first_norm2 is None and not self._study.problem.mu and seen.excess < math.inf:
            schedule.first_norm2 = seen.excess
        if norm2 and math.isfinite(seen.excess):
            schedule.correction = min(seen.excess / self._promise(norm2), 1e3)
        schedule.last = rounds
        return seen.excess <= self._allowance(seen.excess, seen.loss, first_loss)

    def inspect(self, leader: Leader, seed: int, want_gradient: bool = True) -> Inspection:
        """Evaluate the iterate afresh, after mending any replica that has drifted."""
        problem, seed = leader.problem, rng.word(seed, 0xA0D17 << 32)

        def read(site: int, findings: m.Findings) -> m.Findings:
            sized(np.array([findings.loss, findings.score or 0.0]), 2)
            if want_gradient:
                sized(findings.gradient, audit.summary_size(problem.dimension, problem.free))
            if want_gradient and problem.free:
                sized(findings.intercept_curvature, problem.free)
            return findings

        request = m.Audit(seed, want_gradient)
        for _ in range(_MAX_MENDS):
            self._recoveries = self._cluster.recoveries
            found: list[m.Findings] = self._cluster.exchange(MONITORING, request, m.Findings, read)
            if not (drifted := self._mend(leader, found, seed)):
                break
        else:
            raise RunError(
                f"The replica of {drifted} drifts as soon as it is mended. Check that site's "
                "memory, and that it runs the coordinator's release of rsnag."
            )
        loss = float(np.dot(leader.shares, [f.loss for f in found])) + problem.penalty(leader.x)
        scores = [f.score for f in found if f.score is not None]
        score = float(np.dot(leader.shares, scores)) if len(scores) == len(found) else None
        excess = self._excess(leader, found, seed) if want_gradient else math.inf
        return Inspection(loss, score, excess)

    def _mend(self, leader: Leader, found: list[m.Findings], seed: int) -> str:
        """Send a snapshot to each replica that has drifted, and return their names."""
        mends: list[m.Down | None] = []
        names = []
        for seat, findings in zip(self._cluster.roster.seats, found, strict=True):
            state = leader.site_state(seat.index)
            mends.append(None)
            if audit.has_drifted(findings.digest, state, seed):
                log.warning("The replica of %s had drifted, and is resynchronised.", seat.name)
                mends[-1] = m.Snapshot(state)
                names.append(seat.name)
        if names:
            self._cluster.exchange(RECOVERY, mends, m.Done)
        return ", ".join(names)

    def _excess(self, leader: Leader, found: list[m.Findings], seed: int) -> float:
        problem, units = leader.problem, self._study.units

        def pooled(vectors: list[Vector | None]) -> Vector:
            return weighted_sum(leader.shares, [v for v in vectors if v is not None])

        summary = pooled([f.gradient for f in found])
        summary += audit.summarise(problem.penalty_gradient(leader.x), problem.free, seed)
        if not problem.mu:
            return float(summary @ summary)
        weights, intercept = np.split(summary, [len(summary) - problem.free])
        norm, gap = math.sqrt(_SKETCH_MARGIN * weights @ weights), 0.0
        if problem.free:
            # f is not μ-strongly convex in the intercept b, but min over b of f is. Moving b to its
            # optimum gains about g_b²/2h_b, and adds about g_b times a row to the other gradient.
            bends = np.maximum(pooled([f.intercept_curvature for f in found]), 1e-300)
            gap = float((intercept**2 / bends).sum())
            norm += units.row_norm / units.intercept_height * float(np.linalg.norm(intercept))
        return gap + norm * norm / (2 * problem.mu)

    def _promise(self, norm2: float) -> float:
        mu = self._study.problem.mu
        return _SKETCH_MARGIN * norm2 / (2 * mu) if mu else norm2

    def _allowance(self, excess: float, loss: float, first_loss: float) -> float:
        if not self._study.problem.mu:
            return self._tol**2 * (self.schedule.first_norm2 or 0.0)
        # A relative gap means nothing where f* = 0, so f* counts as at least f(x₀)'s round-off.
        return self._tol * max(abs(loss) - excess, 2e-16 * abs(first_loss))
