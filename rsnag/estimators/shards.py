"""Shards in memory. Their workers see only numbers, so names and classes are translated here."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils.class_weight import compute_class_weight

from rsnag import session
from rsnag.estimators import frames
from rsnag.estimators.data import Data, Fit, is_search
from rsnag.job import Job
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag_common.arrays import Indices, Vector
from rsnag_common.errors import InputError
from rsnag_common.notices import Notice, in_report, report_entries
from rsnag_common.schema.columns import Schema, Selection, are_named
from rsnag_common.schema.labels import loss_for_classes
from rsnag_common.schema.normalise import value_key
from rsnag_common.text import listing
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

_PER_ROW = ("y", "weights", "exposures", "groups", "folds")


@dataclass(frozen=True)
class Shards(Data):
    """A matrix for each site, and the labels and other values of all their rows, in order."""

    matrices: list[Any]
    names: list[Any] | None
    y: NDArray[Any]
    weights: Vector
    exposures: Vector | None = None
    groups: NDArray[Any] | None = None
    classes: NDArray[Any] | None = None
    """For a classifier, whose `y` then holds places in this array."""
    cv: int | str | None = None
    folds: Indices | None = None
    are_sites: bool = True
    """Whether the caller gave a matrix for each site, and not one to be cut."""
    is_masked: bool = False

    def fit(self, keywords: dict[str, Any]) -> Fit:
        keywords = keywords | {"unpenalised": tuple(map(self._position, keywords["unpenalised"]))}
        if self.classes is not None:
            keywords["loss"] = loss_for_classes(len(self.classes))
            keywords["event"] = self._event(keywords["event"])
        if (earlier := keywords.get("start_from")) is not None:
            keywords["start_from"] = self._start(earlier)
        job = Job.of(**keywords, cv=self.cv if is_search(keywords) else None)
        try:
            outcome = session.fit(job, self._sources())
        except InputError as error:
            error.args = (Notice.of(error.args[0]).renamed("classes", self._class_name),)
            raise
        model = folder.model_of(outcome, Selection())
        if self.classes is not None:
            model = replace(model, labels=self.classes[model.classes])
        return Fit(model, self._with_names(outcome.report))

    def in_folds(self, cv: Any) -> Self:
        """The folds that scikit-learn would make of the pooled rows.

        Those are runs of rows, and masks need each fold at three sites. So one matrix is dealt
        again, and the caller's own sites make their folds themselves.
        """
        if isinstance(cv, str) and cv == "sites":
            return replace(self, cv=cv)
        if self.is_masked and self.are_sites and self.groups is None and is_count(cv):
            return replace(self, cv=5 if cv is None else cv)
        labels = self.y if self.classes is None else self.classes[self.y]
        folds = fold_numbers(cv, self.pooled(), labels, self.groups, self.classes is not None)
        folded = replace(self, cv=int(folds.max()) + 1, folds=folds)
        if self.are_sites or not self.is_masked:
            return folded
        places, matrix = across_folds(folds, len(self.matrices)), self.pooled()
        per_row = {name: getattr(folded, name) for name in _PER_ROW}
        per_row = {k: v[np.concatenate(places)] for k, v in per_row.items() if v is not None}
        return replace(folded, matrices=[matrix[rows] for rows in places], **per_row)

    def pooled(self) -> Any:
        if any(map(sp.issparse, self.matrices)):
            return sp.vstack(list(map(sp.csr_array, self.matrices)), "csr")
        return np.vstack(self.matrices)

    @property
    def _width(self) -> int:
        return int(self.matrices[0].shape[1])

    def _sources(self) -> list[TableSource]:
        sources, start = [], 0
        for site, matrix in enumerate(self.matrices):
            rows = slice(start, start := start + matrix.shape[0])
            per_row = (self.weights, self.exposures, self.folds)
            table = array_table(
                matrix, self.y[rows], *(v if v is None else v[rows] for v in per_row)
            )
            sources.append(TableSource(f"shard {site}", table))
        return sources

    def _event(self, event: Any) -> int | None:
        """Its place among the classes."""
        assert self.classes is not None
        classes = self.classes.tolist()
        if event is not None and event not in classes:
            raise InputError(f"event={event!r} is not among the classes of y: {classes[:12]}.")
        return None if event is None else classes.index(event)

    def _position(self, column: Any) -> str:
        """From 1, of a column that is given by its name or else by its index."""
        is_flag = isinstance(column, bool | np.bool_)
        if self.names is not None and column in self.names and not is_flag:
            return str(self.names.index(column) + 1)
        is_index = isinstance(column, int | np.integer) and not is_flag
        if is_index and -self._width <= column < self._width:
            return str(int(column) % self._width + 1)
        known = f"one of {listing(map(str, self.names), most=12)} or " if self.names else ""
        raise InputError(
            f"unpenalised has {column!r}, which is no column of X. Give {known}an index from 0 to "
            f"{self._width - 1}."
        )

    def _start(self, earlier: Model) -> Model:
        """An earlier model, with these shards' columns and codes for classes."""
        schema, coef = earlier.schema, earlier.coef
        if schema is None:
            return earlier
        if self.names is not None and are_named(schema.columns):
            places = {name: place for place, name in enumerate(frames.dummy_names(schema))}
            found = np.array([places.get(str(name), -1) for name in self.names])
            coef = coef[:, found] * (found >= 0)
        elif schema.features != self._width:
            raise InputError(
                f"The model to start from has {schema.features:,} features and X has "
                f"{self._width:,}. Name the columns of both, or drop start_from and warm_start."
            )
        labels = () if self.classes is None else self.classes.tolist()
        codes = {value_key(str(label)): str(code) for code, label in enumerate(labels)}
        classes = tuple(codes.get(value_key(name), f"not {name}") for name in schema.classes)
        return Model(coef, earlier.intercept, Schema(self._width, schema.loss, classes))

    def _with_names(self, report: dict[str, Any]) -> dict[str, Any]:
        """The report names a feature by its position from 1."""

        def name(term: str) -> str:
            if not (term.isdigit() and 0 < int(term) <= self._width):
                return term
            return f"x{int(term) - 1}" if self.names is None else str(self.names[int(term) - 1])

        for row in report.get("coefficients", ()):
            row["term"] = name(row["term"])
        if report["event"] is not None:
            report["event"] = self._class_name(report["event"])
        if "aliased" in report:
            report["aliased"] = list(map(name, report["aliased"]))
        if "path" in (curve := report.get("cross_validation", {})):
            curve["path"] = {name(term): path for term, path in curve["path"].items()}
        warnings = [
            warning.renamed("terms", name).renamed("classes", self._class_name)
            for warning in in_report(report)
        ]
        return report | report_entries(warnings)

    def _class_name(self, code: str) -> str:
        assert self.classes is not None
        return str(self.classes[int(code)])


def class_weighted(class_weight: Any, y: NDArray[Any], weights: Vector) -> Vector:
    """Each row's weight times its class's."""
    classes, targets = np.unique(y, return_inverse=True)
    factors = compute_class_weight(class_weight, classes=classes, y=y, sample_weight=weights)
    # "balanced" gives an infinite factor to a class whose rows all weigh nothing.
    return weights * np.where(weights > 0, factors[targets], 0.0)


def is_count(cv: Any) -> bool:
    return cv is None or isinstance(cv, numbers.Integral)


def across_folds(folds: Indices, workers: int) -> list[Indices]:
    """Each worker's rows, with an even share of every fold."""
    order = np.argsort(folds, kind="stable")
    return [order[worker::workers] for worker in range(workers)]


def fold_numbers(cv: Any, X: Any, y: NDArray[Any], groups: Any, is_classifier: bool) -> Indices:
    """The fold in which scikit-learn would hold out each row."""
    if groups is not None and is_count(cv):
        cv = (StratifiedGroupKFold if is_classifier else GroupKFold)(5 if cv is None else cv)
    splitter = check_cv(cv, y, classifier=is_classifier)
    every, folds, count = np.arange(len(y)), np.full(len(y), -1), 0
    for train, test in splitter.split(X, y, groups):
        is_whole = np.array_equal(np.sort(np.append(every[train], every[test])), every)
        if not is_whole or (folds[test] >= 0).any():
            raise _no_partition()
        folds[test], count = count, count + 1
    if (folds < 0).any() or count < 2:
        raise _no_partition()
    return folds


def _no_partition() -> InputError:
    return InputError(
        "cv must hold out each row exactly once and train on all the others, as KFold and "
        "GroupKFold do. For other splits, use GridSearchCV around an estimator without CV."
    )
