"""CSV, TSV and their kin. The standard library splits the records, and keeps their line numbers."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import IO

import numpy as np

from rsnag_common.errors import InputError
from rsnag_common.schema.normalise import normal_number
from rsnag_common.text import counted
from rsnag_worker.readers.cells import UNKNOWN, Floats, Integers, Vocabulary, parse_cell
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.dialect import Dialect, detect_decimal, detect_dialect
from rsnag_worker.readers.records import Record
from rsnag_worker.readers.table import Origin, Part, Table, block

_BATCH_CELLS = 50_000


def recognise(file: DataFile) -> bool:
    named = file.plain_name.suffix.lower() in (".csv", ".tsv")
    return named or "\0" not in file.head.decode(file.encoding, "ignore")


def read(file: DataFile, part: Part | None) -> Table:
    dialect = detect_dialect(file)
    builder = _Builder(len(dialect.names), detect_decimal(file, dialect))
    data = dialect.data(file)
    if part not in (None, (0, 1)):
        wanted = block(file.name, sum(1 for _ in dialect.data(file)), part)
        data = islice(data, wanted.start, wanted.stop)
    even = _even(file, dialect, data)
    while batch := list(islice(even, _BATCH_CELLS // len(dialect.names) + 1)):
        builder.add(batch)
    return builder.table(file.name, dialect.names, part)


def rows(file: DataFile) -> Rows:
    """Shards get UTF-8 and decimal points: one alone may not show what the whole file used."""
    dialect = detect_dialect(file)
    decimal = detect_decimal(file, dialect)
    data = [cells for _, cells in _even(file, dialect, dialect.data(file))]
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


def _even(file: DataFile, dialect: Dialect, data: Iterable[Record]) -> Iterator[Record]:
    """The records at the table's width. Blank cells beyond it are dropped."""
    width, last = len(dialect.names), dialect.names[-1]
    for line, cells in data:
        if last and last in cells[-1] and tuple(map(str.strip, cells)) == dialect.names:
            raise InputError(
                f"{file.name}, line {line}: the header stands here again, as it does where "
                "exports were joined. Remove the line, or pass each export as a file of its own"
            )
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise InputError(
                f"{file.name}, line {line}: this row has {counted(len(cells), 'cell')}, but the "
                f"table has {counted(width, 'column')}. Complete or remove the row, put quotes "
                f"around cells that hold {dialect.delimiter!r}, or pass --delimiter"
            )
        yield line, cells[:width]


class _Builder:
    """Converts batches of records, all their plain numbers at once and the rest by column."""

    def __init__(self, width: int, decimal: str) -> None:
        self._width, self._decimal = width, decimal
        self._numbers, self._lines = bytearray(), bytearray()
        self._text: dict[int, tuple[Vocabulary, bytearray]] = {}
        self._rows = 0

    def add(self, batch: list[Record]) -> None:
        lines, data = zip(*batch, strict=True)
        numbers = np.empty((len(data), self._width))
        plain = [column for column in range(self._width) if column not in self._text]
        slow = list(self._text)
        if len(plain) > 1 and (
            (values := self._floats(list(chain.from_iterable(map(itemgetter(*plain), data)))))
            is not None
        ):
            numbers[:, plain] = values.reshape(len(data), -1)
        else:
            slow += plain
        for column in slow:
            numbers[:, column] = self._column(column, [cells[column] for cells in data])
        numbers[np.isnan(numbers)] = np.nan  # one bit pattern, for the fingerprint
        self._numbers += numbers.tobytes()
        self._lines += np.array(lines, np.int64).tobytes()
        self._rows += len(data)

    def table(self, name: str, names: tuple[str, ...], part: Part | None) -> Table:
        return ColumnTable(
            Origin(name, "line", np.frombuffer(self._lines, np.int64), part),
            names,
            np.frombuffer(self._numbers).reshape(self._rows, self._width),
            {
                column: (vocabulary.words, np.frombuffer(codes, np.int32))
                for column, (vocabulary, codes) in self._text.items()
            },
        )

    def _column(self, column: int, cells: list[str]) -> Floats:
        if column in self._text:
            vocabulary, earlier = self._text[column]
        elif (numbers := self._floats(cells)) is not None:
            return numbers
        else:
            vocabulary, earlier = Vocabulary(self._decimal), bytearray()
        numbers, codes = vocabulary.parse(cells)
        if column not in self._text and vocabulary.words:
            earlier += np.full(self._rows, UNKNOWN, np.int32).tobytes()
            self._text[column] = vocabulary, earlier
        earlier += codes.tobytes()
        return numbers

    def _floats(self, cells: Sequence[str]) -> Floats | None:
        """The cells' values if all are plain numbers or blank: a short cut for parse_cell."""
        joined = "".join(cells)
        if "_" in joined or (self._decimal == "," and "." in joined):
            return None
        if self._decimal == "," or not all(cells):
            cells = [cell.replace(self._decimal, ".") or "nan" for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
