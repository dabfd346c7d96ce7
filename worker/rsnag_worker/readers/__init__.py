"""Reading a site's data: a file or arrays become a Table, to describe and then encode."""

from os import PathLike
from pathlib import Path

from rsnag_common.errors import InputError
from rsnag_worker.readers.arrays import array_table
from rsnag_worker.readers.data_file import DataFile, FileFormat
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
        return format_of(file).read(file, part)
    except InputError as error:
        error.redacted = error.redacted or "the data cannot be read. The site's log says why"
        raise
