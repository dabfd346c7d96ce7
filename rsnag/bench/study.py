"""`rsnag bench study`: a cross-validated search, against cold fits and against folds in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsnag.backends.local_files import part_name
from rsnag.bench.harness import Bench, Dataset, Measurement, Row, measure, tracked
from rsnag.results.folder import model_of
from rsnag_common import rng
from rsnag_common.arrays import Indices
from rsnag_common.losses import LOSSES
from rsnag_common.schema.columns import Selection
from rsnag_server.options import Stopping
from rsnag_server.selection.cross_validation import fold_tolerance
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

_USUAL_SETS = "rt_polarity", "flights", "golub"
_LASSOS = {"golub"}
"""These are searched as gene sets are: a standardised lasso."""
_FOLDS = 5
_FACTORS = np.logspace(-2.5, 1, 8)
"""The values of C, as multiples of the data set's own."""


class FoldedData:
    """One data set, with its rows dealt to sites and to folds."""

    def __init__(self, data: Dataset, workers: int, folds: int, grid: Sequence[float]) -> None:
        self.data, self.folds, self.grid = data, folds, grid
        rows = len(data.targets)
        self._blocks = [np.arange(rows)[run] for run in data.blocks(workers)]
        self._fold_of = rng.permutation(0, rows) % folds

    def search(self) -> Measurement:
        return self._fit(self._sources(None), C=tuple(self.grid), cv=self.folds)

    def cold(self, fold: int | None, C: float, tol: float) -> Row:
        """A job of its own, on sites that hold only this fold's training rows."""
        fit = self._fit(self._sources(fold), C=C, tol=tol)
        held_out = np.flatnonzero(self._fold_of == fold)
        return {
            "data": self.data.name,
            "fold": fold,
            "C": C,
            "tol": tol,
            "rounds": fit.rounds,
            "bytes": fit.bytes,
            "held-out rows": len(held_out),
            "held-out loss": self._loss(fit, held_out) if len(held_out) else None,
        }

    def _sources(self, fold: int | None) -> list[TableSource]:
        data, sources = self.data, []
        for k, rows in enumerate(self._blocks):
            rows = rows[self._fold_of[rows] != fold]
            table = array_table(data.matrix[rows], data.targets[rows], groups=self._fold_of[rows])
            sources.append(TableSource(part_name(data.name, k, len(self._blocks)), table))
        return sources

    def _fit(self, sources: list[TableSource], **options: Any) -> Measurement:
        return measure(sources, loss=self.data.loss, **options).converged(self.data.name)

    def _loss(self, fit: Measurement, rows: Indices) -> float:
        model, loss = model_of(fit.outcome, Selection()), LOSSES[self.data.loss]
        margins = model.decision_function(self.data.matrix[rows])
        return float(loss.values(margins, loss.recode(self.data.targets[rows])).mean())


def run(bench: Bench) -> None:
    workers, tol = bench.workers, Stopping().tol
    folds, factors = (2, _FACTORS[3:6]) if bench.quick else (_FOLDS, _FACTORS)
    sets = bench.sets(_USUAL_SETS)
    bench.say(
        f"{workers} workers, {folds} folds by {len(factors)} values of C, half a decade apart, and "
        f"a last fit on all rows to a tolerance of {tol:g}. Bytes are those of all phases and both "
        "directions. Each cold fit is a job of its own with its own plan, and pays nothing for "
        "its held-out scores. A search fits wide folds less exactly, so the cold folds are run at "
        "both tolerances. The curve's gap is the largest relative difference between the two "
        "curves of held-out loss."
    )
    fits: list[Row] = []
    comparisons: list[Row] = []
    for data in (data for data in sets if data.name not in _LASSOS):
        study = FoldedData(data, workers, folds, (data.C * factors).tolist())
        searched = study.search()
        report = searched.report
        last = study.cold(None, report["cross_validation"]["best_C"], tol)
        fits.append(last)
        for each in dict.fromkeys([tol, fold_tolerance(tol, report["parameters"])]):
            cases = [(fold, C) for fold in range(folds) for C in study.grid]
            steps = tracked(f"{data.name}, cold to {each:g}", cases, len(cases))
            cold = [study.cold(fold, C, each) for fold, C in steps]
            comparisons.append(_comparison(study, searched, cold, last))
            fits += cold
            bench.record("cold-fits", fits)
    if comparisons:
        bench.table("study", comparisons)
    bench.heading("Folds side by side")
    bench.say(
        f"--C auto with {folds} folds, side by side and with --folds-at-once 1. Round trips and "
        "bytes are those of the whole job."
    )
    searches = tracked("Searching", sets, len(sets))
    bench.table("side-by-side", [_side_by_side(data, workers, folds) for data in searches])


def _side_by_side(data: Dataset, workers: int, folds: int) -> Row:
    is_lasso = data.name in _LASSOS
    options: dict[str, Any] = {
        "loss": data.loss,
        "l1_ratio": float(is_lasso),
        "standardize": is_lasso,
    }
    together, in_turn = (
        measure(data.sources(workers), C="auto", cv=folds, folds_at_once=count, **options)
        for count in (None, 1)
    )
    return {
        "data": data.name,
        "penalty": "standardised lasso" if is_lasso else "ridge",
        "the folds' round trips": together.report["cross_validation"]["rounds"],
        "round trips": together.round_trips,
        "round trips in turn": in_turn.round_trips,
        "round trips ÷ in turn": together.round_trips / in_turn.round_trips,
        "MB": together.bytes / 1e6,
        "bytes ÷ in turn": together.bytes / in_turn.bytes,
    }


def _comparison(study: FoldedData, searched: Measurement, cold: list[Row], last: Row) -> Row:
    search = searched.report["cross_validation"]
    rows, losses = (
        np.reshape([fit[name] for fit in cold], (study.folds, -1))
        for name in ("held-out rows", "held-out loss")
    )
    curve = np.average(losses, axis=0, weights=rows)
    cold_bytes = sum(fit["bytes"] for fit in [*cold, last])
    return {
        "data": study.data.name,
        "cold folds' tol": cold[0]["tol"],
        "rounds": search["rounds"] + searched.rounds,
        "cold rounds": sum(fit["rounds"] for fit in [*cold, last]),
        "MB": searched.bytes / 1e6,
        "cold MB": cold_bytes / 1e6,
        "ratio": searched.bytes / cold_bytes,
        "curve's gap": float(np.abs(search["loss"] / curve - 1).max()),
        "best C": search["best_C"],
        "cold best C": study.grid[int(curve.argmin())],
    }
