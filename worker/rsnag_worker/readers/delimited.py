"""CSV, TSV and their kin.

PyArrow splits the batches of lines that are regular. The standard library splits the others, and
any that PyArrow refuses, and so it alone finds faults and gives their lines.
"""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import IO

from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.schema.normalise import normal_number
from rsnag_common.text import counted
from rsnag_worker.readers.builder import TableBuilder
from rsnag_worker.readers.cells import Integers, parse_cell
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.dialect import detect_decimal, detect_dialect
from rsnag_worker.readers.records import Dialect, Record, Unsplit
from rsnag_worker.readers.table import EVERY_ROW, Part, block, overlaps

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
    builder = TableBuilder(dialect.names, detect_decimal(file, dialect))
    faults: dict[str, Fault] = {}
    wanted = EVERY_ROW if part in (None, (0, 1)) else block(file.name, count(file), part)
    for batch, held in overlaps(
        ((each, len(each.lines)) for each in dialect.batches(file)), wanted
    ):
        if not builder.add_regular(batch, held, dialect.delimiter):
            unsplit = islice(batch.records, held.start, held.stop)
            builder.add(list(_even(file, dialect, unsplit, faults)))
    table = builder.table(file.name, "line", part)
    if part is None or len(table.numbers) == 0:
        refuse(faults.values())
    return replace(table, faults=tuple(faults.values()))


def count(file: DataFile) -> int:
    return sum(len(batch.lines) for batch in detect_dialect(file).batches(file))


def rows(file: DataFile) -> Rows:
    """Shards get UTF-8 and decimal points: one alone may not show what the whole file used."""
    dialect = detect_dialect(file)
    decimal = detect_decimal(file, dialect)
    unsplit = (record for batch in dialect.batches(file) for record in batch.records)
    data = [cells for _, cells in _even(file, dialect, unsplit, {})]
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
