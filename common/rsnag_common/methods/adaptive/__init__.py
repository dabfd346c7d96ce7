"""RS-NAG with its constants measured instead of bounded. A step takes two rounds:

1. Sites send the gradient on a seeded block of coordinates, sampled by curvature (`sampler`).
2. Its average goes down, and joins a few directions that everyone keeps (`replica`). Sites send
   the derivatives and curvature along them, which cached margins make cheap, and the coordinator
   takes the Newton step in their span (`subspace`).

A step that raises the loss is shortened, and a run that makes no headway is handed to L-BFGS
(`safeguard`).
"""

import math
from collections.abc import Iterator, Sequence

from rsnag_common.coding import differences
from rsnag_common.errors import InputError
from rsnag_common.methods import conditioning
from rsnag_common.methods.adaptive.coordinator import AdaptiveCoordinator
from rsnag_common.methods.adaptive.worker import AdaptiveWorker
from rsnag_common.methods.base import Forecast, Method, PlanConstraints
from rsnag_common.problem.task import Plan, Problem, Site

_SWEEP = 10
_NARROW_SWEEPS = (1, 2, 4)
_NARROW = 1000
"""Below this many coordinates, a block of a tenth of them weighs less than its overheads."""
_STEP_BYTES = 330
"""The derivatives, Hessian and coefficients of one step."""
_DIAGONAL_WEIGHT = 20


def _forecast(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Forecast]:
    _check(problem, constraints)
    held = sum(site.held for site in sites) / len(sites)
    sampled = max(1, min(problem.dimension, sum(site.held for site in sites)))
    bits = constraints.bits or 4
    sweeps = _NARROW_SWEEPS if sampled < _NARROW else (_SWEEP,)
    for rank in (
        [constraints.rank] if constraints.rank else sorted({-(-sampled // s) for s in sweeps})
    ):
        sweep = max(1.0, sampled / rank)
        steps = _steps(problem, sites, sweep, constraints.tolerance)
        per_step = 2 * held / sweep * differences.expected_bits(bits) / 8 + _STEP_BYTES
        plan = Plan("adaptive", "coordinate", rank, bits)
        yield Forecast(plan, 2 * steps, per_step / 2, 0.8 * held)


def _steps(problem: Problem, sites: Sequence[Site], sweep: float, tolerance: float) -> float:
    """A rule of thumb, in terms of the gradients that plain L-BFGS needs.

    A block's smoothness is about L/sweep plus the mean diagonal. Where the first dominates, steps
    grow as √sweep and the traffic falls; where the second does, blocks save nothing. They do best
    on wide data, and on sparse data, whose curvature is uneven.
    """
    rows, features = sum(site.rows for site in sites), problem.dimension // problem.outputs
    sparse = sum(site.nonzeros for site in sites) < rows * features / 2
    share = 0.4 if (sparse or rows < features) and sweep > _SWEEP / 2 else 0.8
    diagonal = _DIAGONAL_WEIGHT * problem.r_eff / problem.dimension
    sweeps = share * conditioning.gradients(problem, tolerance)
    sweeps *= math.sqrt((1 / sweep + diagonal) / (1 + diagonal))
    return sweep * max(sweeps, conditioning.flatness(problem, sites) * math.log(2 / tolerance) / 2)


def _check(problem: Problem, constraints: PlanConstraints) -> None:
    if not problem.loss:
        raise InputError(
            "--method adaptive needs a linear model, whose curvature it measures. "
            "For an objective of your own, use --method lbfgs or rs-nag."
        )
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


ADAPTIVE = Method(AdaptiveCoordinator, AdaptiveWorker, _forecast)
