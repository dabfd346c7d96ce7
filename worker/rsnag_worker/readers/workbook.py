"""Spreadsheet workbooks, through python-calamine. The data is on the first sheet that has any."""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common.schema.normalise import normal_number
from rsnag_common.text import listing
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.errors import damage_error, file_error, import_extra, no_rows_error
from rsnag_worker.readers.header_row import extent, kind_of, split_header
from rsnag_worker.readers.records import Record
from rsnag_worker.readers.stored import PADDED, ColumnType
from rsnag_worker.readers.table import Origin, Part, block

shard_suffix = ".parquet"
_XLS = b"\xd0\xcf\x11\xe0"
_SAMPLE_ROWS = 500


def recognise(file: DataFile) -> bool:
    return file.head.startswith(_XLS) or file.is_workbook


def read(file: DataFile, part: Part | None) -> ColumnTable:
    """A column has no type, so cells read as in a CSV file, but 007 as text is a code."""
    from rsnag_worker.readers.arrow import parsed

    records, others = _first_sheet(file)
    names, sample = split_header(file, _below_notes(records[:_SAMPLE_ROWS]))
    data = [record for record in records if sample and record[0] >= sample[0][0]]
    for row, cells in data:
        if any(map(str.strip, cells[len(names) :])):
            rule = ": a cell stands to the right of the table. Name its column, or clear it"
            raise file_error(f"{file.name}, row {row}", rule)
    wanted = block(file.name, len(data), part)
    held = data[wanted.start : wanted.stop]
    numbers, text = np.empty((len(held), len(names))), {}
    for index in range(len(names)):
        numbers[:, index], column = parsed(
            [row[index] or None for _, row in held], ColumnType.UNTYPED
        )
        if any(map(PADDED.fullmatch, column.spellings)):
            column = replace(column, kind=ColumnType.CATEGORY)
        if column.words or column.spellings:
            text[index] = column
    origin = Origin(file.name, "row", np.array([row for row, _ in held]), part)
    ignored = (f"the sheet {listing(others)}, since only the first is read",) if others else ()
    return ColumnTable(origin, names, numbers, text, ignored=ignored)


def rows(file: DataFile) -> Rows:
    from rsnag_worker.readers.arrow import parquet_rows, to_arrow

    return parquet_rows(to_arrow(read(file, None)))


def _first_sheet(file: DataFile) -> tuple[list[Record], list[str]]:
    """Its rows that are not blank, from its first column in use, and the other sheets in use."""
    library = import_extra("python_calamine", file.name, "spreadsheet")
    try:
        with file.seekable() as stream:
            book = library.CalamineWorkbook.from_filelike(stream)
        shown = library.SheetVisibleEnum.Visible
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == shown]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.height]
    except library.CalamineError as error:
        raise damage_error(file.name, "is not a whole workbook, or has a password", error) from None
    lines = enumerate(sheets[0].to_python(), sheets[0].start[0] + 1) if sheets else ()
    texts = ((row, list(map(_text, cells))) for row, cells in lines)
    if not (records := [(row, cells) for row, cells in texts if any(map(str.strip, cells))]):
        raise no_rows_error(file.name)
    return records, [sheet.name for sheet in sheets[1:]]


def _below_notes(records: list[Record]) -> list[Record]:
    """Without narrower rows that a blank one sets off from a row of names."""
    widths = [extent(cells) for _, cells in records]
    top = widths.index(max(widths))
    row, cells = records[top]
    is_set_off = top > 0 and row > records[top - 1][0] + 1
    has_numbers = any("number" in map(kind_of, below) for _, below in records[top + 1 :])
    is_header = has_numbers and "number" not in map(kind_of, cells)
    return records[top:] if is_set_off and is_header else records


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return normal_number(cell) if isinstance(cell, float) else str(cell)
