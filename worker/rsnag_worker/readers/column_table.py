"""A table whose columns may have names and hold text: CSV or Parquet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rsnag_common.schema.columns import Column, Schema, Selection, ShardInfo, are_named
from rsnag_common.schema.normalise import name_key
from rsnag_worker.readers.categories import categories_of, stray_word_error
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats, Integers, Mask
from rsnag_worker.readers.errors import changed_data_error, file_error
from rsnag_worker.readers.labels import distinct_labels, encode_labels
from rsnag_worker.readers.matrix_table import csr
from rsnag_worker.readers.roles import Header, Roles
from rsnag_worker.readers.row_values import exposures_of, groups_of, weights_of
from rsnag_worker.readers.table import (
    LABEL,
    Census,
    Gaps,
    Matrix,
    Origin,
    Query,
    Shard,
    Table,
    by_position_warnings,
)

_DENSE_UP_TO = 2  # features per input column; beyond that, one-hot zeros are most of the matrix


@dataclass(frozen=True, eq=False)
class ColumnTable(Table):
    """`numbers` has every cell, NaN unless it is a number. `text` has the columns with words.

    `faults` says why a column cannot be read, which matters only if it is used.
    """

    origin: Origin
    names: tuple[str, ...]
    numbers: Floats
    text: dict[int, tuple[tuple[str, ...], Integers]]
    faults: dict[int, str] = field(default_factory=dict)

    def describe(self, selection: Selection) -> ShardInfo:
        roles, label, empty = self._for_training(selection)
        if refused := empty.refused(selection.missing):
            return ShardInfo(rows=len(self.numbers), empty=refused)
        kept = empty.kept(selection.missing)
        origin = self.origin.take(kept)
        columns = tuple(self._describe(column, kept, origin) for column in roles.features)
        self._row_values(roles, kept)
        names = {option: self.names[column] for option, column in roles.row_columns.items()}
        sums: tuple[float, ...] = ()
        gaps: tuple[int, ...] = ()
        if selection.missing == "mean":
            used = [self._cells(column) for column in roles.features]
            gaps = tuple(int(cells.is_empty[kept].sum()) for cells in used)
            sums = tuple(
                0.0 if column.categories else float(np.nansum(cells.as_numbers()[kept]))
                for column, cells in zip(columns, used, strict=True)
            )
        return ShardInfo(
            rows=int(kept.sum()),
            width=len(columns),
            columns=columns if any(c.name or c.categories for c in columns) else (),
            label=self.names[label],
            labels=distinct_labels(
                self._cells(label).take(kept), origin, selection.loss, self._header.title(label)
            ),
            sums=sums,
            gaps=gaps,
            dropped_rows=int((~kept).sum()),
            ignored=roles.ignored,
            absent=roles.absent,
            weights=names.get("weights", ""),
            exposure=names.get("exposure", ""),
        )

    def census(self, selection: Selection) -> Census:
        info = self.describe(selection)
        roles, label, empty = self._for_training(selection)
        used = tuple(map(self._name, [*roles.features, label, *roles.row_columns.values()]))
        if info.empty:
            return Census(info.rows, {}, {}, used)
        kept = empty.kept(selection.missing)
        categories = {
            self._name(column): self._cells(column).take(kept).counts(described.categories)
            for column, described in zip(roles.features, info.columns, strict=False)
            if described.categories
        }
        return Census(
            info.rows, categories, self._cells(label).take(kept).counts(info.labels), used
        )

    def restricted(self, columns: Sequence[str]) -> Table:
        visible = self._header.visible(columns)
        return ColumnTable(
            self.origin,
            tuple(self.names[column] for column in visible),
            self.numbers[:, visible],
            {new: self.text[old] for new, old in enumerate(visible) if old in self.text},
            {new: self.faults[old] for new, old in enumerate(visible) if old in self.faults},
        )

    def encode(self, schema: Schema, selection: Selection) -> Shard:
        roles, label, empty = self._for_training(selection)
        kept = empty.kept(selection.missing)
        features = roles.features
        if self._header.named:
            by_name = {name_key(self.names[column]): column for column in features}
            features = [by_name.get(name_key(column.name), UNKNOWN) for column in schema.columns]
        if UNKNOWN in features or not len(features) == len(roles.features) == schema.width:
            raise changed_data_error(self.origin.name, "its columns are not those")
        matrix, unseen = self._matrix(features, kept, schema)
        if unseen:
            raise changed_data_error(self.origin.name, "its categories are not those")
        labels = self._cells(label).take(kept)
        targets = encode_labels(labels, self.origin.take(kept), schema)
        groups = None
        if "groups" in roles.row_columns:
            groups = groups_of(self._cells(roles.row_columns["groups"]).take(kept))
        return Shard(matrix, targets, *self._row_values(roles, kept), groups)

    def query(self, schema: Schema, selection: Selection) -> Query:
        roles = self._header.for_prediction(schema, selection)
        needed = [column for option, column in roles.row_columns.items() if option == "exposure"]
        kept = self._gaps(roles.features, needed).kept(selection.missing)
        matrix, unseen = self._matrix(roles.features, kept, schema)
        warnings = tuple(f"Left out {thing}." for thing in roles.ignored)
        if not self._header.named:
            warnings += by_position_warnings(schema)
        elif not are_named(schema.columns):
            warnings += ("The model has no column names, so the columns were taken in order.",)
        labels = None if roles.label is None else self._cells(roles.label).take(kept)
        return Query(matrix, kept, labels, 0, unseen, warnings, *self._row_values(roles, kept))

    def _content(self) -> Iterator[object]:
        yield from (self.names, self.numbers)
        for column, (words, codes) in sorted(self.text.items()):
            yield from (column, words, codes)

    @cached_property
    def _header(self) -> Header:
        blank = set(np.flatnonzero(np.isnan(self.numbers).all(axis=0)).tolist())
        return Header(self.origin.name, self.names, frozenset(blank - self.text.keys()))

    def _name(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def _row_values(self, roles: Roles, kept: Mask) -> tuple[Floats | None, Floats | None]:
        """The weights and the exposures."""
        weights, exposures = (
            None
            if (column := roles.row_columns.get(option)) is None
            else read(
                self._cells(column).take(kept), self.origin.take(kept), self._header.title(column)
            )
            for option, read in (("weights", weights_of), ("exposure", exposures_of))
        )
        return weights, exposures

    def _cells(self, column: int) -> Cells:
        return Cells(self.numbers[:, column], *self.text.get(column, ((), None)))

    def _for_training(self, selection: Selection) -> tuple[Roles, int, Gaps]:
        roles = self._header.for_training(selection)
        assert roles.label is not None
        self._check_values([roles.label])
        empty = self._gaps(roles.features, sorted(set(roles.row_columns.values())))
        return roles, roles.label, empty.with_labels(self._cells(roles.label))

    def _gaps(self, features: list[int], unfilled: list[int]) -> Gaps:
        features = features + unfilled
        self._check_values(features)
        empty = np.isnan(self.numbers)
        for column, (_, codes) in self.text.items():
            empty[:, column] &= codes < 0
        rows, columns = np.nonzero(empty[:, features])
        return Gaps(
            self.origin,
            rows,
            np.array(features, np.intp)[columns],
            self._header.title,
            (LABEL, *unfilled),
        )

    def _check_values(self, used: list[int]) -> None:
        infinite = set(np.nonzero(np.isinf(self.numbers))[1].tolist())
        for column in used:
            if column in self.faults:
                raise file_error(
                    self.origin.name, f", {self._header.title(column)}: {self.faults[column]}"
                )
            if column in infinite:
                raise file_error(
                    self.origin.first(np.isinf(self.numbers[:, column])),
                    f", {self._header.title(column)}: the value is infinite. Correct or empty it",
                )

    def _describe(self, column: int, kept: Mask, origin: Origin) -> Column:
        if column not in self.text:
            return Column(self.names[column])
        cells = self._cells(column).take(kept)
        return Column(self.names[column], categories_of(cells, origin, self._header.title(column)))

    def _matrix(self, features: list[int], kept: Mask, schema: Schema) -> tuple[Matrix, int]:
        """The encoded rows, and how many cells hold a category that the schema lacks."""
        values = self.numbers[np.ix_(np.flatnonzero(kept), np.array(features, np.intp))]
        positions: dict[int, Integers] = {}
        unseen = 0
        for index, column in enumerate(features):
            if schema.columns and (categories := schema.columns[index].categories):
                cells = self._cells(column).take(kept)
                positions[index] = cells.positions(categories)
                values[:, index] = positions[index] != UNKNOWN
                unseen += int(((positions[index] == UNKNOWN) & ~cells.is_empty).sum())
            elif column in self.text:
                cells = self._cells(column).take(kept)
                if cells.not_numbers().any():
                    raise stray_word_error(
                        cells, self.origin.take(kept), self._header.title(column)
                    )
                values[:, index] = cells.as_numbers()
        if schema.means:
            np.copyto(values, schema.means, where=np.isnan(values))
        return (_one_hot(values, positions, schema) if positions else values), unseen


def _one_hot(values: Floats, positions: dict[int, Integers], schema: Schema) -> Matrix:
    """Move each text column's 1 to its category. An empty or unknown one has a 0 to move."""
    widths = [len(column.categories) or 1 for column in schema.columns]
    indices = np.tile(np.cumsum([0, *widths[:-1]], dtype=np.int32), (len(values), 1))
    for index, position in positions.items():
        indices[:, index] += np.maximum(position, 0)
    indptr = np.arange(len(values) + 1) * len(widths)
    matrix = csr(values.reshape(-1), indices.reshape(-1), indptr, schema.features)
    if schema.features <= _DENSE_UP_TO * len(widths):
        return matrix.toarray()
    matrix.eliminate_zeros()
    return matrix
