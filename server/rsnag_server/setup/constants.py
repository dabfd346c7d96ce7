"""The problem's constants: μ, and the norm, trace and largest diagonal entry of 𝕃."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_PARAMETERS
from rsnag_common.methods.base import weighted_sum
from rsnag_common.problem.lanczos import operator_norm
from rsnag_common.problem.task import Problem, Site
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.meter import SETUP
from rsnag_server.options import ModelOptions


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
    cluster: Cluster, define: m.Define, problem: Problem, rows: list[int], shares: list[float]
) -> tuple[Problem, tuple[Site, ...]]:
    """Add the means of the sites' constants: the trace exactly, and the others from above."""
    found: list[m.Curvature] = cluster.set_up(define, m.Curvature)
    table = np.array([[c.norm, c.trace, c.max_diagonal, c.mu] for c in found])
    for seat, constants in zip(cluster.roster.seats, table, strict=True):
        if not np.all((constants >= 0) & (constants < 1e150)):
            raise InputError(
                f"{seat.name} holds values too large to compute with. Rescale its features."
            )
    norm, trace, largest, mu = weighted_sum(shares, list(table)).tolist()
    floor = 0.0 if norm + problem.smoothness else 1.0  # f is constant, and any positive L will do
    problem = replace(
        problem,
        mu=problem.mu + mu,
        smoothness=problem.smoothness + norm + floor,
        trace=problem.trace + trace + floor,
        max_diagonal=problem.max_diagonal + largest + floor,
    )
    sites = zip(rows, shares, found, cluster.roster.seats, strict=True)
    return problem, tuple(Site(n, w, c.held, c.nonzeros, seat.revision) for n, w, c, seat in sites)


def exact(cluster: Cluster, problem: Problem, sites: Sequence[Site]) -> Problem:
    """L by Lanczos across the sites, and the largest entry of the pooled diagonal."""
    shares = [site.share for site in sites]

    def pooled(vector: Vector | None) -> Vector:
        def read(site: int, product: m.Product) -> Vector:
            return sized(product.vector, problem.dimension)

        products = cluster.exchange(SETUP, m.Multiply(vector), m.Product, read)
        factor = np.ones(problem.dimension) if vector is None else vector
        return weighted_sum(shares, products) + problem.penalty.bound(factor)

    norm = operator_norm(pooled, problem.dimension, tolerance=1e-8)
    if not norm:
        return problem
    return replace(problem, smoothness=norm, max_diagonal=float(pooled(None).max()))
