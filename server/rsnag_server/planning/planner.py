"""Chooses the method, sketch, rank, bits and rounding step from the set-up statistics."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rsnag_common.methods import METHODS, conditioning, newton
from rsnag_common.methods.base import Forecast, PlanConstraints
from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_server.options import Options, check_method
from rsnag_server.planning import computing
from rsnag_server.planning.link import Link

ROUND_OVERHEAD_BYTES = 215
"""What a gRPC round costs each worker beyond its values: envelopes, HTTP/2, TCP and IP."""
_OTHER_ROUND_TRIPS = 5
"""Those of set-up, and the last audit."""
_EXTREME = 1e10
_SHORT = 50
"""With fewer values than this, 4 bits save too little of a round to risk even a few more."""


@dataclass(frozen=True)
class Estimate:
    """A plan's cost for each worker, headers included."""

    plan: Plan
    rounds: float
    bytes: float
    seconds: float | None
    """On the link, with the computing; None if no link was given."""

    @property
    def cost(self) -> float:
        """What the planner minimises."""
        return self.bytes if self.seconds is None else self.seconds


def estimates(problem: Problem, sites: Sequence[Site], options: Options) -> list[Estimate]:
    """Every plan that the options allow, best first."""
    candidates = list(_candidates(problem, sites, options))
    for name, _ in candidates:
        check_method(name, problem.loss, bool(problem.l1))
    found = [
        _price(forecast, problem, sites, options.link)
        for name, constraints in candidates
        for forecast in METHODS[name].forecast(problem, sites, constraints)
    ]
    return sorted(found, key=lambda estimate: estimate.cost)


def choose(problem: Problem, sites: Sequence[Site], options: Options) -> tuple[Plan, str]:
    """The best plan, and why, in a few words."""
    best, *others = estimates(problem, sites, options)
    if best.plan.method == "newton" and options.solver.method == "auto" and not others:
        asked = options.model.standard_errors
        return best.plan, "for standard errors" if asked else "the problem may be ill-conditioned"
    if problem.l1 and options.solver.method == "auto":
        return best.plan, "the one method that takes an L1 penalty"
    if not others:
        return best.plan, "as the options ask"
    measure = "time on the link" if options.link else "traffic"
    rival = next((other for other in others if other.plan.method != best.plan.method), None)
    if rival is None:
        return best.plan, f"the least estimated {measure} that the options allow"
    cause = _cause(best.plan, problem, sites)
    share = f"{best.cost / rival.cost:.0%} of {rival.plan.method}'s"
    return (
        best.plan,
        f"with {problem.dimension:,} parameters, {cause} (estimated {measure}: {share})",
    )


def _cause(plan: Plan, problem: Problem, sites: Sequence[Site]) -> str:
    if plan.method == "newton":
        return "a few rounds of Newton's method cost less than many of gradients"
    if not plan.sketch:
        return "whole gradients cost less than the extra rounds of a sketch"
    if plan.rank >= min(problem.dimension, sum(site.held for site in sites)):
        return "whole gradients, scaled by each feature's curvature, need few rounds"
    return "blocks of coordinates save more than their extra rounds cost"


def _candidates(
    problem: Problem, sites: Sequence[Site], options: Options
) -> Iterator[tuple[str, PlanConstraints]]:
    """The methods to weigh. As published, RS-NAG is dearer than L-BFGS, so it must be asked for."""
    constraints, method = options.constraints, options.solver.method
    adaptable = bool(problem.loss) and constraints.sketch in (None, "coordinate")
    if method != "auto":
        yield method, constraints
    elif problem.l1:
        yield "working-set", constraints
    elif options.model.standard_errors:
        yield "newton", constraints
    elif constraints.sketch or constraints.rank:
        yield "adaptive" if adaptable else "rs-nag", constraints
    elif may_take_newton(problem, sites, options) and _needs_newton(problem):
        yield "newton", constraints
    else:
        if may_take_newton(problem, sites, options) and problem.loss:
            yield "newton", constraints
        widths = [8] if problem.dimension < _SHORT else [8, 4]
        for bits in [constraints.bits] if constraints.bits else widths:
            yield "lbfgs", replace(constraints, bits=bits)
        if adaptable:
            yield "adaptive", constraints


def may_take_newton(problem: Problem, sites: Sequence[Site], options: Options) -> bool:
    """Whether the planner is free to choose Newton's method, and its rounds are affordable."""
    solver = options.solver
    return (
        solver.method == solver.sketch == "auto"
        and not (solver.rank or problem.l1)
        and solver.bits in (None, 64)
        and all(site.revision >= newton.NEWTON.revision for site in sites)
        and problem.dimension <= newton.limit(problem)
        and newton.operations(problem, sites) <= newton.AFFORDABLE_OPERATIONS
    )


def rounds_before_newton(
    problem: Problem, sites: Sequence[Site], options: Options, plan: Plan
) -> float:
    """After how many rounds this plan has cost what all of Newton's method would."""
    if plan.method == "newton" or not (problem.loss and may_take_newton(problem, sites, options)):
        return math.inf
    constraints = replace(
        options.constraints, rank=plan.rank if plan.sketch else None, bits=plan.bits
    )
    forecasts = list(METHODS[plan.method].forecast(problem, sites, constraints))
    own, whole = (
        _price(forecast, problem, sites, options.link)
        for forecast in (
            next((each for each in forecasts if each.plan == plan), forecasts[0]),
            *METHODS["newton"].forecast(problem, sites, options.constraints),
        )
    )
    return max(whole.cost / own.cost, 1.5) * own.rounds


def _needs_newton(problem: Problem) -> bool:
    """Whether conditioning may defeat the others, at a size where Newton's method costs little."""
    is_extreme = problem.smoothness > _EXTREME * problem.mu
    small = 256 if is_extreme else 64 if conditioning.is_hard(problem) else 0
    return bool(problem.loss) and problem.dimension <= small


def _price(
    forecast: Forecast, problem: Problem, sites: Sequence[Site], link: Link | None
) -> Estimate:
    size = forecast.setup_bytes + forecast.rounds * (
        forecast.bytes_per_round + ROUND_OVERHEAD_BYTES
    )
    seconds = None
    if link is not None:
        seconds = link.seconds(size, forecast.rounds + _OTHER_ROUND_TRIPS)
        seconds += forecast.rounds * computing.round_seconds(problem, sites, forecast.plan)
    return Estimate(forecast.plan, forecast.rounds, size, seconds)
