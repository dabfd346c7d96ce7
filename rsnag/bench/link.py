"""`rsnag bench link`: the time to one target loss over a grid of links."""

import itertools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rsnag.bench.harness import (
    Bench,
    Measurement,
    Row,
    SolvedProblem,
    geometric_means,
    machine,
    plots,
    tracked,
)
from rsnag.job import Job
from rsnag_common.errors import InputError
from rsnag_common.problem.task import Plan
from rsnag_server.planning import planner
from rsnag_server.planning.link import Link
from rsnag_server.run import Run
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.state import Progress

_COLOURS = {"adaptive": plots.BLUE, "lbfgs": plots.GREEN, "newton": plots.ORANGE}
_USUAL_SETS = "rt_polarity", "flights", "a9a"
_MAX_ROUNDS = 5000
_NEWTON_DIMENSION = 1000
"""Above it a single round of Newton's method sends megabytes, and is not worth the wait."""


@dataclass(frozen=True)
class LinkTimes:
    """The plans for one link. Their times are worked out from runs in process."""

    link: str
    auto: Plan
    seconds: dict[Plan, float]
    estimate: float
    simulated: float | None
    """What `auto` took on the simulated link; None if that was over the budget."""

    def best(self, method: str | None = None) -> Plan:
        plans = [plan for plan in self.seconds if method in (None, plan.method)]
        return min(plans, key=self.seconds.__getitem__)

    def over(self, slower: Plan, quicker: Plan) -> float | None:
        ratio = self.seconds[slower] / self.seconds[quicker]
        return ratio if 0 < ratio < math.inf else None


class _Stopwatch:
    """Runs from the moment that all workers have connected, and stops the run at the limit."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._began = math.inf
        self.seconds = 0.0

    def note(self, progress: Progress) -> bool:
        self.seconds = time.monotonic() - self._began
        return False

    @contextmanager
    def __call__(self, run: Run) -> Iterator[None]:
        done = threading.Event()

        def keep_time() -> None:
            while run.roster.connected < run.roster.size and not done.wait(0.002):
                pass
            self._began = time.monotonic()
            if not done.wait(self._limit):
                run.stop.set()

        thread = threading.Thread(target=keep_time, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @property
    def has_expired(self) -> bool:
        return time.monotonic() - self._began >= self._limit


def run(
    bench: Bench, rate: list[str] | None, delay: list[str] | None, budget: float | None
) -> None:
    """`budget` is the seconds that a run on a simulated link may take."""
    if budget is not None and not 0 < budget < math.inf:
        raise InputError(f"--budget must be a positive number of seconds, not {budget}.")
    budget = budget or 20.0
    rates = rate or (["1mbit"] if bench.quick else ["500kbit", "5mbit", "50mbit"])
    delays = delay or (["1ms", "20ms"] if bench.quick else ["2ms", "20ms", "100ms"])
    links = [",".join(pair) for pair in itertools.product(rates, delays)]
    for link in links:
        Link.parse(link)
    sets = bench.sets(_USUAL_SETS)
    bench.say(
        f"Measured on {machine()}. Each plan runs once in process. Its time on a link is worked "
        "out from that run: its round trips, the busiest site's bytes with an allowance for "
        "headers, and the CPU time of the coordinator and the slowest site, set-up included. As a "
        "check, auto also runs over gRPC through a proxy that imposes the link, for up to "
        f"{budget:g} s. There the workers share this machine's cores."
    )
    for data in sets:
        problem = SolvedProblem.of(
            data, bench.reading.workers or (2 if bench.quick else bench.workers)
        )
        problem = replace(problem, max_rounds=_MAX_ROUNDS)
        setup, measured = problem.set_up(), dict[Plan, Measurement]()
        problem.reach(max_rounds=3)  # so that no timed run pays for a first import
        timings = [
            _time_plans(problem, setup, link, budget, measured, bench.quick)
            for link in tracked(data.name, links, len(links))
        ]
        bench.heading(data.name)
        bench.say(problem.description)
        bench.table(f"link-{data.name}", _rows(timings))
        counts = "rounds", "round_trips", "link_bytes", "computing"
        rows = [
            {"plan": _label(plan)} | {name: getattr(fit, name) for name in counts}
            for plan, fit in measured.items()
        ]
        bench.record(f"link-{data.name}-runs", rows)
        caption = f"{data.name}: what auto takes on each link, and the best L-BFGS there."
        bench.figure(f"link-{data.name}", _figure(rates, delays, timings), caption)


def _fixed_choices(
    problem: SolvedProblem, setup: ProblemSetup, quick: bool
) -> Iterator[dict[str, Any]]:
    for sweep in (1, 10) if quick else (1, 2, 3, 6, 10):
        yield {"method": "adaptive", "rank": math.ceil(setup.problem.dimension / sweep)}
    for bits in (4,) if quick else (4, 8, 32):
        yield {"method": "lbfgs", "bits": bits}
    small = setup.problem.dimension <= _NEWTON_DIMENSION
    if small and planner.may_take_newton(
        setup.problem, setup.sites, Job.of(**problem.options()).options
    ):
        yield {"method": "newton"}


def _time_plans(
    problem: SolvedProblem,
    setup: ProblemSetup,
    link: str,
    budget: float,
    measured: dict[Plan, Measurement],
    quick: bool,
) -> LinkTimes:
    """Adds a run of any plan that is not yet `measured`."""
    estimates = []
    for choice in ({}, *_fixed_choices(problem, setup, quick)):
        options = Job.of(**problem.options(**choice, link=link)).options
        estimates.append(best := planner.estimates(setup.problem, setup.sites, options)[0])
        if best.plan not in measured:
            measured[best.plan] = problem.reach(**choice, link=link)
    seconds = {
        plan: measured[plan].seconds_on(link) if problem.is_reached(measured[plan]) else math.inf
        for plan in (estimate.plan for estimate in estimates)
    }
    auto = estimates[0]
    simulated = _simulate(problem, link, budget) if seconds[auto.plan] < budget else None
    return LinkTimes(link, auto.plan, seconds, auto.cost, simulated)


def _simulate(problem: SolvedProblem, link: str, limit: float) -> float | None:
    watch = _Stopwatch(limit)
    try:
        fit = problem.reach(watch.note, watch=watch, backend="grpc", link=link, simulate_link=True)
    except KeyboardInterrupt:  # which is also how a run ends that is stopped during set-up
        if not watch.has_expired:
            raise
        return None
    return watch.seconds if problem.is_reached(fit) else None


def _label(plan: Plan) -> str:
    if plan.sketch:
        return f"{plan.method}, rank {plan.rank:,}, step {plan.step}"
    return plan.method if plan.method == "newton" else str(plan)


def _rows(timings: Sequence[LinkTimes]) -> list[Row]:
    rows: list[Row] = [
        {
            "link": times.link,
            "auto takes": _label(times.auto),
            "s, planned": times.estimate,
            "s, worked out": times.seconds[times.auto],
            "s, simulated": times.simulated,
            "quickest": _label(times.best()),
            "auto ÷ quickest": times.over(times.auto, times.best()),
            "best lbfgs ÷ auto": times.over(times.best("lbfgs"), times.auto),
        }
        for times in timings
    ]
    return [*rows, geometric_means(rows)]


def _figure(rates: list[str], delays: list[str], timings: Sequence[LinkTimes]) -> Figure:
    height, width = len(rates), len(delays)
    figure, (axes,) = plots.panels(1, 1, (2.7 * width + 1.2, 0.9 * height + 0.9))
    places = itertools.product(range(height), range(width))
    for (row, column), times in zip(places, timings, strict=True):
        plan, colour = times.auto, _COLOURS[times.auto.method]
        name = f"{plan.method}, rank {plan.rank:,}" if plan.sketch else _label(plan)
        text = f"{times.seconds[plan]:.1f} s; L-BFGS {times.seconds[times.best('lbfgs')]:.1f} s"
        corner = column - 0.49, row - 0.48
        axes.add_patch(Rectangle(corner, 0.98, 0.96, facecolor=colour, alpha=0.35))
        axes.text(column, row, f"{name}\n{text}", ha="center", va="center")
    axes.set(xlabel="round trip", ylabel="rate")
    axes.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
    axes.set_xticks(range(width), delays)
    axes.set_yticks(range(height), rates)
    axes.grid(False)
    return figure
