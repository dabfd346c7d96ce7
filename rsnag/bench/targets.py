"""`rsnag bench targets`: the adaptive method and the planner against L-BFGS, over seeds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from rsnag.bench.harness import GAP, Bench, Row, SolvedProblem, machine, tracked
from rsnag.results.reports import total
from rsnag_common.errors import RunError
from rsnag_server.planning.link import Link

_USUAL_SETS = (
    *("colon-cancer", "duke", "bioresponse", "dorothea", "rt_polarity", "news20_bin"),
    *("a9a", "mushrooms", "phishing", "splice"),
)
_WIDE, _VERY_WIDE = 1000, 50_000
"""The features from which scalars, and then dense L-BFGS's bytes and time, are compared."""
_LINK = "2mbit,20ms"
_SET_UP_TRIPS = 6


@dataclass
class Trials:
    """The runs on one problem, each to the target loss."""

    problem: SolvedProblem
    seeds: int
    runs: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def run(self, label: str, seeds: int, **options: Any) -> None:
        for seed in range(seeds):
            fit = self.problem.reach(seed=seed, **options)
            if not self.problem.is_reached(fit):
                raise RunError(f"{label} missed the target on {self.problem.data.name}.")
            row = self.names | {"choice": label} | _measures(fit.report)
            self.runs.setdefault(label, []).append(row)

    @property
    def names(self) -> dict[str, str]:
        intercept = "yes" if self.problem.intercept else "no"
        return {"data": self.problem.data.name, "intercept": intercept}

    def typical(self, label: str, measure: str) -> float:
        return float(median(run[measure] for run in self.runs[label][: self.seeds]))

    def least(self, labels: Sequence[str], measure: str) -> float:
        return min(self.typical(label, measure) for label in labels)


def run(bench: Bench) -> None:
    workers = bench.workers
    seeds, many = (1, 2) if bench.quick else (5, 20)
    sets = bench.sets(_USUAL_SETS)
    bench.say(
        f"{workers} workers, to within {GAP:g} of the optimum, all phases and both directions, "
        f"on {machine()}. Adaptive is the median of {seeds} seeds, "
        "and one run at 8 bits and at full rank. L-BFGS "
        "draws nothing at random. Dense L-BFGS is the gradients of our 32-bit run × d × 4 bytes "
        f"each way; its time on {_LINK} is computed, with no computing or headers. Ours is "
        "measured on the simulated link, plus its set-up's computed time."
    )
    cases = [(data, intercept) for data in sets for intercept in (False, True)]
    runs: list[Row] = []
    ratios: list[Row] = []
    for data, intercept in tracked("Measuring", cases, len(cases)):
        trials = _measure(SolvedProblem.of(data, workers, intercept=intercept), seeds, many)
        runs += [row for rows in trials.runs.values() for row in rows]
        ratios += [{"measure": k, **trials.names, "ratio": ratio} for k, ratio in _ratios(trials)]
        bench.record("runs", runs)
    order = list(dict.fromkeys(row["measure"] for row in ratios))
    bench.table("targets", sorted(ratios, key=lambda row: order.index(row["measure"])))


def _measure(problem: SolvedProblem, seeds: int, many: int) -> Trials:
    trials, features = Trials(problem, seeds), problem.data.matrix.shape[1]
    trials.run("adaptive", many if features >= _WIDE else seeds, method="adaptive")
    trials.run("auto", 1)
    chosen, default = trials.runs["auto"][0], trials.runs["adaptive"][0]
    if all(chosen[key] == default[key] for key in ("method", "rank", "bits")):
        trials.runs["auto"] = [row | {"choice": "auto"} for row in trials.runs["adaptive"][:seeds]]
    trials.run("adaptive, 8 bits", 1, method="adaptive", bits=8)
    trials.run("adaptive, full rank", 1, method="adaptive", rank=features)
    for bits in (4, 8, 32, 64):
        trials.run(f"lbfgs, {bits} bits", 1, method="lbfgs", bits=bits)
    if features >= _VERY_WIDE:
        trials.run("on the link", seeds, backend="grpc", link=_LINK, simulate_link=True)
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


def _ratios(trials: Trials) -> Iterator[tuple[str, float]]:
    features = trials.problem.data.matrix.shape[1]
    lbfgs = [label for label in trials.runs if label.startswith("lbfgs")]
    scalars, size = trials.typical("adaptive", "scalars"), trials.typical("adaptive", "bytes")
    if features >= _WIDE:
        yield "scalars: lbfgs over adaptive", trials.typical("lbfgs, 64 bits", "scalars") / scalars
        yield "scalars: best lbfgs over adaptive", trials.least(lbfgs, "scalars") / scalars
        sizes = [row["bytes"] for row in trials.runs["adaptive"]]
        yield f"bytes: worst of {len(sizes)} seeds over median", max(sizes) / median(sizes)
        yield "bytes: best lbfgs over adaptive", trials.least(lbfgs, "bytes") / size
    if features >= _VERY_WIDE:
        gradients = trials.typical("lbfgs, 32 bits", "rounds")
        dense = gradients * trials.typical("lbfgs, 32 bits", "parameters") * 4 * 2
        yield "bytes: dense L-BFGS over adaptive", dense * trials.problem.workers / size
        seconds = Link.parse(_LINK).seconds(dense, gradients)
        ours = trials.typical("on the link", "link seconds")
        yield f"time on {_LINK}: dense L-BFGS over auto", seconds / ours
    best = trials.least([*lbfgs, *(k for k in trials.runs if k.startswith("adaptive"))], "bytes")
    yield "bytes: auto over best fixed choice", trials.typical("auto", "bytes") / best
