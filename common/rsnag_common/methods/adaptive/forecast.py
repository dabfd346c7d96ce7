"""The ranks and rounding steps worth weighing, and rules of thumb for what each will cost."""

import math
from collections.abc import Iterator, Sequence

from rsnag_common.coding import differences, quantiser
from rsnag_common.errors import InputError
from rsnag_common.methods import computing, conditioning
from rsnag_common.methods.base import Forecast, Offer, PlanConstraints
from rsnag_common.problem.task import Plan, Problem, Site

_SWEEPS = (1, 2, 3, 6)
"""A sweep of ten saves under a tenth more of the bytes, for half as many rounds again."""
_COARSE_STEP = 0.8
"""In root mean squares. From about 1, the sites' rounding can swamp the pooled gradient."""
_COARSE_SLOWDOWN = 1.15
_STEP_BYTES = 330
"""The derivatives, Hessian and coefficients of one step."""
_SETUP_BYTES = 0.9
"""For each feature held: its bit of the mask, and its curvature both ways."""
_VERY_SPARSE = 0.005
_DIAGONAL_WEIGHT = 20


def forecast(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Forecast]:
    _check(problem, constraints)
    held = sum(site.held for site in sites) / len(sites)
    sampled = max(1, min(problem.dimension, sum(site.held for site in sites)))
    bits = constraints.bits or 4
    usual = quantiser.STEPS.get(bits)
    # Only the penalty removes rounding errors from flat directions, and it does so slowly.
    may_coarsen = bits == 4 and not conditioning.flatness(problem, sites)
    ranks = [constraints.rank] if constraints.rank else {-(-sampled // s) for s in _SWEEPS}
    for rank in sorted(ranks):
        sweep = max(1.0, sampled / rank)
        for step in (usual, _COARSE_STEP) if may_coarsen else (usual,):
            rounds = _rounds(problem, sites, sweep, constraints.tolerance)
            rounds *= 1 if step == usual else _COARSE_SLOWDOWN
            # Workers of revision 0 read any step, but round what they send to the usual one.
            up = step if all(site.revision for site in sites) else usual
            both_ways = differences.expected_bits(bits, up) + differences.expected_bits(bits, step)
            per_step = held / sweep * both_ways / 8 + _STEP_BYTES
            plan = Plan("adaptive", "coordinate", rank, bits, step)
            yield Forecast(plan, rounds, per_step / 2, _SETUP_BYTES * held / problem.outputs)


def offers(problem: Problem, sites: Sequence[Site], constraints: PlanConstraints) -> list[Offer]:
    return [Offer(constraints)] if constraints.sketch in (None, "coordinate") else []


def round_seconds(problem: Problem, sites: Sequence[Site], plan: Plan) -> float:
    """Of half a step. The fullest columns are in most blocks."""
    d, held = problem.dimension, max(site.held for site in sites)
    share = min(1.0, plan.rank / min(d, len(sites) * max(held, 1)))
    products = computing.products(problem, sites) * math.sqrt(share)
    coding = 0.7 * computing.coding(sites) * share
    vectors = computing.ENTRY * (12 * d + 8 * held)
    return computing.ROUND + computing.margins(problem, sites) + products + coding + vectors


def _rounds(problem: Problem, sites: Sequence[Site], sweep: float, tolerance: float) -> float:
    """In terms of the gradients that plain L-BFGS needs.

    Dividing by the diagonal gains most on very sparse data, whose curvature is uneven. A block's
    smoothness is about L/sweep plus the mean diagonal. Where the first dominates, a longer sweep
    adds few rounds and the traffic falls; where the second does, blocks save nothing.
    """
    entries = sum(site.rows for site in sites) * (problem.dimension // problem.outputs)
    very_sparse = sum(site.nonzeros for site in sites) < _VERY_SPARSE * entries
    at_full_rank = (0.55 if very_sparse else 0.85) * conditioning.gradients(problem, tolerance)
    diagonal = _DIAGONAL_WEIGHT * problem.r_eff / problem.dimension
    growth = (0.2 + diagonal) / (1 + diagonal)
    flat = sweep * conditioning.flatness(problem, sites) * math.log(2 / tolerance)
    return max(at_full_rank * (1 + growth * (sweep - 1)), flat)


def _check(problem: Problem, constraints: PlanConstraints) -> None:
    if constraints.sketch not in (None, "coordinate"):
        raise InputError(
            f"--method adaptive samples coordinates and cannot use --sketch {constraints.sketch}. "
            "Leave --sketch out, or use --method rs-nag."
        )
    if constraints.rank and constraints.rank > problem.dimension:
        raise InputError(
            f"--rank {constraints.rank} is above the model's {problem.dimension} parameters. "
            "Give a smaller rank, or leave it out."
        )
