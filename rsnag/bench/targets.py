"""`rsnag bench targets`: what the adaptive method and the planner promise, measured."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean, median
from typing import Any

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset, Reading
from rsnag.bench.progress import tracked
from rsnag.bench.race import GAP, Course, Entrant, standard
from rsnag.bench.results import Results, Row, Settings, machine
from rsnag.results.reports import total
from rsnag_common.errors import RunError
from rsnag_server.planning.link import Link

_USUAL_SETS = (
    *("colon-cancer", "duke", "bioresponse", "dorothea", "rt_polarity", "news20_bin"),
    *("a9a", "mushrooms", "phishing", "splice"),
)
_WIDE, _VERY_WIDE = 1000, 50_000
"""The features from which the targets on scalars, and on bytes and time, apply."""
_LINK = "2mbit,20ms"
_SET_UP_TRIPS = 6
_SCALARS = "scalars: lbfgs over adaptive"


@dataclass
class Trials:
    """The runs on one problem, each to the target loss."""

    course: Course
    intercept: bool
    seeds: int
    runs: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def run(self, entrant: Entrant, seeds: int, **options: Any) -> None:
        options = {"backend": "inprocess", "intercept": self.intercept, **options}
        for seed in range(seeds):
            outcome = self.course.run(entrant, seed=seed, **options)
            if not self.course.reached(outcome):
                raise RunError(f"{entrant.label} missed the target on {self.course.data.name}.")
            row = self.names | {"choice": entrant.label} | _measures(outcome.report)
            self.runs.setdefault(entrant.label, []).append(row)

    @property
    def names(self) -> dict[str, str]:
        return {"data": self.course.data.name, "intercept": "yes" if self.intercept else "no"}

    def typical(self, label: str, measure: str) -> float:
        return float(median(run[measure] for run in self.runs[label][: self.seeds]))

    def least(self, labels: Sequence[str], measure: str) -> float:
        return min(self.typical(label, measure) for label in labels)


def run(settings: Settings, results: Results, reading: Reading | None = None) -> None:
    reading = reading or Reading()
    workers = reading.workers or DEFAULT_WORKERS
    seeds, many = (1, 2) if settings.quick else (5, 20)
    sets = datasets.for_race(settings, results, reading, _USUAL_SETS)
    results.say(
        f"{workers} workers, to within {GAP:g} of the optimum, all phases and both directions, "
        f"on {machine()}. Adaptive is the median of {seeds} seeds, "
        "and one run at 8 bits and at full rank. L-BFGS "
        "draws nothing at random. Dense L-BFGS is the gradients of our 32-bit run × d × 4 bytes "
        f"each way; its time on {_LINK} is computed, with no computing or headers. Ours is "
        "measured on the simulated link, plus its set-up's computed time."
    )
    problems = [(data, intercept) for data in sets for intercept in (False, True)]
    runs: list[Row] = []
    verdicts: list[Row] = []
    for data, intercept in tracked("Measuring", problems, len(problems)):
        trials = _measure(data, workers, intercept, seeds, many)
        runs += [row for rows in trials.runs.values() for row in rows]
        verdicts += [_verdict(trials.names, *figure) for figure in _figures(trials)]
        results.record("runs", runs)
    verdicts += _means(verdicts)
    order = list(dict.fromkeys(row["measure"] for row in verdicts))
    results.table("targets", sorted(verdicts, key=lambda row: order.index(row["measure"])))


def _measure(data: Dataset, workers: int, intercept: bool, seeds: int, many: int) -> Trials:
    if intercept:
        course = Course.of(data, workers)
    else:
        course = Course(data, workers, datasets.solve(data, intercept=False)[0])
    trials, features = Trials(course, intercept, seeds), data.matrix.shape[1]
    trials.run(standard("adaptive"), many if features >= _WIDE else seeds)
    trials.run(standard("auto"), 1)
    chosen, default = trials.runs["auto"][0], trials.runs["adaptive"][0]
    if all(chosen[key] == default[key] for key in ("method", "rank", "bits")):
        trials.runs["auto"] = [row | {"choice": "auto"} for row in trials.runs["adaptive"][:seeds]]
    trials.run(standard("adaptive", 8), 1)
    trials.run(Entrant("adaptive, full rank", {"method": "adaptive", "rank": features}), 1)
    for bits in (4, 8, 32, 64):
        trials.run(standard("lbfgs", bits), 1)
    if features >= _VERY_WIDE:
        timed = Entrant("on the link", {"link": _LINK, "simulate_link": True})
        trials.run(timed, seeds, backend="grpc")
    return trials


def _measures(report: dict[str, Any]) -> dict[str, Any]:
    traffic = report["communication"]
    set_up_bytes = total(traffic["by_phase"]["setup"], "bytes") / report["workers"]
    keys = "seed", "method", "rank", "bits", "parameters", "rounds"
    seconds = report["seconds"] + Link.parse(_LINK).seconds(set_up_bytes, _SET_UP_TRIPS)
    return {key: report[key] for key in keys} | {
        "scalars": total(traffic, "scalars"),
        "bytes": total(traffic, "bytes"),
        "link seconds": seconds if "link" in report else None,
    }


def _figures(trials: Trials) -> Iterator[tuple[str, float, float | None, bool]]:
    """Each measure, its value, its target, and whether more is better."""
    features = trials.course.data.matrix.shape[1]
    lbfgs = [label for label in trials.runs if label.startswith("lbfgs")]
    scalars, size = trials.typical("adaptive", "scalars"), trials.typical("adaptive", "bytes")
    if features >= _WIDE:
        yield _SCALARS, trials.typical("lbfgs, 64 bits", "scalars") / scalars, 1.8, True
        yield (
            "scalars: best lbfgs over adaptive",
            trials.least(lbfgs, "scalars") / scalars,
            None,
            True,
        )
        worst = max(row["bytes"] for row in trials.runs["adaptive"])
        usual = median(row["bytes"] for row in trials.runs["adaptive"])
        yield (
            f"bytes: worst of {len(trials.runs['adaptive'])} seeds over median",
            worst / usual,
            1.5,
            False,
        )
        target = 1.3 if features >= _VERY_WIDE else None
        yield "bytes: best lbfgs over adaptive", trials.least(lbfgs, "bytes") / size, target, True
    if features >= _VERY_WIDE:
        gradients = trials.typical("lbfgs, 32 bits", "rounds")
        dense = gradients * trials.typical("lbfgs, 32 bits", "parameters") * 4 * 2
        yield "bytes: dense L-BFGS over adaptive", dense * trials.course.workers / size, 10, True
        seconds = Link.parse(_LINK).seconds(dense, gradients)
        ours = trials.typical("on the link", "link seconds")
        yield f"time on {_LINK}: dense L-BFGS over auto", seconds / ours, 4, True
    best = trials.least([*lbfgs, *(k for k in trials.runs if k.startswith("adaptive"))], "bytes")
    yield "bytes: auto over best fixed choice", trials.typical("auto", "bytes") / best, 1.5, False


def _means(verdicts: Sequence[Row]) -> list[Row]:
    means = []
    for intercept in ("no", "yes"):
        rows = [r for r in verdicts if (r["measure"], r["intercept"]) == (_SCALARS, intercept)]
        if len(rows) > 1:
            names = {"data": "geometric mean", "intercept": intercept}
            mean = geometric_mean(row["ratio"] for row in rows)
            means.append(_verdict(names, _SCALARS, mean, 2.5, True))
    return means


def _verdict(names: Row, measure: str, ratio: float, target: float | None, more: bool) -> Row:
    row = {"measure": measure, **names, "ratio": ratio, "target": None, "met": None}
    if target is not None:
        met = ratio >= target if more else ratio <= target
        row |= {"target": f"{'≥' if more else '≤'} {target:g}", "met": "yes" if met else "NO"}
    return row
