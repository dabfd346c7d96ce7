"""The counts and sums of a site's columns, for all its rows and for each group of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.replies.tabulation import FIGURES, OVERFLOW, QUARTILES, Count, edges_of
from rsnag_common.schema.faults import refuse
from rsnag_common.schema.normalise import name_key, value_key
from rsnag_worker.policy import JOB, KEPT, NO_POLICY, Policy
from rsnag_worker.readers import Table
from rsnag_worker.readers.cells import Cells, Integers
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.errors import file_error
from rsnag_worker.tabulation import suppression
from rsnag_worker.tabulation.columns import raw_columns

_FEWEST_VALUES = 3
"""Whatever the policy says: two values follow from their mean and deviation."""


class _ColumnPart(NamedTuple):
    """What may be told of one column, over some rows."""

    counts: Indices
    values: Vector
    blurred: Vector


class Tabulator:
    def __init__(self, table: Table, survey: m.Survey, policy: Policy) -> None:
        if not isinstance(table, ColumnTable):
            cause = " is a matrix, and only a table of columns can be described."
            raise file_error(table.origin.name, f"{cause} Save it as CSV or Parquet")
        refuse(table.faults)
        self._rows = len(table.numbers)
        policy.apply(policy.too_few(self._rows, KEPT if survey.selection.where else JOB))
        self._least = max(policy.min_category_rows, 1)
        self._least_values = 1 if policy is NO_POLICY else max(self._least, _FEWEST_VALUES)
        # The coordinator knows only a hash of the fingerprint.
        self._noise = rng.words(int.from_bytes(table.fingerprint[:8]), self._rows) / 2.0**64
        self._by = survey.by
        self._columns = raw_columns(table, survey, policy, self._noise)
        self._ignored = () if policy.is_enforced else table.ignored
        self._layout: object = None

    def inventory(self) -> m.Inventory:
        return m.Inventory(tuple(column for column, _ in self._columns.values()), self._ignored)

    def tabulate(self, request: m.Tabulate) -> m.Tabulation:
        if self._layout != (layout := (request.columns, request.groups)):
            groups = self._groups(request.groups)
            self._parts = [list(self._parts_of(column, groups)) for column in request.columns]
            self._layout = layout
        by_column = zip(request.columns, self._parts, strict=True)
        numbers = [part for column, parts in by_column if column.kind == "number" for part in parts]
        if request.brackets is not None:
            edges = edges_of(request.brackets.reshape(len(numbers), -1, 2))[..., 1:-1]
            pairs = zip(numbers, edges, strict=True)
            below = [np.searchsorted(part.blurred, at, "right") for part, at in pairs]
            return m.Tabulation(below=np.ravel(below).astype(np.float64))
        if request.centres is not None:
            centres = zip(numbers, request.centres, strict=True)
            squares = [np.square(part.values - centre).sum() for part, centre in centres]
            return m.Tabulation(squares=np.minimum(squares, OVERFLOW))
        return m.Tabulation(
            counts=np.concatenate(
                [part.counts for parts in self._parts for part in parts], dtype=float
            ),
            sums=np.array([part.values.sum() for part in numbers]),
            own=np.ravel([_own_figures(part) for part in numbers]),
        )

    def _groups(self, levels: tuple[str, ...]) -> list[Indices]:
        """The rows of each level of the column to group by. The level '' is an empty cell."""
        _, cells, places = self._placed(self._by, levels)
        return [
            np.flatnonzero(places == k if level else cells.is_empty)
            for k, level in enumerate(levels)
        ]

    def _placed(self, name: str, levels: tuple[str, ...]) -> tuple[str, Cells, Integers]:
        """A column's kind here, its cells, and their places among the levels that may leave."""
        lacking = m.ColumnKind(name, "empty"), Cells(np.full(self._rows, np.nan))
        own, cells = self._columns.get(name_key(name), lacking)
        place_of = {value_key(level): place for place, level in enumerate(levels)}
        places = [*(place_of.get(value_key(level), -1) for level in own.levels), -1]
        found = cells.positions(own.levels) if own.levels else np.full(self._rows, -1)
        return own.kind, cells, np.array(places)[found]

    def _parts_of(self, column: m.ColumnKind, groups: list[Indices]) -> Iterator[_ColumnPart]:
        """All rows, and then each group. The first is the sum of parts that are each safe."""
        own_kind, cells, places = self._placed(column.name, column.levels)
        codes = np.where(places < 0, Count.OTHER, len(Count) + places)
        numbers = cells.as_numbers() if column.kind == "number" else np.full(self._rows, np.nan)
        codes[np.isfinite(numbers)] = Count.NUMBERS
        codes[cells.is_empty] = Count.EMPTY
        width = len(Count) + len(column.levels)

        def is_safe(rows: Indices) -> bool:
            if column.kind == "number":
                values = numbers[rows[codes[rows] == Count.NUMBERS]]
                return suppression.hides_each_value(values, self._least_values)
            counts = np.bincount(codes[rows], minlength=width)[Count.OTHER :]
            return suppression.has_no_small_count(counts, self._least)

        def part(rows: Indices, is_shown: bool) -> _ColumnPart:
            if own_kind == "unreadable" or not is_shown:
                counts = np.bincount(np.full(len(rows), Count.WITHHELD), minlength=width)
                return _ColumnPart(counts, np.zeros(0), np.zeros(0))
            counts = np.bincount(codes[rows], minlength=width)
            values = numbers[rows[codes[rows] == Count.NUMBERS]]
            return _ColumnPart(
                counts, values, np.sort(suppression.blurred(values, self._least_values))
            )

        every = np.arange(self._rows)
        rest = np.setdiff1d(every, np.concatenate([every[:0], *groups]))
        hidden = suppression.withheld(groups, rest, is_safe, self._noise)
        rest = np.concatenate([rest, *(groups[place] for place in hidden)])
        parts = [part(rows, place not in hidden) for place, rows in enumerate(groups)]
        shown = [each for place, each in enumerate(parts) if place not in hidden]
        counts, values, blurred = zip(part(rest, is_safe(rest)), *shown, strict=True)
        whole = _ColumnPart(
            np.sum(counts, 0), np.concatenate(values), np.sort(np.concatenate(blurred))
        )
        if (zeros := (whole.values == 0).sum()) >= self._least_values:
            whole.counts[Count.ZEROS] = zeros
        yield whole
        yield from parts


def _own_figures(part: _ColumnPart) -> Vector:
    """The mean, the deviation and the quartiles."""
    if len(part.values) < 2:
        return np.zeros(FIGURES)
    offsets = part.values - part.values[0]  # so that a constant column has no deviation at all
    moments = part.values[0] + offsets.mean(), offsets.std(ddof=1)
    return np.append(moments, np.quantile(part.blurred, QUARTILES))
