"""Parquet, through PyArrow, which is imported only when such a file is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from rsnag_common.errors import InputError
from rsnag_worker.readers.cells import Cells, Integers
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.table import Origin, Part, Table, block

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def recognise(file: DataFile) -> bool:
    return file.head.startswith(b"PAR1") and b"\0" in file.head


def read(file: DataFile, part: Part | None) -> Table:
    with _opened(file) as parquet:
        wanted = block(file.name, parquet.metadata.num_rows, part)
        held = _read_rows(parquet, wanted)
        fields = [
            i for i, name in enumerate(held.column_names) if not _PANDAS_INDEX.fullmatch(name)
        ]
        held = held.select(fields)
        numbers = np.full((len(wanted), len(fields)), np.nan)
        text, faults = {}, {}
        for index, column in enumerate(held.columns):
            if (cells := _cells(column)) is None:
                faults[index] = (
                    f"values of type {column.type} are "
                    "neither numbers nor text. Convert the column, or leave it out with --drop"
                )
                continue
            numbers[:, index] = cells.numbers
            if cells.codes is not None:
                text[index] = cells.words, cells.codes
        names = tuple(" ".join(name.split()) for name in held.column_names)
    origin = Origin(file.name, "row", range(wanted.start + 1, wanted.stop + 1), part)
    return ColumnTable(origin, names, numbers, text, faults)


def rows(file: DataFile) -> Rows:
    import pyarrow.parquet

    with _opened(file) as parquet:
        whole = parquet.read(use_threads=False)

    def write(chosen: Integers, out: IO[bytes]) -> None:
        pyarrow.parquet.write_table(whole.take(chosen), out)

    return whole.num_rows, write


@contextmanager
def _opened(file: DataFile) -> Iterator[Any]:
    import pyarrow.parquet

    with file.seekable() as stream:
        try:
            yield pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
        except (pyarrow.ArrowException, UnicodeError) as error:
            raise InputError(
                f"{file.name} is not a whole Parquet file ({error}). Copy or export it again"
            ) from None


def _read_rows(file: Any, wanted: range) -> Any:
    """Read only the row groups that hold the wanted rows."""
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    starts = np.cumsum([0, *sizes])
    first, last = np.searchsorted(starts, [wanted[0], wanted[-1]], side="right") - 1
    groups = file.read_row_groups(range(first, last + 1), use_threads=False)
    return groups.slice(wanted.start - starts[first], len(wanted))


def _cells(column: Any) -> Cells | None:
    import pyarrow
    from pyarrow import types

    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        return Cells(_floats(column.cast(kind).cast(pyarrow.float64(), safe=False)))
    words = (pyarrow.string(), pyarrow.large_string(), pyarrow.string_view(), pyarrow.binary())
    if kind in words:
        column = column.cast(kind).cast(pyarrow.large_string())
    elif not (types.is_boolean(kind) or types.is_decimal(kind)):
        return None
    return Cells.parse("" if value is None else str(value) for value in column.to_pylist())


def _floats(column: Any) -> Any:
    """A float64 column from its buffers, since to_numpy() imports pandas wherever it can."""
    array = column.combine_chunks()
    validity, data = array.buffers()
    held = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, np.float64, held.stop)[held]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[held]
    return np.where(valid, values, np.nan)
