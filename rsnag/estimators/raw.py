"""Frames in memory that workers read as they would files: with text, empty cells and options."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.utils import check_array

from rsnag import session
from rsnag.estimators import frames
from rsnag.estimators.data import Data, Fit, column_options, is_search, scores_on
from rsnag.estimators.dealing import cut, per_site
from rsnag.estimators.job_options import ReadingOptions
from rsnag.estimators.parameters import given, listed
from rsnag.estimators.shards import across_folds, class_weighted, fold_numbers, is_count
from rsnag.job import Job
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag_common.arrays import Indices
from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.schema.normalise import name_key, value_key
from rsnag_common.text import quote
from rsnag_server.formulas.parser import parse_formula
from rsnag_worker.sources import TableSource


def needs_reading(estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> bool:
    """Whether there is more to X than the finite numbers that scikit-learn would take."""
    if given(estimator, ReadingOptions) or per_row.get("cluster") is not None:
        return True
    parts = X if isinstance(X, list | tuple) else [X]
    parts = [part[0] if isinstance(part, list | tuple) and part else part for part in parts]
    if not parts or any(frames.column_names(part) is None for part in parts):
        return False
    if any(isinstance(value, str) for value in (y, *per_row.values())):
        return True
    try:
        for part in parts:
            check_array(part, dtype=np.float64, accept_sparse=True)
    except (TypeError, ValueError):
        return True
    return False


@dataclass(frozen=True)
class RawFrames(Data):
    """An Arrow table for each site. `options` name the label's column and others, as for files."""

    tables: list[Any]
    options: dict[str, Any]
    is_classifier: bool
    are_sites: bool
    """Whether the caller gave a table for each site, which `site` then tells apart."""
    cv: int | str | None = None
    places: list[Indices] | None = None
    """Where each table's rows stand in X, if that was cut, so that a message can point at one."""
    is_masked: bool = False

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> Self:
        """Arguments that are values, and not the name of a column, join X as columns."""
        arguments = {"y": y, **per_row}
        names = {name: value for name, value in arguments.items() if isinstance(value, str)}
        values = {k: v for k, v in arguments.items() if k not in names and v is not None}
        shards = per_site(X, values, estimator.workers)
        parts = shards or [{"X": X, **values}]
        tables = [frames.as_table(part.pop("X")) for part in parts]
        for name in parts[0]:
            names[name] = _unused_name(tables[0], getattr(parts[0][name], "name", None), name)
            for site, (table, part) in enumerate(zip(tables, parts, strict=True)):
                column = frames.as_column(part[name], len(table), name)
                tables[site] = table.append_column(names[name], column)
        outcome = Formula(parse_formula(estimator.formula)).outcome if estimator.formula else None
        own = outcome.text if outcome and outcome.operator == "column" else None
        options = column_options(names.pop("y", own), names)
        raw = cls(tables, options, is_classifier(estimator), are_sites=shards is not None)
        raw = replace(raw, is_masked=bool(estimator.secure_aggregation))
        if shards is None:
            raw = raw._cut(estimator.workers)
        if getattr(estimator, "class_weight", None) is None:
            return raw
        return raw._with_class_weights(estimator)

    def fit(self, keywords: dict[str, Any]) -> Fit:
        if not all(isinstance(name, str) for name in keywords["unpenalised"]):
            raise InputError("With raw columns, unpenalised takes their names, as text.")
        if self.cv is not None and not is_search(keywords):
            return replace(self._without("groups"), cv=None).fit(keywords)
        drop = (*listed(keywords.get("drop")), *self.options.get("drop", ()))
        keywords = keywords | self.options | {"drop": drop, "cv": self.cv}
        labels = self._labels()
        if len(labels) == 2 and keywords["event"] is None:
            keywords["event"] = list(labels.values())[1]
        job = Job.of(**keywords)
        outcome = session.fit(job, [*self._sources()])
        model = folder.model_of(outcome, job.options.model.selection)
        keys = [value_key(str(label)) for label in model.classes.tolist()]
        if labels and labels.keys() >= set(keys):
            model = _in_order(replace(model, labels=np.array([labels[key] for key in keys])))
        return Fit(model, outcome.report)

    def evaluate(self, model: Model) -> dict[str, Any]:
        return scores_on([*self._sources()], model, backend="inprocess", **self.options)

    def _sources(self) -> Iterator[TableSource]:
        from rsnag_worker.readers.arrow import from_arrow

        for number, table in enumerate(self.tables):
            name = f"shard {number}"
            origin = frames.origin(name, table)
            if self.places is not None:
                origin = replace(origin, name="X", numbers=self.places[number] + 1)
            rows = from_arrow(table, origin)
            yield TableSource(name, rows, site=name if self.are_sites else "")

    def in_folds(self, cv: Any) -> Self:
        """As `Shards.in_folds`. Those of an outcome that a formula derives are left to the job."""
        is_within_sites = self.is_masked and self.are_sites and "groups" not in self.options
        is_the_jobs = is_within_sites or "label" not in self.options
        if isinstance(cv, str) or (is_count(cv) and is_the_jobs):
            return replace(self, cv=5 if cv is None else cv)
        labels = np.zeros(sum(map(len, self.tables)))
        if self.is_classifier and "label" in self.options:
            labels = self._values("label").astype(str)
        groups = self._values("groups").astype(str) if "groups" in self.options else None
        folds = fold_numbers(cv, labels, labels, groups, self.is_classifier)
        folded = replace(self._with("groups", folds), cv=int(folds.max()) + 1)
        if self.are_sites or not self.is_masked:
            return folded
        import pyarrow as pa

        whole, places = pa.concat_tables(folded.tables), across_folds(folds, len(self.tables))
        return replace(folded, tables=list(map(whole.take, places)), places=places)

    def _cut(self, workers: int | None) -> Self:
        """The one table into runs of rows, or if it has clusters, into shards of whole ones."""
        (table,) = self.tables
        places, tables = cut(np.arange(len(table)), workers), cut(table, workers)
        if "cluster" in self.options:
            keys = [value_key(str(value)) for value in self._values("cluster").tolist()]
            shards = np.unique(keys, return_inverse=True)[1] % len(tables)
            places = [np.flatnonzero(shards == shard) for shard in range(shards.max() + 1)]
            tables = list(map(table.take, places))
        return replace(self, tables=tables, places=places)

    def _labels(self) -> dict[str, Any]:
        """A classifier's labels in scikit-learn's order and their own type, by their keys."""
        if not (self.is_classifier and "label" in self.options):
            return {}
        held = {label for label in self._values("label").tolist() if label is not None}
        return {value_key(str(label)): label for label in sorted(held, key=_sort_key)}

    def _with_class_weights(self, estimator: Any) -> Self:
        leaves_rows_out = estimator.missing == "drop" or getattr(estimator, "where", None)
        if "label" not in self.options or (
            estimator.class_weight == "balanced" and leaves_rows_out
        ):
            raise InputError(
                "class_weight needs y, and 'balanced' needs to know which rows count. Pass y and "
                "only those rows, or give sample_weight."
            )
        labels = self._values("label")
        weights = np.ones(len(labels))
        if "weights" in self.options:
            weights = self._values("weights").astype(np.float64)
        known = np.array([label is not None for label in labels.tolist()])
        typed = np.array(labels[known].tolist())
        weights[known] = class_weighted(estimator.class_weight, typed, weights[known])
        return self._with("weights", weights)

    def _values(self, option: str) -> NDArray[Any]:
        """The column that this option names, of all sites."""
        values, name = [], self.options[option]
        for table in self.tables:
            keys = list(map(name_key, table.column_names))
            if name_key(name) not in keys:
                raise InputError(
                    f"X has no column {quote(name)}. Check the argument that names it."
                )
            values += table.column(keys.index(name_key(name))).to_pylist()
        return np.array(values, object)

    def _with(self, option: str, values: NDArray[Any]) -> Self:
        """With one more column, which this option then names."""
        name = f"({option} of the fit)"
        parts = np.split(values, np.cumsum(list(map(len, self.tables)))[:-1])
        pairs = zip(self.tables, parts, strict=True)
        tables = [table.append_column(name, [part]) for table, part in pairs]
        return replace(self, tables=tables, options=self._without(option).options | {option: name})

    def _without(self, option: str) -> Self:
        """The column that this option named is no feature either."""
        options = dict(self.options)
        options["drop"] = (*options.get("drop", ()), *listed(options.pop(option, None)))
        return replace(self, options=options)


def _sort_key(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label


def _in_order(model: Model) -> Model:
    """Files order more than two classes whatever their capitals, and scikit-learn does not."""
    if len(model.coef) == 1 or model.schema is None:
        return model
    order = np.argsort(model.classes)
    schema = replace(model.schema, classes=tuple(model.schema.classes[k] for k in order))
    return Model(
        model.coef[order], model.intercept[order], schema, model.selection, model.classes[order]
    )


def _unused_name(table: Any, own: object, argument: str) -> str:
    """A Series keeps its name, unless X has such a column."""
    if isinstance(own, str) and own and name_key(own) not in map(name_key, table.column_names):
        return own
    return f"({argument})"
