"""A table of unnamed numeric columns: LIBSVM, .npz or arrays in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_FEATURES
from rsnag_common.schema.columns import COMPACT_ABOVE, Schema, Selection, ShardInfo
from rsnag_common.schema.faults import refuse
from rsnag_common.schema.normalise import fold, is_number, plain
from rsnag_common.text import listing, quote
from rsnag_worker.readers.cells import Cells, Floats, Integers, Mask
from rsnag_worker.readers.errors import CHANGED, file_error, shape_error
from rsnag_worker.readers.labels import distinct_labels, encode_labels, label_faults
from rsnag_worker.readers.table import Census, Gaps, Matrix, Origin, Query, Shard, Table

_FEW_IN_USE = 1 / 8  # with more at one site, all sites together would save too little


@dataclass(frozen=True, eq=False)
class MatrixTable(Table):
    """NaN marks an empty cell. For LIBSVM, `lowest_index` is set and column j is index j."""

    origin: Origin
    matrix: Matrix
    labels: Cells | None
    weights: Floats | None = None
    lowest_index: int | None = None
    ignored: tuple[str, ...] = ()
    exposures: Floats | None = None
    groups: Integers | None = None
    is_file: bool = False
    """Only a file is fitted on just the columns in use: a caller's arrays keep their width."""

    def __post_init__(self) -> None:
        rows, columns = _find(self.matrix, np.isinf)
        if len(rows):
            place = f"{self.origin.at(rows[0])}, {self._title(columns[0])}"
            raise file_error(place, ": the value is infinite", "Correct it or remove the row")

    def describe(self, selection: Selection) -> ShardInfo:
        labels = self._required_labels()
        for option, name in selection.row_columns.items():
            raise self._unnamed_error(f"--{option} cannot name {quote(name)}")
        self._check_marks(selection)
        kept, empty, faults = self._gaps().with_unfilled(labels).survey(selection.missing)
        labels = labels.take(kept)
        faults += label_faults(labels, self.origin.take(kept), selection.loss)
        if selection.follow_up is None:
            refuse(faults)
        named = (*selection.drop, *selection.categorical, *selection.numeric)
        info = ShardInfo(
            rows=int(kept.sum()),
            width=int(self.matrix.shape[1]),
            lowest_index=self.lowest_index,
            absent=named + (() if selection.label is None else (selection.label,)),
            empty=empty,
            faults=tuple(faults),
        )
        if empty or faults:
            return info
        matrix, used = self.matrix, self._used_columns(selection)
        sums: tuple[float, ...] = ()
        gaps: tuple[int, ...] = ()
        if selection.missing == "mean":
            matrix = _take(_compacted(matrix, used)[0] if len(used) else matrix, kept)
            width = matrix.shape[1]
            gaps = tuple(np.bincount(_find(matrix, np.isnan)[1], minlength=width).tolist())
            sums = tuple(_filled(matrix, np.zeros(width)).sum(axis=0).tolist())
        return replace(
            info,
            labels=distinct_labels(labels, selection.loss),
            sums=sums,
            gaps=gaps,
            dropped_rows=int((~kept).sum()),
            ignored=self.ignored,
            index_steps=tuple(np.diff(used, prepend=-1).tolist()),
        )

    def census(self, selection: Selection) -> Census:
        info, labels = self.describe(selection), self._required_labels()
        kept = self._gaps().with_unfilled(labels).survey(selection.missing)[0]
        return Census(info.rows, {}, labels.take(kept).counts() if info.labels else {}, ())

    def restricted(self, columns: Sequence[str]) -> Table:
        raise self._unnamed_error("a list of allowed columns cannot apply to it")

    def encode(self, schema: Schema, selection: Selection) -> Shard:
        labels = self._required_labels()
        kept = self._gaps().with_unfilled(labels).kept(selection.missing)
        matrix, unseen = self._features(kept, schema, selection)
        if unseen:
            raise file_error(self.origin.name, f": it has features beyond those {CHANGED}")
        targets = encode_labels(labels.take(kept), self.origin.take(kept), schema)
        groups = None if self.groups is None else self.groups[kept]
        return Shard(matrix, targets, *self._row_values(kept), groups)

    def query(self, schema: Schema, selection: Selection) -> Query:
        self._check_marks(selection)
        kept = self._gaps().kept(selection.missing)
        matrix, unseen = self._features(kept, schema, selection)
        labels = None if self.labels is None else self.labels.take(kept)
        warnings = self._by_position(False, schema)
        return Query(matrix, kept, labels, unseen, 0, warnings, *self._row_values(kept))

    def _content(self) -> Iterator[object]:
        yield self.matrix.shape, self.lowest_index
        if sparse.issparse(self.matrix):
            yield from (self.matrix.data, self.matrix.indices, self.matrix.indptr)
        else:
            yield self.matrix
        yield self.weights
        if self.labels is not None:
            yield from (self.labels.numbers, self.labels.words, self.labels.codes)
        if self.exposures is not None or self.groups is not None:
            yield from (self.exposures, self.groups)

    def _row_values(self, kept: Mask) -> tuple[Floats | None, Floats | None]:
        weights, exposures = (v if v is None else v[kept] for v in (self.weights, self.exposures))
        return weights, exposures

    def _check_marks(self, selection: Selection) -> None:
        words = set(map(fold, self.labels.words if self.labels else ()))
        if any(is_number(plain(mark)) or fold(mark) in words for mark in selection.na):
            rule = " is not a table, so --na cannot apply to it. Save its empty cells as NaN"
            raise file_error(self.origin.name, rule)

    def _used_columns(self, selection: Selection) -> Integers:
        """The columns in use, if they are wanted. The last always counts, so there is one."""
        width, follow_up = self.matrix.shape[1], selection.follow_up
        none = np.zeros(0, np.intp)
        if not (follow_up and self.is_file and sparse.issparse(self.matrix)):
            return none
        if not (follow_up.indices or width > COMPACT_ABOVE):
            return none
        used = np.union1d(self.matrix.indices, [max(width, 1) - 1])
        return used if follow_up.indices or len(used) < _FEW_IN_USE * width else none

    def _unnamed_error(self, effect: str) -> InputError:
        fault = f" has no columns with names, so {effect}"
        return file_error(self.origin.name, fault, "Save the data as CSV or Parquet")

    def _title(self, column: int) -> str:
        return f"column {column + 1}" if self.lowest_index is None else f"index {column}"

    def _required_labels(self) -> Cells:
        if self.labels is None:
            cure = "Save them as y" if self.lowest_index is None else "Start each line with one"
            raise file_error(self.origin.name, f" has no labels. {cure}")
        return self.labels

    def _gaps(self) -> Gaps:
        return Gaps(self.origin, *_find(self.matrix, np.isnan), self._title)

    def _features(self, kept: Mask, schema: Schema, selection: Selection) -> tuple[Matrix, int]:
        """The kept rows at the schema's width, and the number of features cut off to fit it."""
        if text := [column.name for column in schema.columns if column.categories]:
            raise self._unnamed_error(f"it cannot hold the model's text columns {listing(text)}")
        matrix = _take(self.matrix, kept)
        if self.lowest_index is not None:
            matrix = _rebased(matrix, self._base(schema, selection), schema.features)
        width = matrix.shape[1]
        unseen = 0
        if schema.indices:
            matrix, unseen = _compacted(sparse.csr_array(matrix), np.array(schema.indices))
        elif width > schema.features and (self.lowest_index, schema.index_base) != (None, None):
            unseen = len(np.unique(matrix[:, schema.features :].nonzero()[1]))
            matrix = matrix[:, : schema.features]
        elif width != schema.features:
            fault = f" has {width:,} columns, but the model has {schema.features:,} features"
            raise file_error(self.origin.name, fault, "Pass the columns that it was fitted on")
        return (_filled(matrix, np.array(schema.means)) if schema.means else matrix), unseen

    def _base(self, schema: Schema, selection: Selection) -> int:
        choices = (selection.index_base, schema.index_base, self.lowest_index)
        base = next(choice for choice in choices if choice is not None)
        if base == 1 and self.lowest_index == 0:
            holders = self.matrix[:, :1].nonzero()[0]
            place = self.origin.at(holders[0]) if len(holders) else self.origin.name
            fault = ": index 0 occurs, but the model's features count from 1"
            raise file_error(place, fault, "If this file counts from 0, pass --index-base 0")
        return base


def numeric_matrix(values: Any, name: str) -> Matrix:
    """Dense or sparse values as float64, canonical if sparse. The caller's data is not changed."""
    if not sparse.issparse(values):
        try:
            values = np.asarray(values)
            if values.dtype.kind == "O":
                values = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise file_error(name, ": X is not a matrix of numbers", shown=f" ({error})") from None
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        rule = "must be a matrix of real numbers with a row for each sample"
        raise shape_error(name, "X", rule, values)
    if (width := values.shape[1]) > MAX_FEATURES:
        raise file_error(name, f": X has {width:,} features, and the limit is {MAX_FEATURES:,}")
    if not sparse.issparse(values):
        return np.ascontiguousarray(values, np.float64)
    matrix = sparse.csr_array(values, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def csr(data: Floats, indices: Integers, indptr: Integers, width: int) -> Matrix:
    """A CSR matrix on these arrays, with 32-bit indices where they are enough."""
    kind = np.int32 if len(data) < 2**31 else np.int64
    arrays = (data, indices.astype(kind, copy=False), indptr.astype(kind, copy=False))
    return sparse.csr_array(arrays, shape=(len(indptr) - 1, width))


def _find(matrix: Matrix, test: np.ufunc) -> tuple[Integers, Integers]:
    """The rows and columns of the entries that pass the test, row by row."""
    if not sparse.issparse(matrix):
        rows, columns = np.nonzero(test(matrix))
        return rows, columns
    entries = np.flatnonzero(test(matrix.data))
    return np.searchsorted(matrix.indptr, entries, side="right") - 1, matrix.indices[entries]


def _take(matrix: Matrix, kept: Mask) -> Matrix:
    return matrix if kept.all() else matrix[kept]


def _rebased(matrix: Matrix, base: int, least_width: int) -> Matrix:
    indices = matrix.indices - base if base else matrix.indices
    return csr(matrix.data, indices, matrix.indptr, max(matrix.shape[1] - base, least_width))


def _compacted(matrix: Matrix, columns: Integers) -> tuple[Matrix, int]:
    """Just these sorted columns, and how many others are in use. No array has the full width."""
    places = np.minimum(np.searchsorted(columns, matrix.indices), len(columns) - 1)
    held = columns[places] == matrix.indices
    indptr = np.concatenate([[0], np.cumsum(held)])[matrix.indptr]
    others = len(np.unique(matrix.indices[~held]))
    return csr(matrix.data[held], places[held], indptr, len(columns)), others


def _filled(matrix: Matrix, means: Floats) -> Matrix:
    if not sparse.issparse(matrix):
        return np.where(np.isnan(matrix), means, matrix)
    data = matrix.data.copy()
    empty = np.isnan(data)
    data[empty] = means[matrix.indices[empty]]
    return csr(data, matrix.indices, matrix.indptr, matrix.shape[1])
