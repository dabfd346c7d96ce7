"""Turns batches of cells into a table, for the formats whose columns have no types."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsnag_worker.readers.cells import UNKNOWN, Floats, Integers, Mask, Vocabulary
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.records import Batch, Record
from rsnag_worker.readers.stored import Text, could_be_a_code
from rsnag_worker.readers.table import Origin, Part

_FEW_CELLS = 30_000  # which take less time to parse one by one than PyArrow takes to import
_MANY_COLUMNS = 1000  # beyond which PyArrow's cost for each column outweighs its speed


class TableBuilder:
    """Grows the arrays in place: joining a list of batches would hold everything twice.

    A Vocabulary says what a cell means. In large batches PyArrow takes the plain numbers off it.
    """

    def __init__(self, names: tuple[str, ...], decimal: str) -> None:
        self._names, self._decimal = names, decimal
        self._numbers, self._lines, self._rows = bytearray(), bytearray(), 0
        self._vocabularies = defaultdict[int, Vocabulary](
            lambda: Vocabulary(decimal, could_be_a_code)
        )
        self._codes = defaultdict[int, bytearray](bytearray)
        self._had_text = np.zeros(len(names), bool)
        """The other columns are first tried as numbers, which PyArrow parses as it splits."""

    def add(self, records: Sequence[Record]) -> None:
        if not records:
            return
        lines, rows = np.array([line for line, _ in records]), [cells for _, cells in records]
        numbers = np.empty((len(self._names), len(rows)))
        if numbers.size > _FEW_CELLS:
            from rsnag_worker.readers import arrow_text

            self._add_cells(lines, numbers, arrow_text.of_rows(rows), np.arange(len(numbers)))
            return
        for column, cells in enumerate(zip(*rows, strict=True)):
            self._add_column(column, numbers, slice(None), *self._vocabularies[column].parse(cells))
        self._add_rows(lines, numbers)

    def add_regular(self, batch: Batch, held: slice, delimiter: str) -> bool:
        """Add these rows of the batch if PyArrow can split it, and say whether it could."""
        width = len(self._names)
        if not batch.regular or width > _MANY_COLUMNS or len(batch.lines) * width <= _FEW_CELLS:
            return False
        from rsnag_worker.readers import arrow_text

        for is_text in (self._had_text.copy(), np.ones(width, bool)):
            if found := arrow_text.split(batch.regular, delimiter + self._decimal, is_text, held):
                self._add_cells(batch.lines[held], *found, np.flatnonzero(is_text))
                return True
        return False

    def table(self, name: str, unit: str, part: Part | None) -> ColumnTable:
        text = {}
        for column in sorted(self._codes):
            codes, held = np.frombuffer(self._padded(column), np.int32), self._vocabularies[column]
            text[column] = Text(codes, held.words, held.spellings)
        origin = Origin(name, unit, np.frombuffer(self._lines, np.int64), part)
        numbers = np.frombuffer(self._numbers).reshape(self._rows, len(self._names))
        return ColumnTable(origin, self._names, numbers, text)

    def _add_cells(self, lines: Integers, numbers: Floats, cells: Any, columns: Integers) -> None:
        """`numbers` lacks these columns, which one Arrow array holds one after another."""
        from rsnag_worker.readers import arrow_text

        rows, is_left = len(lines), np.zeros((0, 0), bool)
        if len(columns):
            numbers[columns], is_left = arrow_text.plain_numbers(cells, rows, self._decimal)
        for place in np.flatnonzero(is_left.any(axis=1)).tolist():
            column, left, own = int(columns[place]), is_left[place], cells.slice(place * rows, rows)
            self._had_text[column] = True
            texts, is_word, slots = arrow_text.distinct_texts(own, left)
            values, codes = self._vocabularies[column].parse_distinct(texts, is_word)
            self._add_column(column, numbers, left, values.take(slots), codes.take(slots))
        self._add_rows(lines, numbers)

    def _add_column(
        self, column: int, numbers: Floats, rows: Mask | slice, values: Floats, codes: Integers
    ) -> None:
        values[np.isnan(values)] = np.nan  # one bit pattern, for the fingerprint
        numbers[column][rows] = values
        if (codes != UNKNOWN).any():
            every = np.full(numbers.shape[1], UNKNOWN, np.int32)
            every[rows] = codes
            self._padded(column).extend(every.data)

    def _add_rows(self, lines: Integers, numbers: Floats) -> None:
        self._numbers += np.ascontiguousarray(numbers.T).data
        self._lines += lines.astype(np.int64).data
        self._rows += len(lines)

    def _padded(self, column: int) -> bytearray:
        """A column's codes, brought up to the rows so far."""
        codes = self._codes[column]
        codes.extend(np.full(self._rows - len(codes) // 4, UNKNOWN, np.int32).tobytes())
        return codes
