"""CSV, TSV and their kin. The standard library splits the records, and keeps their line numbers."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from typing import IO

import numpy as np

from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.schema.normalise import normal_number
from rsnag_common.text import counted
from rsnag_worker.readers.cells import UNKNOWN, Floats, Integers, Vocabulary, parse_cell
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.dialect import Dialect, detect_decimal, detect_dialect
from rsnag_worker.readers.records import Record, Unsplit
from rsnag_worker.readers.stored import Text, could_be_a_code
from rsnag_worker.readers.table import Origin, Part, block

_BATCH_CELLS = 50_000
_LEADING_ZERO = re.compile(r" 0\d")
_HEADER_AGAIN = (
    "the header stands here again, as it does where exports were joined. Remove the line, or "
    "pass each export as a file of its own"
)


def recognise(file: DataFile) -> bool:
    named = file.plain_name.suffix.lower() in (".csv", ".tsv")
    return named or "\0" not in file.head.decode(file.encoding, "ignore")


def read(file: DataFile, part: Part | None) -> ColumnTable:
    """A part splits only its own rows. Its ragged ones are reported with all other faults."""
    dialect = detect_dialect(file)
    builder = _ColumnBuilder(len(dialect.names), detect_decimal(file, dialect))
    data = dialect.data(file)
    if part not in (None, (0, 1)):
        wanted = block(file.name, sum(1 for _ in dialect.data(file)), part)
        data = islice(data, wanted.start, wanted.stop)
    faults: dict[str, Fault] = {}
    even = _even(file, dialect, data, faults)
    while batch := list(islice(even, _BATCH_CELLS // len(dialect.names) + 1)):
        builder.add(batch)
    table = builder.table(file.name, dialect.names, part)
    if part is None or len(table.numbers) == 0:
        refuse(faults.values())
    return replace(table, faults=tuple(faults.values()))


def count(file: DataFile) -> int:
    return sum(1 for _ in detect_dialect(file).data(file))


def rows(file: DataFile) -> Rows:
    """Shards get UTF-8 and decimal points: one alone may not show what the whole file used."""
    dialect = detect_dialect(file)
    decimal = detect_decimal(file, dialect)
    data = [cells for _, cells in _even(file, dialect, dialect.data(file), {})]
    delimiter = "\t" if dialect.delimiter == "\t" else ","

    def write(chosen: Integers, out: IO[bytes]) -> None:
        text = io.TextIOWrapper(out, "utf-8", newline="")
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        if any(dialect.names):
            writer.writerow(dialect.names)
        writer.writerows([_plain(cell, decimal) for cell in data[row]] for row in chosen)
        text.detach()

    return len(data), write


def _plain(cell: str, decimal: str) -> str:
    if "," not in cell and (decimal == "." or "." not in cell):
        return cell
    value = parse_cell(cell, decimal)
    return cell if isinstance(value, str) else normal_number(value)


def _even(
    file: DataFile, dialect: Dialect, data: Iterable[Unsplit], faults: dict[str, Fault]
) -> Iterator[Record]:
    """The records at the table's width. Blank cells beyond it are dropped, and others counted."""
    width, last = len(dialect.names), dialect.names[-1]
    ragged = (
        f", but the table has {counted(width, 'column')}. Complete or remove the row, put quotes "
        f"around cells that hold {dialect.delimiter!r}, or pass --delimiter"
    )
    for line, split in data:
        cells = split()
        if last and last in cells[-1] and tuple(map(str.strip, cells)) == dialect.names:
            rule = detail = _HEADER_AGAIN
        elif len(cells) < width or any(map(str.strip, cells[width:])):
            rule = f"a row has another number of cells{ragged}"
            detail = f"this row has {counted(len(cells), 'cell')}{ragged}"
        else:
            yield line, cells[:width]
            continue
        fault = faults.get(rule) or Fault(rule, "", f"{file.name}, line {line}", detail)
        faults[rule] = replace(fault, rows=fault.rows + 1)


class _ColumnBuilder:
    """Converts batches of records, all their plain numbers at once and the rest by column."""

    def __init__(self, width: int, decimal: str) -> None:
        self._width, self._decimal = width, decimal
        self._numbers, self._lines = bytearray(), bytearray()
        self._text: dict[int, tuple[Vocabulary, bytearray]] = {}
        self._slow: set[int] = set()
        self._rows = 0

    def add(self, batch: list[Record]) -> None:
        """Columns that were plain numbers in the last batch are tried together."""
        lines, data = zip(*batch, strict=True)
        numbers = np.empty((len(data), self._width))
        slow, self._slow = self._slow, set()
        plain = np.delete(np.arange(self._width), list(slow))
        values = None
        if len(plain) > 1:
            picked = map(itemgetter(*plain.tolist()), data) if slow else data
            values = self._floats(list(chain.from_iterable(picked)))
        if values is None:
            slow.update(plain.tolist())
        else:
            numbers[:, plain] = values.reshape(len(data), -1)
        for column in slow:
            numbers[:, column] = self._column(column, [cells[column] for cells in data])
        numbers[np.isnan(numbers)] = np.nan  # one bit pattern, for the fingerprint
        self._numbers += numbers.tobytes()
        self._lines += np.array(lines, np.int64).tobytes()
        self._rows += len(data)

    def table(self, name: str, names: tuple[str, ...], part: Part | None) -> ColumnTable:
        return ColumnTable(
            Origin(name, "line", np.frombuffer(self._lines, np.int64), part),
            names,
            np.frombuffer(self._numbers).reshape(self._rows, self._width),
            {
                column: Text(
                    np.frombuffer(self._padded(codes), np.int32), held.words, held.spellings
                )
                for column, (held, codes) in sorted(self._text.items())
            },
        )

    def _column(self, column: int, cells: list[str]) -> Floats:
        if (numbers := self._floats(cells)) is not None:
            return numbers
        self._slow.add(column)
        vocabulary, earlier = self._text.get(column) or (
            Vocabulary(self._decimal, could_be_a_code),
            bytearray(),
        )
        numbers, codes = vocabulary.parse(cells)
        if (codes != UNKNOWN).any():
            self._padded(earlier).extend(codes.tobytes())
            self._text[column] = vocabulary, earlier
        return numbers

    def _padded(self, codes: bytearray) -> bytearray:
        """A column's codes, brought up to the rows so far."""
        codes.extend(np.full(self._rows - len(codes) // 4, UNKNOWN, np.int32).tobytes())
        return codes

    def _floats(self, cells: Sequence[str]) -> Floats | None:
        """The cells' values if all are plain numbers or blank: a short cut for a Vocabulary."""
        joined = " " + " ".join(cells)
        if any(sign in joined for sign in ("_nN" if self._decimal == "." else "_nN.")):
            return None
        if self._decimal == "," or not all(cells):
            cells = [cell.replace(self._decimal, ".") or "nan" for cell in cells]
        try:
            numbers = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        return None if _LEADING_ZERO.search(joined) or (abs(numbers) >= 2**53).any() else numbers
