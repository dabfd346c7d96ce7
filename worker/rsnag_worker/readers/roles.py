"""Which of a table's columns is the label, which are features and which are left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema, Selection, are_named
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote
from rsnag_worker.readers.errors import file_error

if TYPE_CHECKING:
    from rsnag_worker.readers.column_table import ColumnTable

_USUAL_LABELS = ("label", "target", "class", "y")
_SAVED_INDEX = re.compile(r"unnamed:_0(\.\d+)?|__null_dask_index__")
_FOR_FEATURES = "and --categorical is for features. For classes, pass --loss softmax"
_BY_POSITION = (
    "Without names on both they line up by position. Point out a label with --label, and other "
    "extra columns with --drop"
)
_POSITION = re.compile(r"[-+]?[0-9]{1,9}")


@dataclass(frozen=True)
class Roles:
    """Column numbers from 0. `ignored` describes those left out unasked, for the user."""

    label: int | None
    features: list[int]
    ignored: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    row_columns: dict[str, int] = field(default_factory=dict)
    categorical: frozenset[int] = frozenset()
    numeric: frozenset[int] = frozenset()

    @property
    def used(self) -> list[int]:
        label = () if self.label is None else (self.label,)
        return [*self.features, *label, *self.row_columns.values()]

    @property
    def keys(self) -> set[int]:
        """The columns whose values are only compared, and so may be of any kind."""
        return {at for option, at in self.row_columns.items() if option in ("groups", "cluster")}


class Header:
    """A table's column names, which are all empty if the file has none."""

    def __init__(self, table: "ColumnTable") -> None:
        self.file, self.names, self.named = table.origin.name, table.names, any(table.names)
        self._chosen, self._positions = table.chosen, len(table.names) - table.partitions
        self._hint = ""
        if len(table.sheets) > 1:
            self._hint = f". Its sheets are {listing(table.sheets, 12)}: choose one with --sheet"
        self._key = list(map(name_key, table.names))
        self._columns: dict[str, list[int]] = {}
        for column, key in enumerate(self._key):
            self._columns.setdefault(key, []).append(column)
        unnamed = set(self._columns.get("", ())) if self.named else set()
        empty = {column for column in unnamed if table.stored(column, ()).cells().is_empty.all()}
        saved = {column for column, key in enumerate(self._key) if _SAVED_INDEX.fullmatch(key)}
        self._indexes = (unnamed & {0}) - empty | saved
        self._fillers = self._indexes | empty

    def title(self, column: int) -> str:
        return f"column {quote(self.names[column]) if self.names[column] else column + 1}"

    def for_training(self, selection: Selection) -> Roles:
        label = self._usual_label() if selection.label is None else self._label(selection.label)
        if label is None:
            raise self._label_error(": say which column is the label")
        row_columns = _present(selection.row_columns, self._find)
        for option in selection.row_columns.keys() - row_columns.keys():
            fault = f" has no column {quote(selection.row_columns[option])}, which --{option} names"
            raise file_error(self.file, fault, "Every site needs it: add or rename the column")
        clashes = {
            "so --drop cannot leave it out": self.find_all(selection.drop),
            **{f"so give --{option} another column": {at} for option, at in row_columns.items()},
            _FOR_FEATURES: self.find_all(selection.categorical),
        }
        for cure in (cure for cure, columns in clashes.items() if label in columns):
            raise file_error(self.file, f": {self.title(label)} is the label, {cure}")
        features = self._rest(label, selection, *row_columns.values())
        named = (*selection.drop, *selection.categorical, *selection.numeric)
        if self.named and (len(self._columns) < len(self.names) or "" in self._columns):
            for column in features:
                self._check_name(column, features)
        return Roles(
            label,
            features,
            tuple(f"the unnamed index {self.title(column)}" for column in sorted(self._indexes)),
            tuple(name for name in named if self._find(name) is None),
            row_columns,
            self.find_all(selection.categorical),
            self.find_all(selection.numeric),
        )

    def for_description(self, selection: Selection) -> Roles:
        categorical, numeric = map(self.find_all, (selection.categorical, selection.numeric))
        return Roles(None, self._rest(None, selection), categorical=categorical, numeric=numeric)

    def in_order(self, features: list[int], schema: Schema) -> list[int]:
        """These columns in the schema's order, with -1 for any of its own that is not there."""
        if [self.names[column] for column in features] == [c.name for c in schema.columns]:
            return features
        by_name = {self._key[column]: column for column in (*self._indexes, *features)}
        return [by_name.get(name_key(column.name), -1) for column in schema.columns]

    def for_prediction(self, schema: Schema, selection: Selection) -> Roles:
        """The model's columns in the model's order. The label may be absent."""
        if selection.label is not None:
            label: int | None = self._label(selection.label)
        elif (label := self.by_name(schema.label)) is None:
            label = self._usual_label()
        if not (self.named and are_named(schema.columns)):
            return self._by_position(label, schema, selection)
        found = [self.by_name(column.name) for column in schema.columns]
        features = [column for column in found if column is not None]
        if len(features) < len(found):
            lacking = (c.name for c, at in zip(schema.columns, found, strict=True) if at is None)
            fault = f" lacks the column {listing(lacking)} that the model uses"
            held = f". It has {listing(self.names, most=12)}{self._hint}"
            raise file_error(self.file, fault, "Add or rename the column", held)
        names = selection.row_columns | {"weights": schema.weights, "exposure": schema.exposure}
        row_columns = _present(names, self.by_name)
        used = {*features, *row_columns.values()}
        extra = [self.names[c] for c in self._rest(label, selection) if c not in used]
        ignored = (f"the column {listing(extra)}, which the model does not use",) if extra else ()
        label, numeric = None if label in features else label, self.find_all(selection.numeric)
        return Roles(label, features, ignored, row_columns=row_columns, numeric=numeric)

    def _by_position(self, label: int | None, schema: Schema, selection: Selection) -> Roles:
        features = self._rest(None, Selection())
        row_columns = {}
        if label is not None or len(features) != schema.width:
            if label is None:
                label = self._find(schema.label)
            if label in map(self._find, selection.drop):
                label = None
            row_columns = _present(selection.row_columns, self._find)
            features = self._rest(label, selection, *row_columns.values())
        if len(features) != schema.width:
            fault = f" has {len(features):,} feature columns, but the model has {schema.width:,}"
            raise file_error(self.file, fault, _BY_POSITION)
        return Roles(label, features, row_columns=row_columns)

    def visible(self, allowed: Sequence[str]) -> list[int]:
        """The columns on an allow-list, in the file's order. Positions serve only without names."""
        if not self.named:
            return sorted(self.find_all(allowed))
        keys = set(map(name_key, allowed)) - {""}
        return sorted(column for key in keys for column in self._columns.get(key, []))

    def _rest(self, label: int | None, selection: Selection, *others: int) -> list[int]:
        if self._chosen is not None:
            return [column for column in self._chosen if column != label]
        left_out = {label, *others, *self._fillers, *map(self._find, selection.drop)}
        return [column for column in range(len(self.names)) if column not in left_out]

    def find_all(self, wanted: Sequence[str]) -> frozenset[int]:
        return frozenset(column for column in map(self._find, wanted) if column is not None)

    def _label(self, wanted: str) -> int:
        column = self._find(wanted)
        if column is None:
            raise self._label_error(f" has no column {quote(wanted)}")
        if column in self._fillers:
            raise self._label_error(f": --label {wanted} points at an index or empty column")
        return column

    def _label_error(self, fault: str) -> InputError:
        if self.named:
            cure = "Check --label and --sheet" if self._hint else "Check --label"
            shown = f"Pass --label with one of {listing(filter(None, self.names), most=12)}"
            text = f"{self.file}{fault}. {shown}{self._hint}"
            return InputError(text, redacted=f"the data{fault}. {cure}")
        cure = (
            f"It has no header and {len(self.names):,} columns: pass --label 1 for "
            "the first or --label=-1 for the last, or --header if the first row holds names"
        )
        return file_error(self.file, fault, cure, self._hint)

    def _usual_label(self) -> int | None:
        found = [column for name in _USUAL_LABELS for column in self._columns.get(name, [])]
        if len(found) != 1 or (name_key(self.names[found[0]]) == "y" and "x" in self._columns):
            return None  # beside an x, y may be a coordinate
        return found[0]

    def _find(self, wanted: str) -> int | None:
        """A column by its name or, failing that, by its position from 1 or back from -1."""
        column = self.by_name(wanted)
        if column is not None or not _POSITION.fullmatch(wanted.strip()):
            return column
        position = int(wanted)
        if not 1 <= abs(position) <= self._positions:
            return None
        return position - 1 if position > 0 else self._positions + position

    def by_name(self, name: str) -> int | None:
        columns = self._columns.get(name_key(name), []) if name.strip() else []
        if len(columns) > 1:
            raise self._duplicate(columns)
        return columns[0] if columns else None

    def _check_name(self, column: int, features: list[int]) -> None:
        if not self.names[column]:
            fault = f": {self.title(column)} holds values but has no name"
            raise file_error(self.file, fault, f"Name it, or pass --drop {column + 1}")
        alike = self._columns.get(self._key[column], [])
        if len(alike) > 1 and len(used := [c for c in alike if c in features]) > 1:
            raise self._duplicate(used)

    def _duplicate(self, columns: list[int]) -> InputError:
        both = f"columns {columns[0] + 1} and {columns[1] + 1}"
        fault = f": {both} are both named {quote(self.names[columns[0]])} (letter case aside)"
        return file_error(self.file, fault, "Rename one")


def _present(names: dict[str, str], find: Callable[[str], int | None]) -> dict[str, int]:
    """The column of each option, if the file has it."""
    return {option: at for option, name in names.items() if (at := find(name)) is not None}
