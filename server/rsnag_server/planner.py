"""Chooses the method, sketch, rank and bits from the set-up statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Forecast
from rsnag_common.problem import Plan, Problem, Site
from rsnag_server.link import Link
from rsnag_server.options import Options

ROUND_OVERHEAD_BYTES = 215
"""What a gRPC round costs each worker beyond its values: envelopes, HTTP/2, TCP and IP."""


@dataclass(frozen=True)
class Estimate:
    """A plan's cost for each worker, headers included."""

    plan: Plan
    rounds: float
    bytes: float
    seconds: float | None


def estimates(problem: Problem, sites: Sequence[Site], options: Options) -> list[Estimate]:
    """Every plan that the options allow, best first."""
    wishes, name = options.wishes, options.solver.method
    if name == "auto":
        name = "rs-nag" if wishes.sketch or wishes.rank else "lbfgs"
    found = [_price(f, options.link) for f in METHODS[name].forecast(problem, sites, wishes)]
    return sorted(found, key=lambda estimate: estimate.seconds or estimate.bytes)


def choose(problem: Problem, sites: Sequence[Site], options: Options) -> tuple[Plan, str]:
    """The best plan, and why, in a few words."""
    best = estimates(problem, sites, options)[0]
    return best.plan, "the least estimated " + ("time" if options.link else "traffic")


def _price(forecast: Forecast, link: Link | None) -> Estimate:
    size = forecast.setup_bytes + forecast.rounds * (
        forecast.bytes_per_round + ROUND_OVERHEAD_BYTES
    )
    seconds = None if link is None else link.seconds(size, forecast.rounds)
    return Estimate(forecast.plan, forecast.rounds, size, seconds)
