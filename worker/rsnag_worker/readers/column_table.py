"""A table whose columns may have names and hold text: CSV, Parquet and their like."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsnag_common.notices import Notice
from rsnag_common.schema import layout
from rsnag_common.schema.columns import EMPTY_LEVEL, FollowUp, Schema, Selection, ShardInfo
from rsnag_common.schema.faults import Fault, refuse
from rsnag_worker.readers.cells import UNKNOWN, Floats, Integers, Mask
from rsnag_worker.readers.description import ColumnSurvey
from rsnag_worker.readers.errors import CHANGED, file_error
from rsnag_worker.readers.labels import encode_labels
from rsnag_worker.readers.matrix_table import csr
from rsnag_worker.readers.reading import Reading
from rsnag_worker.readers.roles import Header, Roles
from rsnag_worker.readers.row_values import groups_of
from rsnag_worker.readers.stored import ColumnType, Stored, Text, is_among
from rsnag_worker.readers.table import Census, Matrix, Origin, Query, Shard, Table

_DENSE_UP_TO = 2  # features per input column; beyond that, one-hot zeros are most of the matrix


@dataclass(frozen=True, eq=False)
class ColumnTable(Table):
    """`numbers` has every cell, NaN unless it is a number. `text` has the columns with more.

    `faults` are those of rows that could not be read, and `ignored` says what else was left out.
    The last columns, as many as `partitions`, come from the names of folders.
    """

    origin: Origin
    names: tuple[str, ...]
    numbers: Floats
    text: dict[int, Text]
    faults: tuple[Fault, ...] = ()
    ignored: tuple[str, ...] = ()
    partitions: int = 0
    chosen: tuple[int, ...] | None = None
    sheets: tuple[str, ...] = ()
    """All of a workbook's, if none was named."""

    @cached_property
    def header(self) -> Header:
        return Header(self)

    def stored(self, column: int, na: tuple[str, ...]) -> Stored:
        text = self.text.get(column) or Text(np.full(len(self.numbers), UNKNOWN, np.int32))
        if text.unlabelled is not None and is_among(text.unlabelled, na).all():
            text = replace(text, kind=ColumnType.LABELLED)
        return Stored(self.numbers[:, column], text, () if text.kind is ColumnType.DERIVED else na)

    def doubts(self, roles: Roles, selection: Selection, kept: Mask) -> Iterator[Fault]:
        """Those of the origin that concern a job's columns and rows."""
        trees = filter(None, (selection.formula, selection.where))
        used = {*roles.used, *self.header.visible([name for t in trees for name in t.columns])}
        of_no_kind = used - {*roles.categorical, *roles.numeric, *roles.keys}
        for doubt in self.origin.doubts:
            titles = map(self.header.title, of_no_kind if doubt.is_of_kind else used)
            rows = doubt.rows & (doubt.column in titles if doubt.column else kept)
            yield from self.origin.faults(
                rows, doubt.column, doubt.rule, what="the cell " if doubt.column else "this row "
            )

    def usable(self, selection: Selection) -> Mask:
        """The rows that the rule for empty cells leaves, which may be none."""
        reading = Reading(self, self.header.for_training(selection), selection)
        kept, _, faults = reading.to_describe(FollowUp()).gaps().survey(selection.missing)
        return kept & (not faults)

    def describe(self, selection: Selection) -> ShardInfo:
        return ColumnSurvey(self, selection).info()

    def census(self, selection: Selection) -> Census:
        return ColumnSurvey(self, selection).census()

    def restricted(self, columns: Sequence[str]) -> Table:
        visible = self.header.visible(columns)
        return replace(
            self,
            names=tuple(self.names[column] for column in visible),
            numbers=self.numbers[:, visible],
            text={new: self.text[old] for new, old in enumerate(visible) if old in self.text},
            partitions=sum(column >= len(self.names) - self.partitions for column in visible),
        )

    def take(self, rows: slice | Mask) -> "ColumnTable":
        text = {column: text.take(rows) for column, text in self.text.items()}
        numbers = self.numbers[rows].copy()
        return replace(self, origin=self.origin.take(rows), numbers=numbers, text=text)

    def encode(self, schema: Schema, selection: Selection) -> Shard:
        header = self.header
        roles = header.for_training(selection)
        features = header.in_order(roles.features, schema) if header.named else roles.features
        is_all = set(roles.features) <= set(features) and len(features) == schema.width
        if UNKNOWN in features or not is_all:
            raise file_error(self.origin.name, f": its columns are not those {CHANGED}")
        reading = Reading(self, replace(roles, features=features), selection)
        kept = self._kept(reading.to_encode(schema), selection.missing, predicting=False)
        matrix, unseen = _matrix(reading, kept, schema)
        if unseen:
            raise file_error(self.origin.name, f": its categories are not those {CHANGED}")
        assert reading.labels is not None
        targets = encode_labels(reading.labels.take(kept), self.origin.take(kept), schema)
        keys = reading.row_cells.get("groups") or reading.row_cells.get("cluster")
        groups = None if keys is None else groups_of(keys.take(kept))
        return Shard(matrix, targets, *reading.row_values(kept), groups)

    def query(self, schema: Schema, selection: Selection) -> Query:
        header = self.header
        roles = header.for_prediction(schema, selection)
        reading = Reading(self, roles, selection).to_encode(schema, predicting=True)
        kept = self._kept(reading, selection.missing, predicting=True)
        settled = replace(roles, numeric=frozenset(roles.used))  # the model knows their kinds
        doubts = list(self.doubts(settled, selection, kept))
        refuse(doubt for doubt in doubts if doubt.column)
        matrix, unseen = _matrix(reading, kept, schema)
        left_out = (*self.ignored, *roles.ignored)
        warnings = tuple(Notice("left_out", f"Left out {thing}.") for thing in left_out)
        warnings += tuple(Notice("totals", f"{doubt}.") for doubt in doubts)
        warnings += self._by_position(header.named, schema)
        labels = None if reading.labels is None else reading.labels.take(kept)
        return Query(matrix, kept, labels, 0, unseen, warnings, *reading.row_values(kept))

    def _content(self) -> Iterator[object]:
        """Checkpoints know a site by this, so it must not change for any file."""
        yield from (self.names, self.numbers)
        for column, text in sorted(self.text.items()):
            if text.words:
                yield from (column, text.words, np.maximum(text.codes, UNKNOWN))

    def _kept(self, reading: Reading, missing: str, *, predicting: bool) -> Mask:
        refuse(reading.unreadable(predicting=predicting))
        kept, empty, faults = reading.gaps(predicting=predicting).survey(missing)
        refuse([*self.faults, *([empty.fault()] if empty else []), *faults, *reading.faults(kept)])
        return kept


def _matrix(reading: Reading, kept: Mask, schema: Schema) -> tuple[Matrix, int]:
    """The encoded rows, and how many cells hold a category that the schema lacks."""
    values = reading.numbers[: kept.sum()]
    if not kept.all():
        for column in reading.numbers.T:  # in place, to spare a third copy of the rows
            column[: len(values)] = column[kept]
    positions: dict[int, Integers] = {}
    unseen = 0
    for place, whole in reading.special.items():
        cells = whole.take(kept)
        if place in reading.numeric:
            values[:, place] = cells.as_numbers()
            continue
        positions[place] = cells.positions(categories := schema.columns[place].categories)
        if categories[-1] == EMPTY_LEVEL:
            positions[place][cells.is_empty] = len(categories) - 1
        values[:, place] = positions[place] != UNKNOWN
        unseen += int(((positions[place] == UNKNOWN) & ~cells.is_empty).sum())
    if schema.means:
        np.copyto(values, schema.means, where=np.isnan(values))
    return (_one_hot(values, positions, schema) if positions else values), unseen


def _one_hot(values: Floats, positions: dict[int, Integers], schema: Schema) -> Matrix:
    """Move each text column's 1 to its category. An empty or unknown one has a 0 to move."""
    starts = layout.starts(schema.columns)[:-1].astype(np.int32)
    if schema.features <= _DENSE_UP_TO * schema.width:
        dense, rows = np.zeros((len(values), schema.features), order="F"), np.arange(len(values))
        for index, start in enumerate(starts):
            if index in positions:
                dense[rows, start + np.maximum(positions[index], 0)] = values[:, index]
            else:
                dense[:, start] = values[:, index]
        return dense
    indices = np.tile(starts, (len(values), 1))
    for index, position in positions.items():
        indices[:, index] += np.maximum(position, 0)
    indptr = np.arange(len(values) + 1) * schema.width
    matrix = csr(values.reshape(-1), indices.reshape(-1), indptr, schema.features)
    matrix.eliminate_zeros()
    return matrix
