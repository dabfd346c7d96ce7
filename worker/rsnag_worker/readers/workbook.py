"""Spreadsheet workbooks, through python-calamine."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from rsnag_common.errors import InputError
from rsnag_common.schema.faults import Fault
from rsnag_common.schema.normalise import fold, normal_number
from rsnag_common.text import listing, quote
from rsnag_worker.readers.builder import TableBuilder
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import (
    NoRowsError,
    damage_error,
    file_error,
    import_extra,
    no_rows_error,
)
from rsnag_worker.readers.header_row import extent, kind_of, split_header
from rsnag_worker.readers.records import Record
from rsnag_worker.readers.stored import PADDED, ColumnType
from rsnag_worker.readers.table import Doubt, Part, block

_XLS = b"\xd0\xcf\x11\xe0"
_SAMPLE_ROWS = 500
_FILLED_CELL = re.compile(rb'c r="([A-Z]+)(\d+)"[^>/]*>')
_LARGEST_VOID = 5_000_000  # calamine allocates every cell up to the farthest, or aborts
_OUTSIDE = "a cell stands to the right of the table. Name its column, or clear it"
_MERGED = "is merged with one above or beside it. Unmerge them, and fill in each"


def recognise(file: DataFile) -> bool:
    return file.head.startswith(_XLS) or file.is_workbook


def read(file: DataFile, part: Part | None) -> ColumnTable:
    """The sheet that the options name, or else the first that has rows of data."""
    sheets, wanted = _visible_sheets(file), file.options.sheet
    names = [sheet.name for sheet in sheets]
    if wanted is not None and fold(wanted) not in map(fold, names):
        fault = f" has no visible sheet {quote(wanted)} with data"
        raise file_error(file.name, fault, "Check --sheet", f", only {listing(names, most=12)}")
    for sheet in (each for each in sheets if wanted is None or fold(each.name) == fold(wanted)):
        others = [name for name in names if name != sheet.name and wanted is None]
        try:
            table = _table(file, sheet, part)
        except NoRowsError:
            continue
        except InputError as error:
            hint = f". Or pass --sheet with one of {listing(others)}" if others else ""
            raise InputError(f"{error}{hint}", redacted=error.redacted) from None
        notes = (f"the sheet {listing(others)}, since no --sheet was given",) if others else ()
        return replace(table, sheets=tuple(names) if wanted is None else (), ignored=notes)
    raise no_rows_error(file.name)


def _table(file: DataFile, sheet: Any, part: Part | None) -> ColumnTable:
    """A column has no type, so cells read as in a CSV file, but 007 as text is a code."""
    decimal = file.options.decimal or "."
    lines = enumerate(sheet.to_python(), sheet.start[0] + 1)
    texts = ((row, [_text(cell, decimal) for cell in cells]) for row, cells in lines)
    records = [(row, cells) for row, cells in texts if any(map(str.strip, cells))]
    names, sample = split_header(file, records and _below_notes(records[:_SAMPLE_ROWS]))
    data = [record for record in records if record[0] >= sample[0][0]]
    outside = [row for row, cells in data if extent(cells) > len(names)]
    builder = TableBuilder(names, decimal)
    builder.add([(data[i][0], data[i][1][: len(names)]) for i in block(file.name, len(data), part)])
    table = builder.table(file.name, "row", part)
    for column, text in table.text.items():
        if any(map(PADDED.fullmatch, text.spellings)):
            table.text[column] = replace(text, kind=ColumnType.CATEGORY)
    faults = tuple(Fault(_OUTSIDE, "", f"{file.name}, row {row}") for row in outside[:1])
    origin = replace(table.origin, doubts=tuple(_merged(sheet, table)))
    return replace(table, origin=origin, faults=faults)


def _visible_sheets(file: DataFile) -> list[Any]:
    library = import_extra("python_calamine", file.name, "spreadsheet")
    try:
        with file.seekable() as stream:
            if file.is_workbook:
                _check_extent(file, stream)
            book = library.CalamineWorkbook.from_filelike(stream)
        shown = library.SheetVisibleEnum.Visible
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == shown]
        return [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.height]
    except (library.CalamineError, OSError) as error:
        raise damage_error(file.name, "is not a whole workbook, or has a password", error) from None


def _check_extent(file: DataFile, stream: IO[bytes]) -> None:
    def area(cell: tuple[bytes, bytes]) -> int:
        return int(cell[1]) * sum((sign - 64) * 26**k for k, sign in enumerate(cell[0][::-1]))

    with zipfile.ZipFile(stream) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").match, archive.namelist()):
            cells = _FILLED_CELL.findall(archive.read(name)) or [(b"A", b"1")]
            right = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
            if area((right[0], cells[-1][1])) > _LARGEST_VOID + 10 * len(cells):
                cell = b"".join(max(right, cells[-1], key=area)).decode()
                rule = "lies far beyond the rest of its sheet, and may hold just a space. Clear it"
                raise file_error(file.name, f": the cell {cell} {rule}")
    stream.seek(0)


def _merged(sheet: Any, table: ColumnTable) -> Iterator[Doubt]:
    """Only the first cell of a merged range has its value, and the others would pass for empty."""
    is_merged, rows = np.zeros(table.numbers.shape, bool), np.asarray(table.origin.numbers) - 1
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        first, stop = np.searchsorted(rows, [top, bottom + 1])
        is_merged[first:stop, max(left - sheet.start[1], 0) : right + 1 - sheet.start[1]] = True
    for column in np.flatnonzero(is_merged.any(axis=0)).tolist():
        is_empty = table.stored(column, ()).cells().is_empty
        yield Doubt(is_merged[:, column] & is_empty, _MERGED, table.header.title(column))


def _below_notes(records: list[Record]) -> list[Record]:
    """Without narrower rows that a blank one sets off from a row of names."""
    widths = [extent(cells) for _, cells in records]
    top = widths.index(max(widths))
    row, cells = records[top]
    is_set_off = top > 0 and row > records[top - 1][0] + 1
    has_numbers = any("number" in map(kind_of, below) for _, below in records[top + 1 :])
    is_header = has_numbers and "number" not in map(kind_of, cells)
    return records[top:] if is_set_off and is_header else records


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    if isinstance(cell, float):
        return normal_number(cell).replace(".", decimal)
    return str(cell).replace("\0", "")
