"""`rsnag bench study`: a cross-validated search, against the same fits run one by one from cold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsnag import session
from rsnag.backends.local_files import DEFAULT_WORKERS, part_name
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset, Reading
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results, Row, Settings
from rsnag.job import Job
from rsnag.results.folder import model_of
from rsnag.results.reports import total
from rsnag_common import rng
from rsnag_common.arrays import Indices
from rsnag_common.errors import RunError
from rsnag_common.losses import LOSSES
from rsnag_common.schema.columns import Selection
from rsnag_server.options import Stopping
from rsnag_server.run import Outcome
from rsnag_server.selection.cross_validation import fold_tolerance
from rsnag_worker.readers import array_table
from rsnag_worker.readers.table import block
from rsnag_worker.sources import TableSource

_USUAL_SETS = ("rt_polarity", "flights")
_FOLDS = 5
_FACTORS = np.logspace(-2.5, 1, 8)
"""The values of C, as multiples of the data set's own."""
_TARGET = 0.5


class Study:
    """One data set, with its rows dealt to sites and to folds."""

    def __init__(self, data: Dataset, workers: int, folds: int, grid: Sequence[float]) -> None:
        self.data, self.folds, self.grid = data, folds, grid
        rows = len(data.targets)
        self._blocks = [np.array(block(data.name, rows, (k, workers))) for k in range(workers)]
        self._fold_of = rng.permutation(0, rows) % folds

    def search(self) -> dict[str, Any]:
        return self._fit(self._sources(None), C=tuple(self.grid), cv=self.folds).report

    def cold(self, fold: int | None, C: float, tol: float) -> Row:
        """A job of its own, on sites that hold only this fold's training rows."""
        outcome = self._fit(self._sources(fold), C=C, tol=tol)
        held_out = np.flatnonzero(self._fold_of == fold)
        return {
            "data": self.data.name,
            "fold": fold,
            "C": C,
            "tol": tol,
            "rounds": outcome.report["rounds"],
            "bytes": _bytes(outcome.report),
            "held-out rows": len(held_out),
            "held-out loss": self._loss(outcome, held_out) if len(held_out) else None,
        }

    def _sources(self, fold: int | None) -> list[TableSource]:
        data, sources = self.data, []
        for k, rows in enumerate(self._blocks):
            rows = rows[self._fold_of[rows] != fold]
            table = array_table(data.matrix[rows], data.targets[rows], groups=self._fold_of[rows])
            sources.append(TableSource(part_name(data.name, k, len(self._blocks)), table))
        return sources

    def _fit(self, sources: list[TableSource], **options: Any) -> Outcome:
        outcome = session.fit(Job.of(backend="inprocess", loss=self.data.loss, **options), sources)
        if outcome.report["status"] != "converged":
            raise RunError(f"A fit on {self.data.name} at C = {options['C']} did not converge.")
        return outcome

    def _loss(self, outcome: Outcome, rows: Indices) -> float:
        model, loss = model_of(outcome, Selection()), LOSSES[self.data.loss]
        margins = model.decision_function(self.data.matrix[rows])
        return float(loss.values(margins, loss.recode(self.data.targets[rows])).mean())


def run(settings: Settings, results: Results, reading: Reading | None = None) -> None:
    reading = reading or Reading()
    workers, tol = reading.workers or DEFAULT_WORKERS, Stopping().tol
    folds, factors = (2, _FACTORS[3:6]) if settings.quick else (_FOLDS, _FACTORS)
    files = datasets.files_in(settings.data)
    usual = [name for name in _USUAL_SETS if name in files] or list(files)
    sets = datasets.for_race(settings, results, reading, usual)
    results.say(
        f"{workers} workers, {folds} folds by {len(factors)} values of C, half a decade apart, and "
        f"a last fit on all rows to a tolerance of {tol:g}. Bytes are those of all phases and both "
        "directions. Each cold fit is a job of its own with its own plan, and pays nothing for "
        "its held-out scores. A search fits wide folds less exactly, so the cold folds are run at "
        "both tolerances. The curve's gap is the largest relative difference between the two "
        f"curves of held-out loss. The target is a ratio of at most {_TARGET}."
    )
    fits: list[Row] = []
    verdicts: list[Row] = []
    for data in sets:
        study = Study(data, workers, folds, (data.C * factors).tolist())
        report = study.search()
        last = study.cold(None, report["cross_validation"]["best_C"], tol)
        fits.append(last)
        for each in dict.fromkeys([tol, fold_tolerance(tol, report["parameters"])]):
            cases = [(fold, C) for fold in range(folds) for C in study.grid]
            steps = tracked(f"{data.name}, cold to {each:g}", cases, len(cases))
            cold = [study.cold(fold, C, each) for fold, C in steps]
            verdicts.append(_verdict(study, report, cold, last))
            fits += cold
            results.record("cold-fits", fits)
    results.table("study", verdicts)


def _verdict(study: Study, report: dict[str, Any], cold: list[Row], last: Row) -> Row:
    search = report["cross_validation"]
    rows, losses = (
        np.reshape([fit[name] for fit in cold], (study.folds, -1))
        for name in ("held-out rows", "held-out loss")
    )
    curve = np.average(losses, axis=0, weights=rows)
    cold_bytes = sum(fit["bytes"] for fit in [*cold, last])
    return {
        "data": study.data.name,
        "cold folds' tol": cold[0]["tol"],
        "rounds": search["rounds"] + report["rounds"],
        "cold rounds": sum(fit["rounds"] for fit in [*cold, last]),
        "MB": _bytes(report) / 1e6,
        "cold MB": cold_bytes / 1e6,
        "ratio": _bytes(report) / cold_bytes,
        "target": "met" if _bytes(report) <= _TARGET * cold_bytes else "missed",
        "curve's gap": float(np.abs(search["loss"] / curve - 1).max()),
        "best C": search["best_C"],
        "cold best C": study.grid[int(curve.argmin())],
    }


def _bytes(report: dict[str, Any]) -> int:
    return total(report["communication"], "bytes")
