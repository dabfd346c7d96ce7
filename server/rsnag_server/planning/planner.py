"""Chooses the method, sketch, rank, bits and rounding step from the set-up statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rsnag_common.errors import InputError
from rsnag_common.methods import METHODS, newton
from rsnag_common.methods.base import Forecast, Offer, PlanConstraints
from rsnag_common.problem.task import Plan, Problem, Site, shuns_hessian
from rsnag_server.options import Options, Stopping, check_method

ROUND_OVERHEAD_BYTES = 215
"""What a gRPC round costs each worker beyond its values: envelopes, HTTP/2, TCP and IP."""
_OTHER_ROUND_TRIPS = 5
"""Those of set-up, and the last audit."""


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
    found = []
    for name, offer in _offers(problem, sites, options):
        check_method(name, problem.loss, bool(problem.l1), offer.constraints.settings)
        for forecast in METHODS[name].forecast(problem, sites, offer.constraints):
            found.append(_price(forecast, problem, sites, options))
    return sorted(found, key=lambda estimate: estimate.cost)


def choose(problem: Problem, sites: Sequence[Site], options: Options) -> tuple[Plan, str]:
    """The best plan, and why, in a few words."""
    best, *others = estimates(problem, sites, options)
    if reason := _offers(problem, sites, options)[0][1].reason:
        return best.plan, reason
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
    if METHODS[plan.method].is_second_order:
        return "a few rounds of Newton's method cost less than many of gradients"
    if not plan.sketch:
        return "whole gradients cost less than the extra rounds of a sketch"
    if plan.rank >= min(problem.dimension, sum(site.held for site in sites)):
        return "whole gradients, scaled by each feature's curvature, need few rounds"
    return "blocks of coordinates save more than their extra rounds cost"


def _constraints(options: Options) -> PlanConstraints:
    """A target loss ends the run at a gap that nobody knows, whatever finer tolerance is set.

    Only Newton's method gets the last digits for nothing, so timing the plans for that tolerance
    would favour it. It still takes over if the run does go on.
    """
    constraints = options.constraints
    if options.link is None or options.stopping.target_loss is None:
        return constraints
    return replace(constraints, tolerance=max(constraints.tolerance, Stopping.tol))


def _offers(problem: Problem, sites: Sequence[Site], options: Options) -> list[tuple[str, Offer]]:
    """The methods to weigh, by name: the user's, or one that insists, or all that bid."""
    if options.solver.method != "auto":
        _check_kind(options.solver.method, problem)
        return [(options.solver.method, Offer(_constraints(options)))]
    offers = [
        (name, offer)
        for name, method in METHODS.items()
        if problem.is_linear or not method.needs_linear_model
        if method.fine_tunes == problem.is_fine_tuning
        for offer in method.offers(problem, sites, _constraints(options))
    ]
    return [(name, offer) for name, offer in offers if offer.reason][:1] or offers


def _check_kind(name: str, problem: Problem) -> None:
    if METHODS[name].fine_tunes != problem.is_fine_tuning:
        kind = "is not" if problem.is_fine_tuning else "is only"
        raise InputError(f"--method {name} {kind} for rsnag.torch.FineTuning. Leave it out.")


def may_take_newton(problem: Problem, sites: Sequence[Site], options: Options) -> bool:
    """Whether the planner is free to choose Newton's method, and its rounds are affordable."""
    is_free = options.solver.method == "auto"
    return is_free and newton.is_affordable(problem, sites, _constraints(options))


def last_resort(
    problem: Problem, sites: Sequence[Site], options: Options, plan: Plan
) -> Forecast | None:
    """Newton's method, if it may take over from this plan."""
    method = METHODS[plan.method]
    if (
        method.is_second_order
        or method.runs_its_budget
        or not may_take_newton(problem, sites, options)
    ):
        return None
    if method.successor is not None and shuns_hessian(problem, sites):
        return None
    return next(iter(newton.NEWTON.forecast(problem, sites, _constraints(options))))


def rounds_before_newton(
    problem: Problem, sites: Sequence[Site], options: Options, plan: Plan
) -> float:
    """After how many rounds this plan has cost what all of Newton's method would."""
    whole = last_resort(problem, sites, options, plan)
    if whole is None or not problem.is_linear or shuns_hessian(problem, sites):
        return math.inf
    constraints = replace(
        _constraints(options), rank=plan.rank if plan.sketch else None, bits=plan.bits
    )
    forecasts = list(METHODS[plan.method].forecast(problem, sites, constraints))
    own = next((each for each in forecasts if each.plan == plan), forecasts[0])
    costs = [_price(forecast, problem, sites, options).cost for forecast in (whole, own)]
    return max(costs[0] / costs[1], 1.5) * own.rounds


def _price(
    forecast: Forecast, problem: Problem, sites: Sequence[Site], options: Options
) -> Estimate:
    plan = replace(forecast.plan, settings=options.solver.settings)
    size = forecast.setup_bytes + forecast.rounds * (
        forecast.bytes_per_round + ROUND_OVERHEAD_BYTES
    )
    seconds = None
    if options.link is not None:
        seconds = options.link.seconds(size, forecast.rounds + _OTHER_ROUND_TRIPS)
        seconds += forecast.rounds * METHODS[plan.method].round_seconds(problem, sites, plan)
    return Estimate(plan, forecast.rounds, size, seconds)
