"""A table's columns as one job reads them: which are text, which cells are empty, what is wrong."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rsnag_common.schema.columns import FollowUp, Schema, Selection
from rsnag_common.schema.faults import Fault
from rsnag_common.schema.labels import needs_numbers
from rsnag_common.schema.normalise import is_number
from rsnag_common.schema.value_labels import ValueLabels, hash_of
from rsnag_worker.readers.cells import Cells, Floats, Integers, Mask
from rsnag_worker.readers.roles import Roles
from rsnag_worker.readers.row_values import row_faults
from rsnag_worker.readers.stored import ColumnType, Stored, is_among
from rsnag_worker.readers.table import LABEL, Gaps

if TYPE_CHECKING:
    from rsnag_worker.readers.column_table import ColumnTable

_MOST_COMPARED = 100  # more value labels than these may be people's names
_NOT_A_NUMBER = (
    "is not a number, in a column of numbers. Write the bare number, with one decimal mark "
    "throughout (--decimal), or correct or empty the cell"
)


class Reading:
    """Most columns are plain numbers, and stay in one matrix. `special` has the others.

    Both go by a feature's place among `roles.features`.
    """

    def __init__(self, table: "ColumnTable", roles: Roles, selection: Selection) -> None:
        self._table, self._selection = table, selection
        self.roles, self.origin = roles, table.origin
        self._features: Integers = np.array(roles.features, np.intp)
        self.numbers = table.numbers[:, self._features]
        if selection.na:
            self.numbers[is_among(self.numbers, selection.na)] = np.nan
        self.special: dict[int, Cells] = {}
        self.row_cells = {o: self._plain(column) for o, column in roles.row_columns.items()}
        self.labels: Cells | None = None
        self.typed: set[int] = set()
        self.numeric: set[int] = set()
        """The features that must not hold words."""

    def to_describe(self, follow_up: FollowUp) -> "Reading":
        """Each column as the options, its type, its cells and the coordinator's questions say."""
        roles, named = self.roles, set(follow_up.name)
        asked = {p for p in (*follow_up.tally, *named) if 0 <= p < len(roles.features)}
        self.numeric = set(follow_up.numeric) | self._places(roles.numeric)
        for place in sorted(asked | self._places({*self._table.text, *roles.categorical})):
            column = roles.features[place]
            stored = self._stored(column)
            if place in self.numeric:
                self.special[place] = stored.cells()
                continue
            if column in roles.categorical or stored.text.kind >= ColumnType.CATEGORY:
                self.typed.add(place)
            by_code = place in follow_up.by_code and stored.text.kind is ColumnType.LABELLED
            text = place in self.typed or place in named
            text = text or stored.is_mostly_text(if_no_numbers=place in asked)
            self.special[place] = stored.cells(text=text, spelled=text and not by_code)
        return self._with_labels(self._selection.loss)

    def value_labels(self, follow_up: FollowUp) -> Iterator[ValueLabels]:
        """Those of the label, and of the features that are read by code."""
        places = {*self.numeric, *follow_up.by_code}
        coded = {column for place, column in enumerate(self.roles.features) if place in places}
        for column in sorted(self._table.text.keys() & {self.roles.label, *coded}):
            text = self._stored(column).text
            if text.kind is ColumnType.LABELLED and 0 < len(text.labels) <= _MOST_COMPARED:
                codes, names = zip(*text.labels, strict=True)
                by_code = column in coded or not self._goes_by_name(column, self._selection.loss)
                name = self._table.names[column]
                yield ValueLabels(name, codes, tuple(map(hash_of, names)), by_code)

    def to_encode(self, schema: Schema, *, predicting: bool = False) -> "Reading":
        """Each column as the schema says, so that a stored model reads a file as it always did."""
        for place, column in enumerate(self.roles.features):
            if categories := schema.columns[place].categories if schema.columns else ():
                stored = replace(self._stored(column), known=categories, is_new=predicting)
                self.special[place] = stored.cells(text=True, spelled=True)
            elif column in self._table.text:
                self.special[place] = self._stored(column).cells()
                self.numeric.add(place)
        if predicting and schema.classes and self.roles.label is not None:
            stored = replace(self._stored(self.roles.label), known=schema.classes, is_new=True)
            self.labels = stored.cells(text=True, spelled=True)
            return self
        return self._with_labels(schema.loss, schema.classes)

    def title(self, place: int) -> str:
        return self._table.header.title(self.roles.features[place])

    def empty_cells(self) -> Mask:
        empty: Mask = np.isnan(self.numbers)
        for place, cells in self.special.items():
            empty[:, place] = cells.is_empty
        return empty

    def gaps(self, *, predicting: bool = False) -> Gaps:
        """A row needs its features and its exposure, and for training all else too."""
        empty = self.empty_cells()
        rows, places = np.nonzero(empty if empty.any() else empty[:0])  # which is slow to scan
        gaps = Gaps(self.origin, rows, self._features[places], self._table.header.title)
        for option, cells in self.row_cells.items():
            if option == "exposure" or not predicting:
                gaps = gaps.with_unfilled(cells, self.roles.row_columns[option])
        return gaps if predicting or self.labels is None else gaps.with_unfilled(self.labels, LABEL)

    def unreadable(self, *, predicting: bool = False) -> Iterator[Fault]:
        """The columns of a type that cannot serve. Dates can be categories or groups."""
        roles = self.roles
        as_text = {roles.features[place] for place in self.special if place not in self.numeric}
        allowed = {*roles.keys, *(as_text if predicting else roles.categorical)}
        used = set(roles.used) - {roles.label if predicting else None}
        for column, text in self._table.text.items():
            if text.fault and column in used and not (column in allowed and text.spellings):
                yield Fault(text.fault, self._table.header.title(column), self.origin.name)

    def faults(self, kept: Mask) -> Iterator[Fault]:
        infinite = np.isinf(self.numbers)
        for place, cells in self.special.items():
            infinite[:, place] = np.isinf(cells.numbers)
        for place in np.flatnonzero(infinite.any(axis=0)).tolist():
            rule = "is infinite. Correct or empty it"
            yield from self.origin.faults(infinite[:, place], self.title(place), rule)
        for place in sorted(self.numeric & self.special.keys()):
            words = (cells := self.special[place]).not_numbers() & kept
            yield from self.origin.faults(words, self.title(place), _NOT_A_NUMBER, cells)
        for option, cells in self.row_cells.items():
            title = self._table.header.title(self.roles.row_columns[option])
            yield from row_faults(option, cells.take(kept), self.origin.take(kept), title)

    def row_values(self, kept: Mask) -> tuple[Floats | None, Floats | None]:
        """The weights and the exposures. In a file to score, an empty weight is none."""
        weights, exposures = (
            np.nan_to_num(self.row_cells[o].as_numbers()[kept]) if o in self.row_cells else None
            for o in ("weights", "exposure")
        )
        return weights, exposures

    def _places(self, columns: Iterable[int]) -> set[int]:
        return set(np.flatnonzero(np.isin(self._features, list(columns))).tolist())

    def _with_labels(self, loss: str, classes: tuple[str, ...] = ()) -> "Reading":
        if (column := self.roles.label) is None:
            return self
        if self._goes_by_name(column, loss):
            cells = self._stored(column).cells(spelled=True)
            blank = np.full(len(cells.numbers), np.nan)
            by_code = classes and all(map(is_number, classes))  # as an earlier release read them
            self.labels = cells if by_code else replace(cells, numbers=blank)
        else:
            self.labels = self._plain(column, classes)
        return self

    def _goes_by_name(self, label: int, loss: str) -> bool:
        is_labelled = self._stored(label).text.kind is ColumnType.LABELLED
        return is_labelled and label not in self.roles.numeric and not needs_numbers(loss)

    def _plain(self, column: int, known: tuple[str, ...] = ()) -> Cells:
        """A column that is no feature. Its numbers go by their value, and a blank is empty."""
        stored = replace(self._stored(column), known=known)
        is_text = stored.is_mostly_text(if_no_numbers=stored.text.kind > ColumnType.UNTYPED)
        return stored.cells(text=is_text).without_blanks()

    def _stored(self, column: int) -> Stored:
        return self._table.stored(column, self._selection.na)
