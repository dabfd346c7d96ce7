"""Chooses the method, sketch, rank and bits from the set-up statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Forecast, PlanConstraints
from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_server.options import Options, check_method
from rsnag_server.planning.link import Link

ROUND_OVERHEAD_BYTES = 215
"""What a gRPC round costs each worker beyond its values: envelopes, HTTP/2, TCP and IP."""
_SHORT = 50
"""With fewer values than this, 4 bits save too little of a round to risk even a few more."""


@dataclass(frozen=True)
class Estimate:
    """A plan's cost for each worker, headers included."""

    plan: Plan
    rounds: float
    bytes: float
    seconds: float | None

    @property
    def cost(self) -> float:
        """What the planner minimises."""
        return self.bytes if self.seconds is None else self.seconds


def estimates(problem: Problem, sites: Sequence[Site], options: Options) -> list[Estimate]:
    """Every plan that the options allow, best first."""
    candidates = list(_candidates(problem, options))
    for name, _ in candidates:
        check_method(name, problem.loss, bool(problem.l1))
    found = [
        _price(forecast, options.link)
        for name, constraints in candidates
        for forecast in METHODS[name].forecast(problem, sites, constraints)
    ]
    return sorted(found, key=lambda estimate: estimate.cost)


def choose(problem: Problem, sites: Sequence[Site], options: Options) -> tuple[Plan, str]:
    """The best plan, and why, in a few words."""
    best, *others = estimates(problem, sites, options)
    if not others:
        return best.plan, "as the options ask"
    measure = "time on the link" if options.link else "traffic"
    rival = next((other for other in others if other.plan.method != best.plan.method), None)
    if rival is None:
        return best.plan, f"the least estimated {measure} that the options allow"
    cause = (
        "blocks of coordinates save more than their extra rounds cost"
        if best.plan.sketch
        else "whole gradients cost less than the extra rounds of a sketch"
    )
    share = f"{best.cost / rival.cost:.0%} of {rival.plan.method}'s"
    return (
        best.plan,
        f"with {problem.dimension:,} parameters, {cause} (estimated {measure}: {share})",
    )


def _candidates(problem: Problem, options: Options) -> Iterator[tuple[str, PlanConstraints]]:
    """The methods to weigh. As published, RS-NAG is dearer than L-BFGS, so it must be asked for."""
    constraints, method = options.constraints, options.solver.method
    adaptable = bool(problem.loss) and constraints.sketch in (None, "coordinate")
    if method != "auto":
        yield method, constraints
    elif problem.l1:
        yield "working-set", constraints
    elif constraints.sketch or constraints.rank:
        yield "adaptive" if adaptable else "rs-nag", constraints
    else:
        widths = [8] if problem.dimension < _SHORT else [8, 4]
        for bits in [constraints.bits] if constraints.bits else widths:
            yield "lbfgs", replace(constraints, bits=bits)
        if adaptable:
            yield "adaptive", constraints


def _price(forecast: Forecast, link: Link | None) -> Estimate:
    size = forecast.setup_bytes + forecast.rounds * (
        forecast.bytes_per_round + ROUND_OVERHEAD_BYTES
    )
    seconds = None if link is None else link.seconds(size, forecast.rounds)
    return Estimate(forecast.plan, forecast.rounds, size, seconds)
