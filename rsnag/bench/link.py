"""`rsnag bench link`: the time to one target loss over a grid of simulated links."""

import itertools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rsnag.bench import datasets
from rsnag.bench.datasets import Reading
from rsnag.bench.progress import tracked
from rsnag.bench.race import Course, Entrant, standard
from rsnag.bench.results import Results, Row, Settings, machine
from rsnag.results.pages import plots
from rsnag_common.errors import InputError
from rsnag_server.planning import planner
from rsnag_server.planning.link import Link
from rsnag_server.run import Run
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.state import Progress

_ENTRANTS = (
    standard("adaptive"),
    standard("lbfgs", 4),
    standard("lbfgs", 32),
    standard("rs-nag", 32),
)
_COLOURS = plots.BLUE, plots.GREEN, plots.ORANGE, plots.PURPLE
_USUAL_SETS = ("rt_polarity",)
_LEAD = 1.5
"""A run is stopped once it has taken this many times the best time on its link."""


@dataclass(frozen=True)
class Grid:
    rates: Sequence[str]
    delays: Sequence[str]
    budget: float
    """The seconds that a run may take."""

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
class Lap:
    label: str
    estimate: float
    seconds: float
    reached: bool
    rounds: int
    socket_bytes: int | None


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
        f"Measured on {machine()}. Every worker's gRPC stream goes through a proxy that imposes "
        "the rate, in each direction, and the round trip. The time runs from when all workers have "
        "connected, so it includes set-up and computing; the planner's estimate is of the link "
        f"alone. A run is stopped after {grid.budget:g} s, or at {_LEAD} times the best so far "
        "on its link."
    )
    for data in sets:
        course = Course.of(data, reading.workers or (2 if settings.quick else 4))
        setup = course.set_up()
        entrants = _ENTRANTS[: 2 if settings.quick else None]
        for entrant in entrants:  # so that no timed run pays for a first import
            replace(course, max_rounds=3).run(entrant, backend="inprocess")
        heats = {
            link: _heat(course, setup, entrants, link, grid.budget)
            for link in tracked(data.name, grid.links, len(grid.links))
        }
        results.heading(data.name)
        results.say(course.description)
        results.table(f"link-{data.name}", [_row(*heat) for heat in heats.items()])
        rows = [{"link": link, **vars(lap)} for link, laps in heats.items() for lap in laps]
        results.record(f"link-{data.name}-runs", rows)
        caption = f"{data.name}: the quickest method on each link, measured and as planned."
        results.figure(f"link-{data.name}", _figure(grid, list(heats.values())), caption)


def _heat(
    course: Course, setup: ProblemSetup, entrants: Sequence[Entrant], link: str, budget: float
) -> list[Lap]:
    """The favourite goes first, so that the others can be stopped early."""
    estimates, laps = {}, {}
    for entrant in entrants:
        options = course.job(**entrant.options, link=link).options
        estimates[entrant.label] = planner.estimates(setup.problem, setup.sites, options)[0].cost
    for entrant in sorted(entrants, key=lambda entrant: estimates[entrant.label]):
        laps[entrant.label] = lap = _lap(course, entrant, link, estimates[entrant.label], budget)
        budget = min(budget, _LEAD * lap.seconds) if lap.reached else budget
    return [laps[entrant.label] for entrant in entrants]


def _lap(course: Course, entrant: Entrant, link: str, estimate: float, limit: float) -> Lap:
    watch = _Stopwatch(limit)
    try:
        outcome = course.run(entrant, watch.note, watch, link=link, simulate_link=True)
    except KeyboardInterrupt:  # which is also how a run ends that is stopped during set-up
        if not watch.has_expired:
            raise
        return Lap(entrant.label, estimate, limit, False, 0, None)
    report, reached = outcome.report, course.reached(outcome)
    sent = report["link"]["socket_bytes_up"] + report["link"]["socket_bytes_down"]
    seconds = watch.seconds if reached else limit
    return Lap(entrant.label, estimate, seconds, reached, report["rounds"], sent)


def _winner(laps: Sequence[Lap]) -> Lap | None:
    return min((lap for lap in laps if lap.reached), key=lambda lap: lap.seconds, default=None)


def _favourite(laps: Sequence[Lap]) -> Lap:
    return min(laps, key=lambda lap: lap.estimate)


def _row(link: str, laps: Sequence[Lap]) -> Row:
    winner = _winner(laps)
    times = {
        f"{lap.label}: s (planned)": f"{'> ' * (not lap.reached)}{lap.seconds:.1f} "
        f"({lap.estimate:,.{1 if lap.estimate < 100 else 0}f})"
        for lap in laps
    }
    return {
        "link": link,
        **times,
        "quickest": winner.label if winner else "none in time",
        "planner's choice": _favourite(laps).label,
    }


def _figure(grid: Grid, heats: Sequence[Sequence[Lap]]) -> Figure:
    rates, delays = len(grid.rates), len(grid.delays)
    figure, (measured, planned) = plots.panels(1, 2, (3.4 * delays + 2, 0.9 * rates + 1.1))
    places = itertools.product(range(rates), range(delays))
    for place, laps in zip(places, heats, strict=True):
        winner, favourite = _winner(laps), _favourite(laps)
        if winner is None:
            _cell(measured, place, plots.GREY, f"none in {grid.budget:g} s")
        else:
            text = f"{winner.label}\n{winner.seconds:.1f} s"
            _cell(measured, place, _COLOURS[laps.index(winner)], text)
        text = f"{favourite.label}\n{favourite.estimate:.1f} s"
        _cell(planned, place, _COLOURS[laps.index(favourite)], text)
    for axes, title in ((measured, "Measured"), (planned, "Planned, for the link alone")):
        axes.set(
            title=title, xlabel="round trip", xlim=(-0.5, delays - 0.5), ylim=(-0.5, rates - 0.5)
        )
        axes.set_xticks(range(delays), grid.delays)
        axes.set_yticks(range(rates), grid.rates)
        axes.grid(False)
    measured.set_ylabel("rate")
    return figure


def _cell(axes: Axes, place: tuple[int, int], colour: str, text: str) -> None:
    row, column = place
    axes.add_patch(Rectangle((column - 0.49, row - 0.48), 0.98, 0.96, facecolor=colour, alpha=0.35))
    axes.text(column, row, text, ha="center", va="center")
