"""`rsnag bench wire`: what every method sends to reach one target loss."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rsnag.bench import tuning
from rsnag.bench.harness import GAP, Bench, Row, SolvedProblem, gather, kernel, plots, tracked
from rsnag_common.text import size
from rsnag_server.state import Progress

_USUAL_SETS = "rt_polarity", "colon-cancer", "a9a"
"""Wide and sparse, wide and dense, and narrow."""
_YARDSTICK = "lbfgs, 32 bits"
_METHODS: dict[str, dict[str, Any]] = {"adaptive": {"method": "adaptive"}} | {
    f"lbfgs, {bits} bits": {"method": "lbfgs", "bits": bits} for bits in (4, 8, 32)
}
_PAPERS = {f"{m}, 32 bits": {"method": m, "bits": 32} for m in ("rs-nag", "rs-gd", "nag", "gd")}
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
class Trace:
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


def run(bench: Bench, max_rounds: int | None = None, saving: bool = False) -> None:
    """`saving` leaves out the paper's methods and the tuned baselines, which take the longest."""
    quick, parallel, rivals = bench.quick, not bench.quick, not saving
    workers = bench.reading.workers or (2 if quick else bench.workers)
    sets = bench.sets(_USUAL_SETS)
    max_rounds = 200 if quick and max_rounds is None else max_rounds
    problems = [
        _budgeted(SolvedProblem.of(data, workers), max_rounds)
        for data in tracked("Optima", sets, len(sets))
    ]
    bench.say(
        "Totals are over all workers, both directions and all phases, set-up included. Message "
        "bytes come from the run's meter. Socket bytes are the kernel's count for the run's gRPC "
        "connections on loopback, with TCP/IP headers, up to the last loss seen."
    )
    baselines = tuning.BASELINES if rivals else ()
    tasks = [
        functools.partial(tuning.search, p, kind, quick) for p in problems for kind in baselines
    ]
    if rivals:
        bench.say(tuning.METHOD)
    searches = iter(gather("Tuning the baselines", tasks, parallel) if rivals else ())
    for index, problem in enumerate(problems):
        found = [next(searches) for _ in baselines]
        whole = {"method": "adaptive", "rank": problem.set_up().problem.dimension}
        methods = _METHODS | {_FULL_RANK: whole} | (_PAPERS if rivals else {})
        methods |= {f"{best.kind.name}, tuned": best.options for best, *_ in found}
        runs = [functools.partial(_trace, problem, *each) for each in methods.items()]
        traces = gather(problem.data.name, runs, parallel)
        _show(bench, problem, traces, [trial for trials in found for trial in trials])
        if not index:
            solid = [trace for trace in traces if _STYLES[trace.label][1] != "--"]
            bench.figure("headline", _figure(problem, solid), "The same, with fewer curves.")


def _budgeted(problem: SolvedProblem, max_rounds: int | None) -> SolvedProblem:
    if max_rounds is None:  # wide data's rounds are slow, and the whole should take minutes
        max_rounds = 10_000 if problem.data.matrix.shape[1] < 10_000 else 2000
    problem = replace(problem, max_rounds=max_rounds)
    needed = problem.reach(**_METHODS[_YARDSTICK]).outcome.history[-1].bytes
    return replace(problem, max_bytes=_BYTE_BUDGET * needed)


def _trace(problem: SolvedProblem, label: str, options: dict[str, Any]) -> Trace:
    meter, sockets = kernel.socket_meter(), []
    fit = problem.reach(lambda progress: sockets.append(meter()), backend="grpc", **options)
    sockets.append(sockets[-1])  # the history's last entry is made once the workers have left
    return Trace(label, fit.report, fit.outcome.history, sockets, problem.is_reached(fit))


def _show(
    bench: Bench, problem: SolvedProblem, traces: list[Trace], trials: Sequence[tuning.Trial]
) -> None:
    name = problem.data.name
    bench.heading(name)
    bench.say(
        f"{problem.description} A run may take {problem.max_rounds:,} rounds and "
        f"{size(problem.max_bytes)} of messages, {_BYTE_BUDGET} times 32-bit L-BFGS's."
        + (f" The baselines had {len(trials)} trials." if trials else "")
    )
    yardstick = next(trace for trace in traces if trace.label == _YARDSTICK)
    traces.sort(key=lambda trace: (not trace.reached, trace.sent[-1]))
    bench.table(f"wire-{name}", [_row(problem, trace, yardstick) for trace in traces])
    if saving := _saving(traces):
        bench.say("Where the saving comes from. Each row adds one thing to the row above.")
        bench.table(f"wire-{name}-saving", saving)
    if trials:
        bench.record(f"wire-{name}-search", [trial.row() for trial in trials])
    bench.record(
        f"wire-{name}-curves",
        [
            {"method": trace.label, **point._asdict(), "socket_bytes": sockets or None}
            for trace in traces
            for point, sockets in zip(trace.history, trace.sockets, strict=True)
        ],
    )
    caption = f"{name}: the least gap so far. A dot marks the target, and a cross the budget's end."
    bench.figure(f"wire-{name}", _figure(problem, traces), caption)


def _saving(traces: Sequence[Trace]) -> list[Row]:
    """Nothing unless each stage reached the target. `traces` has the cheapest first."""
    stages = {
        "plain L-BFGS, on the features that a site holds": [_YARDSTICK],
        "quantised differences": ["lbfgs, 4 bits", "lbfgs, 8 bits"],
        "the preconditioner and the subspace step": [_FULL_RANK],
        "the shared-seed sketch": ["adaptive"],
    }
    best = [next(each for each in traces if each.label in labels) for labels in stages.values()]
    if not all(trace.reached for trace in best):
        return []
    return [
        {
            "with": stage,
            "method": trace.label,
            "rounds": trace.history[-1].round,
            "bytes": trace.sent[-1],
            "times fewer than above": None if above is None else above.sent[-1] / trace.sent[-1],
        }
        for stage, trace, above in zip(stages, best, [None, *best[:-1]], strict=True)
    ]


def _row(problem: SolvedProblem, trace: Trace, yardstick: Trace) -> Row:
    end, compared = trace.history[-1], trace.reached and yardstick.reached
    gap = problem.gap(min(point.loss for point in trace.history))
    return {
        "method": trace.label,
        "settings": _settings(trace.report),
        "target": "reached"
        if trace.reached
        else f"missed: {trace.shortfall} at a gap of {gap:.2g}",
        "rounds": end.round,
        "scalars": end.scalars,
        "message bytes": end.bytes,
        "socket bytes": trace.sockets[-1] or None,
        "against lbfgs, 32 bits": trace.sent[-1] / yardstick.sent[-1] if compared else None,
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


def _figure(problem: SolvedProblem, traces: Sequence[Trace]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (9.6, 4.6))
    for trace in traces:
        gaps = np.minimum.accumulate([problem.gap(point.loss) for point in trace.history])
        gaps, (colour, style) = np.maximum(gaps, GAP), _STYLES[trace.label]
        ending = size(trace.sent[-1]) if trace.reached else trace.shortfall
        width = 2.6 if trace.label == "adaptive" else 1.5
        label = f"{trace.label}: {ending}"
        axes.plot(trace.sent, gaps, style, color=colour, linewidth=width, label=label)
        axes.plot(trace.sent[-1], gaps[-1], "o" if trace.reached else "x", color=colour)
    axes.axhline(GAP, color=plots.GREY, linewidth=0.8, zorder=1)
    plots.logarithmic(axes.xaxis)
    plots.in_units(axes.xaxis, "B")
    counted = "socket bytes with headers" if traces[0].sockets[-1] else "message bytes"
    axes.set(
        yscale="log",
        ylabel="least relative gap so far",
        xlabel=f"{counted}, all workers, both ways",
    )
    title = f"{problem.data.name} ({problem.data.shape}, {problem.workers} workers)"
    axes.set_title(plots.literal(title), loc="left")
    axes.legend(title="to the target", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
