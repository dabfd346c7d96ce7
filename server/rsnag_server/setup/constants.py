"""The problem's constants: μ, and the norm, trace and largest diagonal entry of 𝕃."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import Absolute, Digits, Precision
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_PARAMETERS, ROWS_PER_PARAMETER
from rsnag_common.problem.lanczos import operator_norm
from rsnag_common.problem.task import Problem, Site
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.meter import SETUP
from rsnag_server.options import ModelOptions

_WIDEST_RANGE = 2.0**20
"""Of curvatures above the penalty's, for which one common step is cheaper than digits."""


def shape(
    dimension: int, outputs: int, intercepts: int, loss: str, unpenalised: tuple[int, ...] = ()
) -> Problem:
    """A problem with no penalty, and no constants yet."""
    if dimension > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {dimension:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Use fewer features or classes."
        )
    return Problem(dimension, outputs, intercepts, 0.0, 0, 0, 0, 0, loss, unpenalised=unpenalised)


def penalised(problem: Problem, model: ModelOptions, weight: float) -> Problem:
    """The problem with this penalty in place of its own, for rows of this total weight."""
    strength = model.strength(weight, default_C=1.0 if problem.is_linear else np.inf)
    l1, l2 = model.l1_ratio * strength, (1 - model.l1_ratio) * strength
    name = model.penalty or ("elastic-net" if l1 else "")
    changed = replace(problem, l2=l2, l1=l1, penalty_name=name)
    old, new = problem.penalty, changed.penalty
    covered = problem.dimension - len(new.unpenalised)
    return replace(
        changed,
        mu=problem.mu - old.convexity + new.convexity,
        smoothness=max(problem.smoothness - old.curvature, 0.0) + new.curvature,
        trace=max(problem.trace - covered * old.curvature, 0.0) + covered * new.curvature,
        max_diagonal=max(problem.max_diagonal - old.curvature, 0.0) + new.curvature,
    )


def bound(
    cluster: Cluster,
    define: m.Define,
    problem: Problem,
    rows: list[int],
    shares: list[float],
    weight: float,
) -> tuple[Problem, tuple[Site, ...]]:
    """Add the means of the sites' constants: the trace exactly, and the others from above."""
    if cluster.masks is not None:
        define, problem = replace(define, total_weight=weight), replace(problem, is_masked=True)
    pooled, each = cluster.ask(SETUP, define, m.Curvature, shares)
    named = zip((seat.name for seat in cluster.roster.seats), each, strict=True)
    for name, found in [*named, ("Some site", pooled)]:
        if not all(0 <= c < 1e150 for c in (found.norm, found.trace, found.max_diagonal, found.mu)):
            raise InputError(
                f"{name} holds values too large to compute with. Rescale its features."
            )
    if problem.is_masked:  # for the planner, as if the sites were alike
        held = min(pooled.held, problem.dimension)
        each = [replace(pooled, held=held, nonzeros=round(w * pooled.nonzeros)) for w in shares]
    norm, trace, largest, mu = pooled.norm, pooled.trace, pooled.max_diagonal, pooled.mu
    floor = 0.0 if norm + problem.smoothness else 1.0  # f is constant, and any positive L will do
    problem = replace(
        problem,
        mu=problem.mu + mu,
        smoothness=problem.smoothness + norm + floor,
        trace=problem.trace + trace + floor,
        max_diagonal=problem.max_diagonal + largest + floor,
    )
    needs_hiding = not (problem.is_masked or cluster.roster.is_dealt)
    sites = []
    for count, share, own, seat in zip(rows, shares, each, cluster.roster.seats, strict=True):
        has_rows = share > 0 and (problem.is_linear or count > 1)  # an objective need not say
        most = count // ROWS_PER_PARAMETER if own.largest_hessian is None else own.largest_hessian
        limit = most if needs_hiding and has_rows else None
        sites.append(Site(count, share, own.held, own.nonzeros, seat.revision, limit))
    return problem, tuple(sites)


def exact(cluster: Cluster, problem: Problem, sites: Sequence[Site]) -> Problem:
    """L by Lanczos across the sites, and the largest entry of the pooled diagonal."""
    shares = [site.share for site in sites]

    def pooled(vector: Vector | None) -> Vector:
        def check(product: m.Product) -> None:
            sized(product.vector, problem.dimension)

        product: m.Product = cluster.ask(SETUP, m.Multiply(vector), m.Product, shares, check).pooled
        factor = np.ones(problem.dimension) if vector is None else vector
        return product.vector + problem.penalty.bound(factor)

    norm = operator_norm(pooled, problem.dimension, tolerance=1e-8)
    if not norm:
        return problem
    return replace(problem, smoothness=norm, max_diagonal=float(pooled(None).max()))


def rough_diagonal(cluster: Cluster, problem: Problem) -> Vector:
    """Under masks: diag 𝕃 without the penalty, to within about a factor of two once the penalty is
    added. It is zero just where every site's is."""
    precision: Precision = Digits("diagonal", 2, is_short=False)
    if problem.max_diagonal < _WIDEST_RANGE * (floor := problem.penalty.curvature):
        precision = Absolute("diagonal", floor, reach=problem.max_diagonal, rounds_up=True)
    (total,), _ = cluster.add_up(SETUP, m.Multiply(), m.Product, [precision])
    return sized(total.values, problem.dimension)
