"""Audits: the loss, and a fresh sketch of the gradient, at the iterate that would be handed in."""

import math
from dataclasses import dataclass

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.problem import audit
from rsnag_server.membership import replicas
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.setup.scaling import Units

SKETCH_MARGIN = 2.0
"""Covers the error of the gradient's sketch: 96 values halve a squared norm once in 10⁵ draws."""


@dataclass(frozen=True)
class Inspection:
    loss: float
    score: float | None
    norm2: float = math.inf
    """‖∇f‖², as sketched."""
    bound: float = math.inf
    """On f − f*, if μ holds in every coordinate but the intercepts."""


def inspect(
    cluster: Cluster, half: CoordinatorHalf, units: Units, seed: int, want_gradient: bool
) -> Inspection:
    """Evaluate the iterate afresh, after repairing any replica that has drifted."""
    problem, seed = half.problem, rng.word(seed, 0xA0D17 << 32)

    def check(result: m.AuditResult) -> None:
        sized(np.array([result.loss, result.score or 0.0]), 2)
        if want_gradient:
            sized(result.gradient, audit.summary_size(problem.dimension, problem.intercepts))
        if want_gradient and problem.intercepts:
            sized(result.intercept_curvature, problem.intercepts)

    found = replicas.audit(cluster, half, m.Audit(seed, want_gradient), check)
    loss, score = found.loss + problem.penalty.value(half.x), found.score
    if found.gradient is None or not want_gradient:
        return Inspection(loss, score)
    pull = audit.summarise(problem.penalty.gradient(half.x), problem.intercepts, seed)
    summary = found.gradient + pull
    if not problem.mu:
        return Inspection(loss, score, float(summary @ summary))
    weights, intercept = np.split(summary, [len(summary) - problem.intercepts])
    norm, gap = math.sqrt(SKETCH_MARGIN * weights @ weights), 0.0
    if problem.intercepts and found.intercept_curvature is not None:
        # f is not μ-strongly convex in the intercept b, but min over b of f is. Moving b to its
        # optimum gains about g_b²/2h_b, and adds about g_b times a row to the other gradient.
        curvatures = np.maximum(found.intercept_curvature, 1e-300)
        gap = float((intercept**2 / curvatures).sum())
        norm += units.row_norm / units.intercept_height * float(np.linalg.norm(intercept))
    return Inspection(loss, score, float(summary @ summary), gap + norm * norm / (2 * problem.mu))
