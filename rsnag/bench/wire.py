"""`rsnag bench wire`: what every method sends to reach one target loss."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets, kernel, plots, tuning
from rsnag.bench.datasets import Reading
from rsnag.bench.progress import gather, tracked
from rsnag.bench.race import GAP, Course, Entrant, standard
from rsnag.bench.results import Results, Row, Settings
from rsnag_common.text import size
from rsnag_server.state import Progress

_USUAL_SETS = "rt_polarity", "colon-cancer", "a9a"
"""Wide and sparse, wide and dense, and narrow."""
_YARDSTICK = standard("lbfgs", 32)
_ENTRANTS = (
    standard("adaptive"),
    standard("lbfgs", 4),
    standard("lbfgs", 8),
    _YARDSTICK,
)
_PAPERS = tuple(standard(method, 32) for method in ("rs-nag", "rs-gd", "nag", "gd"))
_FULL_RANK = "adaptive, full rank"
_BYTE_BUDGET = 30
"""In multiples of what the yardstick needs."""
_STYLES = {
    "adaptive": (plots.BLUE, "-"),
    _FULL_RANK: (plots.BLUE, ":"),
    "lbfgs, 4 bits": (plots.SKY, "-"),
    "lbfgs, 8 bits": (plots.SKY, "--"),
    "lbfgs, 32 bits": (plots.INK, "-"),
    "rs-nag, 32 bits": (plots.GREEN, "-"),
    "rs-gd, 32 bits": (plots.GREEN, "--"),
    "nag, 32 bits": (plots.GREY, "-"),
    "gd, 32 bits": (plots.GREY, "--"),
    "topk, tuned": (plots.ORANGE, "-"),
    "diana, tuned": (plots.PURPLE, "-"),
}
"""The headline plot leaves out the dashed ones, each a variant of a solid one."""


@dataclass(frozen=True)
class Finish:
    label: str
    report: dict[str, Any]
    history: list[Progress]
    sockets: list[int]
    """The kernel's count at each entry of the history, or zeros where it keeps none."""
    reached: bool

    @property
    def shortfall(self) -> str:
        """Which budget ended a run that missed."""
        return "out of rounds" if self.report["status"] == "max_rounds" else "out of bytes"

    @property
    def sent(self) -> list[int]:
        """The nearest that was measured to the bytes on the wire."""
        return self.sockets if self.sockets[-1] else [point.bytes for point in self.history]


def run(
    settings: Settings,
    results: Results,
    reading: Reading,
    max_rounds: int | None,
    rivals: bool = True,
) -> None:
    """`rivals` are the paper's methods and the tuned baselines, which take most of the time."""
    quick, parallel = settings.quick, not settings.quick
    workers = reading.workers or (2 if quick else DEFAULT_WORKERS)
    sets = datasets.for_race(settings, results, reading, _USUAL_SETS)
    max_rounds = 200 if quick and max_rounds is None else max_rounds
    courses = [
        _budgeted(Course.of(data, workers), max_rounds)
        for data in tracked("Optima", sets, len(sets))
    ]
    results.say(
        "Totals are over all workers, both directions and all phases, set-up included. Message "
        "bytes come from the run's meter. Socket bytes are the kernel's count for the run's gRPC "
        "connections on loopback, with TCP/IP headers, up to the last loss seen."
    )
    baselines = tuning.BASELINES if rivals else ()
    tasks = [
        functools.partial(tuning.search, c, kind, quick) for c in courses for kind in baselines
    ]
    if rivals:
        results.say(tuning.METHOD)
    searches = iter(gather("Tuning the baselines", tasks, parallel) if rivals else ())
    for index, course in enumerate(courses):
        found = [next(searches) for _ in baselines]
        whole = {"method": "adaptive", "rank": course.set_up().problem.dimension}
        entrants = [*_ENTRANTS, Entrant(_FULL_RANK, whole), *(_PAPERS if rivals else ())]
        entrants += [trials[0].entrant for trials in found]
        races = [functools.partial(_race, course, entrant) for entrant in entrants]
        finishes = gather(course.data.name, races, parallel)
        _show(results, course, finishes, [trial for trials in found for trial in trials])
        if not index:
            solid = [finish for finish in finishes if _STYLES[finish.label][1] != "--"]
            results.figure("headline", _figure(course, solid), "The same, with fewer curves.")


def _budgeted(course: Course, max_rounds: int | None) -> Course:
    if max_rounds is None:  # wide data's rounds are slow, and the whole should take minutes
        max_rounds = 10_000 if course.data.matrix.shape[1] < 10_000 else 2000
    course = replace(course, max_rounds=max_rounds)
    needed = course.run(_YARDSTICK, backend="inprocess").history[-1].bytes
    return replace(course, max_bytes=_BYTE_BUDGET * needed)


def _race(course: Course, entrant: Entrant) -> Finish:
    meter, sockets = kernel.SocketMeter(), []

    def read(progress: Progress) -> bool:
        sockets.append(meter.read())
        return False

    outcome = course.run(entrant, read)
    sockets.append(sockets[-1])  # the history's last entry is made once the workers have left
    return Finish(entrant.label, outcome.report, outcome.history, sockets, course.reached(outcome))


def _show(
    results: Results, course: Course, finishes: list[Finish], trials: Sequence[tuning.Trial]
) -> None:
    name = course.data.name
    results.heading(name)
    results.say(
        f"{course.description} A run may take {course.max_rounds:,} rounds and "
        f"{size(course.max_bytes)} of messages, {_BYTE_BUDGET} times 32-bit L-BFGS's."
        + (f" The baselines had {len(trials)} trials." if trials else "")
    )
    yardstick = next(finish for finish in finishes if finish.label == _YARDSTICK.label)
    finishes.sort(key=lambda finish: (not finish.reached, finish.sent[-1]))
    results.table(f"wire-{name}", [_row(course, finish, yardstick) for finish in finishes])
    if saving := _saving(finishes):
        results.say("Where the saving comes from. Each row adds one thing to the row above.")
        results.table(f"wire-{name}-saving", saving)
    if trials:
        results.record(f"wire-{name}-search", [trial.row() for trial in trials])
    results.record(
        f"wire-{name}-curves",
        [
            {"method": finish.label, **point._asdict(), "socket_bytes": sockets or None}
            for finish in finishes
            for point, sockets in zip(finish.history, finish.sockets, strict=True)
        ],
    )
    caption = f"{name}: the least gap so far. A dot marks the target, and a cross the budget's end."
    results.figure(f"wire-{name}", _figure(course, finishes), caption)


def _saving(finishes: Sequence[Finish]) -> list[Row]:
    """Nothing unless each stage reached the target. `finishes` has the cheapest first."""
    stages = {
        "plain L-BFGS, on the features that a site holds": [_YARDSTICK.label],
        "quantised differences": ["lbfgs, 4 bits", "lbfgs, 8 bits"],
        "the preconditioner and the subspace step": [_FULL_RANK],
        "the shared-seed sketch": ["adaptive"],
    }
    best = [next(each for each in finishes if each.label in labels) for labels in stages.values()]
    if not all(finish.reached for finish in best):
        return []
    return [
        {
            "with": stage,
            "method": finish.label,
            "rounds": finish.history[-1].round,
            "bytes": finish.sent[-1],
            "times fewer than above": None if above is None else above.sent[-1] / finish.sent[-1],
        }
        for stage, finish, above in zip(stages, best, [None, *best[:-1]], strict=True)
    ]


def _row(course: Course, finish: Finish, yardstick: Finish) -> Row:
    end, compared = finish.history[-1], finish.reached and yardstick.reached
    gap = course.gap(min(point.loss for point in finish.history))
    return {
        "method": finish.label,
        "settings": _settings(finish.report),
        "target": "reached"
        if finish.reached
        else f"missed: {finish.shortfall} at a gap of {gap:.2g}",
        "rounds": end.round,
        "scalars": end.scalars,
        "message bytes": end.bytes,
        "socket bytes": finish.sockets[-1] or None,
        "against lbfgs, 32 bits": finish.sent[-1] / yardstick.sent[-1] if compared else None,
    }


def _settings(report: dict[str, Any]) -> str:
    constants = report.get("constants", {})
    if "momentum" in constants:
        return (
            f"k = {report['rank']:,}, step {constants['step']:.2g}, β = {constants['momentum']:g}"
        )
    if changes := report["fallbacks"]:
        return f"{report['method']} from round {changes[-1]['round']:,}"
    if report["sketch"]:
        return f"{report['sketch']}, r = {report['rank']:,}, {report['bits']} bits"
    return "whole gradients"


def _figure(course: Course, finishes: Sequence[Finish]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (9.6, 4.6))
    for finish in finishes:
        gaps = np.minimum.accumulate([course.gap(point.loss) for point in finish.history])
        gaps, (colour, style) = np.maximum(gaps, GAP), _STYLES[finish.label]
        ending = size(finish.sent[-1]) if finish.reached else finish.shortfall
        width = 2.6 if finish.label == "adaptive" else 1.5
        label = f"{finish.label}: {ending}"
        axes.plot(finish.sent, gaps, style, color=colour, linewidth=width, label=label)
        axes.plot(finish.sent[-1], gaps[-1], "o" if finish.reached else "x", color=colour)
    axes.axhline(GAP, color=plots.GREY, linewidth=0.8, zorder=1)
    plots.logarithmic(axes.xaxis)
    plots.in_units(axes.xaxis, "B")
    counted = "socket bytes with headers" if finishes[0].sockets[-1] else "message bytes"
    axes.set(
        yscale="log",
        ylabel="least relative gap so far",
        xlabel=f"{counted}, all workers, both ways",
    )
    title = f"{course.data.name} ({course.data.shape}, {course.workers} workers)"
    axes.set_title(plots.literal(title), loc="left")
    axes.legend(title="to the target", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
