"""What every reader returns, and what the worker and `predict` get from it."""

import hashlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.notices import Notice
from rsnag_common.schema.columns import Schema, Selection, ShardInfo, are_named
from rsnag_common.schema.faults import EmptyCells, Fault, refuse
from rsnag_common.text import counted, listing, quote
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats, Integers, Mask
from rsnag_worker.readers.errors import file_error, no_rows_error

Part = tuple[int, int]
Matrix = Any  # a float64 ndarray or a SciPy csr_array; SciPy ships no types
LABEL = -1
EVERY_ROW = range(sys.maxsize)
T = TypeVar("T")


@dataclass(frozen=True)
class Shard:
    """A site's rows, ready to train on. The targets are class indices or regression values."""

    matrix: Matrix
    targets: Floats
    weights: Floats | None = None
    exposures: Floats | None = None
    groups: Integers | None = None
    """Equal for rows that must share a fold, at any site."""


@dataclass(frozen=True)
class Query:
    """Rows to predict. The matrix and the labels hold only the rows that `kept` marks."""

    matrix: Matrix
    kept: Mask
    labels: Cells | None
    unseen_features: int = 0
    unseen_categories: int = 0
    warnings: tuple[Notice, ...] = ()
    weights: Floats | None = None
    exposures: Floats | None = None

    def targets(self, schema: Schema) -> tuple[Mask, Floats]:
        """Which rows of the matrix have a label that the model can be scored on, and its target."""
        if self.labels is None:
            return np.zeros(self.matrix.shape[0], bool), np.zeros(0)
        if schema.classes:
            values = self.labels.positions(schema.classes).astype(np.float64)
            usable = values != UNKNOWN
        else:
            values = self.labels.as_numbers()
            usable = np.isfinite(values) & ~LOSSES[schema.loss].invalid(np.nan_to_num(values))
        return usable, values[usable]


@dataclass(frozen=True)
class Census:
    """What a site's policy judges a job by. It never leaves the site.

    The counts cover the values that `describe` may send, over the rows that would be used. A
    column without a name goes by its position from 1.
    """

    rows: int
    categories: dict[str, dict[str, int]]
    classes: dict[str, int]
    columns: tuple[str, ...]
    cells: dict[str, int] = field(default_factory=dict)
    """The fewest rows that each derived column and interaction singles out."""


@dataclass(frozen=True)
class Doubt:
    """Cells that stop a job which uses them, or whole rows if there is no column's title.

    They are in the table as read, so its fingerprint holds, and a run that began with them resumes.
    """

    rows: Mask
    rule: str
    """It goes on from "the cell" or "this row"."""
    column: str = ""
    is_of_kind: bool = False
    """Whether it ends once the column's kind is named."""


@dataclass(frozen=True)
class Origin:
    """Where the rows came from, so that a message can point into the whole file."""

    name: str
    unit: str
    numbers: Integers | range
    part: Part | None = None
    files: NDArray[np.object_] | None = None
    """Each row's file, if they come from a folder."""
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of_rows(cls, name: str, rows: range, part: Part | None = None) -> "Origin":
        """For rows that count from 0 here, and from 1 in messages."""
        return cls(name, "row", range(rows.start + 1, rows.stop + 1), part)

    def at(self, row: int) -> str:
        name = self.name if self.files is None else self.files[row]
        return f"{name}, {self.unit} {self.numbers[row]}"

    def first(self, rows: Mask) -> str:
        return self.at(int(rows.argmax()))

    def take(self, rows: Mask | slice) -> "Origin":
        if not isinstance(rows, slice) and rows.all():
            return self
        files = None if self.files is None else self.files[rows]
        doubts = tuple(replace(doubt, rows=doubt.rows[rows]) for doubt in self.doubts)
        return replace(self, numbers=np.asarray(self.numbers)[rows], files=files, doubts=doubts)

    def faults(
        self, rows: Mask, column: str, rule: str, cells: Cells | None = None, what: str = ""
    ) -> Iterator[Fault]:
        """A fault, if any row is marked. The rule goes on from a value, as in "is negative"."""
        if rows.any():
            detail = f"{what}{quote(cells.text(int(rows.argmax())))} {rule}" if cells else ""
            general = f"{what or 'the value '}{rule}"
            yield Fault(general, column, self.first(rows), detail, int(rows.sum()))

    @property
    def span(self) -> str:
        """Which rows of the file these are, unless they are all."""
        if self.part is None or self.part[1] == 1 or self.files is not None:
            return ""
        return f" from {self.unit} {self.numbers[0]} to {self.numbers[-1]}"


class Table(ABC):
    """A site's rows as read, before the sites have agreed how to encode them."""

    origin: Origin

    @property
    def fingerprint(self) -> bytes:
        """Sixteen bytes that change with the content and the part, but not with the file's name."""
        digest = hashlib.sha256(repr(self.origin.part or (0, 1)).encode())
        for piece in self._content():
            if isinstance(piece, np.ndarray):
                digest.update(repr(piece.shape).encode())
                digest.update(np.ascontiguousarray(piece).reshape(-1).data)
            else:
                digest.update(ascii(piece).encode())
        return digest.digest()[:16]

    @abstractmethod
    def describe(self, selection: Selection) -> ShardInfo:
        """What the coordinator needs to know to agree on a schema."""

    @abstractmethod
    def census(self, selection: Selection) -> Census:
        """The rows behind each category and class that `describe` names."""

    @abstractmethod
    def restricted(self, columns: Sequence[str]) -> "Table":
        """The table as if its file had only these columns."""

    @abstractmethod
    def encode(self, schema: Schema, selection: Selection) -> Shard:
        """The described rows under the agreed schema. The shard may share the table's memory."""

    @abstractmethod
    def query(self, schema: Schema, selection: Selection) -> Query:
        """The rows under a fitted model's schema. Labels are optional and new values counted."""

    @staticmethod
    def _by_position(is_named: bool, schema: Schema) -> tuple[Notice, ...]:
        """What to tell the user if only the table or only the schema has names."""
        names = listing(column.name for column in schema.columns)
        text = f"The columns have no names, and were taken to be {names}."
        if is_named:
            text = "The model has no column names, so the columns were taken in order."
        return () if is_named == are_named(schema.columns) else (Notice("by_position", text),)

    @abstractmethod
    def _content(self) -> Iterator[NDArray[Any] | object]:
        """Everything that the table holds, as arrays and values with a stable repr."""


def block(name: str, rows: int, part: Part | None) -> range:
    """The rows of the i-th of n contiguous blocks. The first blocks take the spare rows."""
    index, parts = part or (0, 1)
    if not 0 <= index < parts:
        raise InputError(f"there is no part {index} among {parts} parts, which count from 0")
    if rows == 0:
        raise no_rows_error(name)
    if parts > rows:
        fault = f" has {counted(rows, 'row')}, too few for {parts} workers"
        raise file_error(name, fault, f"Pass --workers {rows} or fewer")
    size, spare = divmod(rows, parts)
    start = index * size + min(index, spare)
    return range(start, start + size + (index < spare))


def overlaps(pieces: Iterable[tuple[T, int]], wanted: range) -> Iterator[tuple[T, slice]]:
    """Of consecutive pieces with so many rows each, those that hold wanted rows, and where."""
    start = 0
    for piece, rows in pieces:
        if rows and wanted.start < start + rows:
            yield piece, slice(max(wanted.start - start, 0), wanted.stop - start)
        if (start := start + rows) >= wanted.stop:
            return


@dataclass(frozen=True)
class Gaps:
    """The row and column of each empty cell that matters. A label's column is LABEL."""

    origin: Origin
    rows: Integers
    columns: Integers
    title: Callable[[int], str]
    unfilled: tuple[int, ...] = ()
    """The columns that no rule fills in."""

    def with_unfilled(self, cells: Cells, column: int = LABEL) -> "Gaps":
        if column in self.unfilled:
            return self
        rows = np.flatnonzero(cells.is_empty)
        return replace(
            self,
            rows=np.concatenate([self.rows, rows]),
            columns=np.concatenate([self.columns, np.full(len(rows), column)]),
            unfilled=(*self.unfilled, column),
        )

    def survey(self, missing: str) -> tuple[Mask, EmptyCells | None, list[Fault]]:
        """The rows to use, and what stops a run. If something does, all rows are marked."""
        kept = np.ones(len(self.origin.numbers), bool)
        if len(self.rows) == 0:
            return kept, None, []
        if missing == "error":
            first = self.rows.argmin()
            column = self._title(self.columns[first])
            place = f"{self.origin.at(self.rows[first])}, {column}"
            return kept, EmptyCells(place, len(self.rows), len(np.unique(self.rows)), column), []
        lost = self.rows[np.isin(self.columns, self.unfilled)] if missing == "mean" else self.rows
        kept[lost] = False
        if kept.any():
            return kept, None, []
        columns, counts = np.unique(self.columns, return_counts=True)
        rule = (
            "is left once those with empty cells go. The emptiest is "
            f"{self._title(columns[counts.argmax()])}: fill it in, or leave it out with --drop"
        )
        detail = f"no row{self.origin.span} {rule}"
        if self.origin.part not in (None, (0, 1)):
            detail += ". If other rows are complete, pass fewer --workers: each needs one"
        return ~kept, None, [Fault(f"no row {rule}", "", self.origin.name, detail)]

    def kept(self, missing: str) -> Mask:
        kept, empty, faults = self.survey(missing)
        refuse([empty.fault()] if empty else faults)
        return kept

    def _title(self, column: int) -> str:
        return "the label" if column == LABEL else self.title(column)
