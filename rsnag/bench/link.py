"""`rsnag bench link`: the time to one target loss over a grid of links."""

import itertools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from statistics import geometric_mean
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets, laps, plots
from rsnag.bench.datasets import Reading
from rsnag.bench.laps import Lap
from rsnag.bench.progress import tracked
from rsnag.bench.race import Course, standard
from rsnag.bench.results import Results, Row, Settings, machine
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
class Grid:
    rates: Sequence[str]
    delays: Sequence[str]
    budget: float
    """The seconds that a run on a simulated link may take."""

    @classmethod
    def of(
        cls, quick: bool, rates: list[str] | None, delays: list[str] | None, budget: float | None
    ) -> "Grid":
        if budget is not None and not 0 < budget < math.inf:
            raise InputError(f"--budget must be a positive number of seconds, not {budget}.")
        grid = cls(
            rates or (("1mbit",) if quick else ("500kbit", "5mbit", "50mbit")),
            delays or (("1ms", "20ms") if quick else ("2ms", "20ms", "100ms")),
            budget or 20.0,
        )
        for link in grid.links:
            Link.parse(link)
        return grid

    @property
    def links(self) -> list[str]:
        return [",".join(pair) for pair in itertools.product(self.rates, self.delays)]


@dataclass(frozen=True)
class Heat:
    """The plans for one link. Their times are worked out from their laps."""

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


def run(settings: Settings, results: Results, reading: Reading, grid: Grid) -> None:
    sets = datasets.for_race(settings, results, reading, _USUAL_SETS)
    results.say(
        f"Measured on {machine()}. Each plan runs once in process. Its time on a link is worked "
        "out from that run: its round trips, the busiest site's bytes with an allowance for "
        "headers, and the CPU time of the coordinator and the slowest site, set-up included. As a "
        "check, auto also runs over gRPC through a proxy that imposes the link, for up to "
        f"{grid.budget:g} s. There the workers share this machine's cores."
    )
    for data in sets:
        course = Course.of(data, reading.workers or (2 if settings.quick else DEFAULT_WORKERS))
        course = replace(course, max_rounds=_MAX_ROUNDS)
        setup, measured = course.set_up(), dict[Plan, Lap]()
        laps.measure(replace(course, max_rounds=3))  # so that no timed run pays for a first import
        heats = [
            _heat(course, setup, link, grid.budget, measured, settings.quick)
            for link in tracked(data.name, grid.links, len(grid.links))
        ]
        results.heading(data.name)
        results.say(course.description)
        results.table(f"link-{data.name}", _rows(heats))
        rows = [{"plan": _label(plan), **vars(lap)} for plan, lap in measured.items()]
        results.record(f"link-{data.name}-runs", rows)
        caption = f"{data.name}: what auto takes on each link, and the best L-BFGS there."
        results.figure(f"link-{data.name}", _figure(grid, heats), caption)


def _fixed_choices(course: Course, setup: ProblemSetup, quick: bool) -> Iterator[dict[str, Any]]:
    for sweep in (1, 10) if quick else (1, 2, 3, 6, 10):
        yield {"method": "adaptive", "rank": math.ceil(setup.problem.dimension / sweep)}
    for bits in (4,) if quick else (4, 8, 32):
        yield {"method": "lbfgs", "bits": bits}
    small = setup.problem.dimension <= _NEWTON_DIMENSION
    if small and planner.may_take_newton(setup.problem, setup.sites, course.job().options):
        yield {"method": "newton"}


def _heat(
    course: Course,
    setup: ProblemSetup,
    link: str,
    budget: float,
    measured: dict[Plan, Lap],
    quick: bool,
) -> Heat:
    """Adds the laps of any plan that is not yet `measured`."""
    estimates = []
    for choice in ({}, *_fixed_choices(course, setup, quick)):
        options = course.job(**choice, link=link).options
        estimates.append(best := planner.estimates(setup.problem, setup.sites, options)[0])
        if best.plan not in measured:
            measured[best.plan] = laps.measure(course, **choice, link=link)
    seconds = {
        plan: measured[plan].seconds(link) if measured[plan].reached else math.inf
        for plan in (estimate.plan for estimate in estimates)
    }
    auto = estimates[0]
    simulated = _simulate(course, link, budget) if seconds[auto.plan] < budget else None
    return Heat(link, auto.plan, seconds, auto.cost, simulated)


def _simulate(course: Course, link: str, limit: float) -> float | None:
    watch = _Stopwatch(limit)
    try:
        outcome = course.run(standard("auto"), watch.note, watch, link=link, simulate_link=True)
    except KeyboardInterrupt:  # which is also how a run ends that is stopped during set-up
        if not watch.has_expired:
            raise
        return None
    return watch.seconds if course.reached(outcome) else None


def _label(plan: Plan) -> str:
    if plan.sketch:
        return f"{plan.method}, rank {plan.rank:,}, step {plan.step}"
    return plan.method if plan.method == "newton" else str(plan)


def _rows(heats: Sequence[Heat]) -> list[Row]:
    rows: list[Row] = [
        {
            "link": heat.link,
            "auto takes": _label(heat.auto),
            "s, planned": heat.estimate,
            "s, worked out": heat.seconds[heat.auto],
            "s, simulated": heat.simulated,
            "quickest": _label(heat.best()),
            "auto ÷ quickest": heat.over(heat.auto, heat.best()),
            "best lbfgs ÷ auto": heat.over(heat.best("lbfgs"), heat.auto),
        }
        for heat in heats
    ]
    ratios = {name: [row[name] for row in rows] for name in rows[0] if "÷" in name}
    means = {name: geometric_mean(each) for name, each in ratios.items() if None not in each}
    return [*rows, dict.fromkeys(rows[0]) | {"link": "geometric mean"} | means]


def _figure(grid: Grid, heats: Sequence[Heat]) -> Figure:
    rates, delays = len(grid.rates), len(grid.delays)
    figure, (axes,) = plots.panels(1, 1, (2.7 * delays + 1.2, 0.9 * rates + 0.9))
    places = itertools.product(range(rates), range(delays))
    for (row, column), heat in zip(places, heats, strict=True):
        plan, colour = heat.auto, _COLOURS[heat.auto.method]
        name = f"{plan.method}, rank {plan.rank:,}" if plan.sketch else _label(plan)
        times = f"{heat.seconds[plan]:.1f} s; L-BFGS {heat.seconds[heat.best('lbfgs')]:.1f} s"
        corner = column - 0.49, row - 0.48
        axes.add_patch(Rectangle(corner, 0.98, 0.96, facecolor=colour, alpha=0.35))
        axes.text(column, row, f"{name}\n{times}", ha="center", va="center")
    axes.set(xlabel="round trip", ylabel="rate")
    axes.set(xlim=(-0.5, delays - 0.5), ylim=(-0.5, rates - 0.5))
    axes.set_xticks(range(delays), grid.delays)
    axes.set_yticks(range(rates), grid.rates)
    axes.grid(False)
    return figure
