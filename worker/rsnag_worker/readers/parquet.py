"""Parquet, through PyArrow, which is imported only when such a file is read."""

import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.errors import damage_error
from rsnag_worker.readers.table import Origin, Part, block

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def recognise(file: DataFile) -> bool:
    return file.head.startswith(b"PAR1") and b"\0" in file.head


def read(file: DataFile, part: Part | None) -> ColumnTable:
    from rsnag_worker.readers.arrow import from_arrow

    with _opened(file) as parquet:
        wanted = block(file.name, parquet.metadata.num_rows, part)
        held = _read_rows(parquet, wanted)
        indexes = list(filter(_PANDAS_INDEX.fullmatch, held.column_names))
        origin = Origin.of_rows(file.name, wanted, part)
        return from_arrow(held.drop_columns(indexes), origin, decimal=file.options.decimal)


def count(file: DataFile) -> int:
    with _opened(file) as parquet:
        return int(parquet.metadata.num_rows)


def rows(file: DataFile) -> Rows:
    from rsnag_worker.readers.arrow import parquet_rows

    with _opened(file) as parquet:
        return parquet_rows(_read_rows(parquet, range(parquet.metadata.num_rows)))


@contextmanager
def _opened(file: DataFile) -> Iterator[Any]:
    import pyarrow.parquet

    with file.seekable() as stream:
        try:
            yield pyarrow.parquet.ParquetFile(
                stream, pre_buffer=False, page_checksum_verification=True
            )
        except (pyarrow.ArrowException, ValueError) as error:
            raise damage_error(file.name, "is not a whole Parquet file", error) from None


def _read_rows(file: Any, wanted: range) -> Any:
    """Read only the row groups that hold the wanted rows."""
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    starts = np.cumsum([0, *sizes])
    first, last = np.searchsorted(starts, [wanted[0], wanted[-1]], side="right") - 1
    groups = file.read_row_groups(range(first, last + 1), use_threads=False)
    if groups.num_rows != starts[last + 1] - starts[first]:
        raise ValueError("it has fewer rows than it says")
    return _with_dictionaries(groups.slice(wanted.start - starts[first], len(wanted)), file)


def _with_dictionaries(table: Any, file: Any) -> Any:
    """PyArrow gives back a dictionary of numbers as plain numbers, but the stored schema knows."""
    import pyarrow

    if (stored := (file.metadata.metadata or {}).get(b"ARROW:schema")) is None:
        return table
    schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored)))
    for index, field in enumerate(schema if schema.names == table.column_names else ()):
        if pyarrow.types.is_dictionary(field.type):
            table = table.set_column(index, field.name, table[index].dictionary_encode())
    return table
