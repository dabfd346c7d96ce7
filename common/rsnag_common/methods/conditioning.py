"""How hard a problem is, judged from its set-up statistics, and when to rescale it."""

import math
from collections.abc import Sequence

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.losses import LOSSES
from rsnag_common.problem.task import Problem, Site

_HARD = 1e6
"""The L/μ above which a problem counts as ill-conditioned."""


def condition(problem: Problem) -> float:
    """L/μ, up to where it stops predicting anything."""
    return min(problem.smoothness / problem.mu, _HARD) if problem.mu else _HARD


def gradients(problem: Problem, tolerance: float) -> float:
    """A rule of thumb for the gradients that plain L-BFGS needs; often out by a factor of three."""
    return float(1 + 0.4 * condition(problem) ** 0.25 * math.log(2 / tolerance))


def flatness(problem: Problem, sites: Sequence[Site]) -> float:
    """How slowly an error fades from the directions that no row spans; 0 if that is no concern.

    Whole, exact gradients never enter those directions, but blocks and rounding do. There only μ
    pulls, against the mean diagonal, which for a classifier shrinks as the rows are fitted.
    """
    keeps_its_curvature = problem.is_linear and LOSSES[problem.loss].is_quadratic
    if not keeps_its_curvature or sum(site.rows for site in sites) >= problem.dimension:
        return 0.0
    return math.sqrt(problem.trace / problem.dimension / problem.mu) if problem.mu else 0.0


def is_hard(problem: Problem) -> bool:
    return problem.smoothness > _HARD * problem.mu


def may_scale(problem: Problem) -> bool:
    return problem.is_linear and is_hard(problem)


def should_scale(diagonal: Vector, sites: Sequence[Site]) -> bool:
    """With fewer rows than coordinates, most eigenvalues equal μ and cost L-BFGS nothing. Scaling
    would scatter them, which only features in very different units are worth."""
    entries = diagonal[diagonal > 0]
    if sum(site.rows for site in sites) >= len(entries):
        return True
    low, high = np.quantile(entries, [0.1, 0.9])
    return bool(high > 1e4 * low)


def outliers_only(diagonal: Vector) -> Vector | None:
    """A diagonal that brings a few features in far larger units down to the rest, if needed."""
    usual = np.quantile(diagonal[diagonal > 0], 0.9, method="lower")
    if diagonal.max() <= 1e4 * usual:
        return None
    return np.where(diagonal > 0, np.maximum(diagonal, usual), 0.0)


def scales(diagonal: Vector | None, problem: Problem) -> Vector:
    """Moves travel times these, and gradients divided by them."""
    if diagonal is None:
        return np.ones(problem.dimension)
    return np.where(diagonal > 0, np.sqrt(diagonal + problem.penalty.curvature), 1.0)
