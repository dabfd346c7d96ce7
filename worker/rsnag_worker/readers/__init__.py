"""Reading a site's data: a file or arrays become a Table, to describe and then encode."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from rsnag_common.errors import InputError
from rsnag_worker.readers.arrays import array_table
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, FileFormat
from rsnag_worker.readers.doubts import doubtful_marks, totals
from rsnag_worker.readers.formats import format_of
from rsnag_worker.readers.table import Census, Query, Shard, Table

__all__ = ["Census", "FileFormat", "Query", "Shard", "Table", "array_table", "read_table"]

DETECT = FileFormat()


def read_table(
    path: str | PathLike[str],
    file_format: FileFormat = DETECT,
    part: tuple[int, int] | None = None,
) -> Table:
    """Read a data file, or with part = (i, n) the i-th of n contiguous blocks of its rows."""
    file = DataFile(Path(path), file_format)
    try:
        reader: Any = format_of(file)
        table: Table = reader.read(file, part)
        if not isinstance(table, ColumnTable):
            return table
        doubts = [*table.origin.doubts, *totals(table, lambda: reader.read(file, None))]
        doubts += doubtful_marks(table) if file_format.decimal is None else ()
        return replace(table, origin=replace(table.origin, doubts=tuple(doubts)))
    except InputError as error:
        error.redacted = error.redacted or "the data cannot be read. The site's log says why"
        raise
