"""`rsnag bench release`: a default fit's bytes and CPU time, against another release's."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rsnag.bench.harness import (
    GAP,
    Bench,
    Dataset,
    Row,
    SolvedProblem,
    geometric_means,
    machine,
    tracked,
)
from rsnag.bench.harness.timing import SMALLEST_ROUND, best_of
from rsnag.bench.speed.rounds import bioresponse
from rsnag.results.reports import total
from rsnag_common.errors import InputError, RunError, printable

_USUAL_SETS = "duke", "dorothea", "rt_polarity", "news20_bin", "flights", "imdb"
_SOURCE_FOLDERS = ".", "common", "proto", "worker", "server"
_SOFTMAX_ROUNDS = 4, 44


@dataclass(frozen=True)
class _Release:
    folder: Path | None
    """None for this one."""

    def fit(self, stored: Path, data: Dataset, **options: Any) -> dict[str, Any]:
        """In a process of its own, with one thread."""
        settings = json.dumps({"loss": data.loss, "C": data.C, **options})
        command = [sys.executable, "-P", Path(__file__).with_name("probe.py"), stored, settings]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        if self.folder is not None:
            paths = (str(self.folder / name) for name in _SOURCE_FOLDERS)
            environment |= {"PYTHONPATH": os.pathsep.join(paths), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            list(map(str, command)), env=environment, capture_output=True, text=True
        )
        if done.returncode:
            cause = printable(done.stderr.strip().rpartition("\n")[2], 500)
            raise RunError(f"{self.folder or 'This release'} could not fit {data.name}: {cause}")
        found: dict[str, Any] = json.loads(done.stdout)
        if self.folder is not None and not Path(found["home"]).is_relative_to(self.folder):
            raise RunError(f"Python took rsnag from {found['home']}, and not from --against.")
        return found


def run(bench: Bench, against: Path) -> None:
    if not (against / "rsnag" / "__init__.py").is_file():
        raise InputError(
            f"--against {against} holds no rsnag/__init__.py. Name the top folder of another "
            "release's source, such as one made by `git worktree add`."
        )
    releases, workers = (_Release(against.resolve()), _Release(None)), bench.workers
    sets = bench.sets(_USUAL_SETS)
    bench.say(
        f"Default fits with {workers} workers in one process, on {machine()}. Bytes are the "
        f"meter's, over all phases and both directions, to within {GAP:g} of the optimum. Softmax "
        "and rs-nag at r = 1 are timed by the round instead. For softmax that is the CPU time "
        "between a fit of {} rounds and one of {}.".format(*_SOFTMAX_ROUNDS)
    )
    fits: list[Row] = []
    rounds: list[Row] = []
    for data in tracked("Fitting", sets, len(sets)):
        with tempfile.TemporaryDirectory() as scratch:
            stored = data.save(Path(scratch, "rows.npz"))
            if data.loss == "softmax":
                rounds.append(_round_row(releases, stored, data, _SOFTMAX_ROUNDS, workers=workers))
            else:
                fits.append(_fit_row(releases, stored, SolvedProblem.of(data, workers)))
    with tempfile.TemporaryDirectory() as scratch:
        data = bioresponse(bench)
        stored, turns = data.save(Path(scratch, "rows.npz")), 1 if bench.quick else 5
        counts = 100, 400 if bench.quick else 5100
        options = SMALLEST_ROUND | {"workers": 1, "fit_intercept": False}
        rounds.append(_round_row(releases, stored, data, counts, turns, **options))
    if len(fits) > 1:
        fits.append(geometric_means(fits))
    for name, rows in ("release-fits", fits), ("release-rounds", rounds):
        if rows:
            bench.table(name, rows)


def _fit_row(releases: tuple[_Release, _Release], stored: Path, problem: SolvedProblem) -> Row:
    data, goal = problem.data, {"tol": GAP, "target_loss": problem.target}
    fits = [each.fit(stored, data, workers=problem.workers, **goal) for each in releases]
    reports = [fit["report"] for fit in fits]
    if any(problem.gap(report["loss"]) > GAP for report in reports):
        raise RunError(f"A fit of {data.name} ended short of its target.")
    return {
        "data": data.name,
        "rounds then": reports[0]["rounds"],
        "rounds now": reports[1]["rounds"],
        **_compared("bytes", *(total(report["communication"], "bytes") for report in reports)),
        **_compared("CPU s", *(fit["seconds"] for fit in fits)),
    }


def _round_row(
    releases: tuple[_Release, _Release],
    stored: Path,
    data: Dataset,
    counts: tuple[int, int],
    turns: int = 1,
    **options: Any,
) -> Row:
    """From the difference between a short fit and a long one, each the quickest of its turns."""

    def seconds(release: _Release, count: int) -> float:
        fit = release.fit(stored, data, turns=turns, max_rounds=count, tol=0, **options)
        if fit["report"]["rounds"] != count:
            raise RunError(f"A fit of {data.name} ended within {count} rounds, too soon to time.")
        return float(fit["seconds"])

    timers = [functools.partial(seconds, each, count) for count in counts for each in releases]
    short, long = np.reshape(best_of(turns, *timers), (2, 2))
    then, now = (1e3 * (long - short) / (counts[1] - counts[0])).tolist()
    names = {"data": data.name, "method": options.get("method", "auto")}
    return {**names, **_compared("CPU ms a round", then, now)}


def _compared(measure: str, then: float, now: float) -> Row:
    return {f"{measure} then": then, f"{measure} now": now, f"{measure}, now ÷ then": now / then}
