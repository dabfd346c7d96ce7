"""Tables from and to Arrow, for every format that has types. Import it only to read one."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow
import pyarrow.parquet
from pyarrow import types

from rsnag_common.schema.normalise import normal_number, plain
from rsnag_worker.readers.cells import UNKNOWN, Floats, Integers, Vocabulary
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import Rows
from rsnag_worker.readers.errors import DATES
from rsnag_worker.readers.stored import PADDED, ColumnType, Stored, Text, could_be_a_code
from rsnag_worker.readers.table import Origin

_TEXT = (pyarrow.string(), pyarrow.large_string(), pyarrow.string_view(), pyarrow.binary())
_NEEDLESS_TIME = re.compile(r"( 00:00:00)?(\.0+)?$")
_OTHER = (
    "values of type {} are neither numbers nor text. Convert them, or pass --drop for the column"
)

Labels = Mapping[Any, str]


def from_arrow(
    table: Any, origin: Origin, decimal: str | None = None, labels: Mapping[str, Labels] = {}
) -> ColumnTable:
    """`decimal` is for text. `labels` has the value labels of those columns that have any."""
    numbers = np.empty((table.num_rows, table.num_columns), order="F")
    text = {}
    for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        numbers[:, index], held = _column(column, labels.get(name), decimal or ".")
        if held is not None:
            text[index] = held
    names = tuple(" ".join(name.split()) for name in table.column_names)
    return ColumnTable(origin, names, numbers, text)


def parsed(texts: list[str | None], kind: ColumnType, decimal: str = ".") -> tuple[Floats, Text]:
    """A column of text, in which None is empty. Typed numbers with leading zeros are codes."""
    vocabulary = Vocabulary(decimal, _is_respelled if kind else could_be_a_code)
    is_held = np.array([text is not None for text in texts], bool)
    numbers, codes = np.full(len(texts), np.nan), np.full(len(texts), UNKNOWN, np.int32)
    numbers[is_held], codes[is_held] = vocabulary.parse([t for t in texts if t is not None])
    if kind and any(map(PADDED.fullmatch, vocabulary.spellings)):
        kind = ColumnType.CATEGORY
    return numbers, Text(codes, vocabulary.words, vocabulary.spellings, kind)


def parquet_rows(table: Any) -> Rows:
    def write(chosen: Integers, out: IO[bytes]) -> None:
        pyarrow.parquet.write_table(table.take(chosen), out, write_page_checksum=True)

    return table.num_rows, write


def to_arrow(table: ColumnTable) -> Any:
    """The table's columns, with types under which they read as they do now."""
    columns = []
    for index in range(len(table.names)):
        numbers, text = table.numbers[:, index], table.text.get(index)
        if text is None or text.kind is ColumnType.PARTLY_LABELLED:
            columns.append(pyarrow.array(numbers, mask=np.isnan(numbers)))
            continue
        stored = Stored(numbers, text)
        is_text = text.kind >= ColumnType.CATEGORY or stored.is_mostly_text()
        cells = stored.cells(text=is_text, spelled=is_text)
        values = [None if empty else cells.text(row) for row, empty in enumerate(cells.is_empty)]
        column = pyarrow.array(values, pyarrow.string())
        columns.append(column.dictionary_encode() if text.kind >= ColumnType.CATEGORY else column)
    return pyarrow.table(columns, names=table.names)


def _column(column: Any, labels: Labels | None, decimal: str) -> tuple[Floats, Text | None]:
    is_category = types.is_dictionary(column.type)
    kind = column.type.value_type if is_category else column.type
    column = column.cast(kind)
    blank = np.full(len(column), UNKNOWN, np.int32)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        numbers = as_floats(column)
        if labels:
            return numbers, _labelled(numbers, labels)
        return numbers, Text(blank, kind=ColumnType.CATEGORY) if is_category else None
    is_text, is_time = kind in _TEXT, types.is_temporal(kind) and not types.is_interval(kind)
    if not (is_text or is_time or types.is_boolean(kind) or types.is_decimal(kind)):
        return np.full(len(column), np.nan), Text(blank, fault=_OTHER.format(kind))
    try:
        column = column.cast(pyarrow.large_string()) if is_text or is_time else column
    except pyarrow.ArrowInvalid:  # bytes that are not text
        return np.full(len(column), np.nan), Text(blank, fault=_OTHER.format(kind))
    encoded = column.combine_chunks().dictionary_encode()
    rows = np.nan_to_num(as_floats(encoded.indices), nan=-1).astype(np.int32)
    values = [str(value) for value in encoded.dictionary.to_pylist()]
    if is_time:
        times = tuple(_NEEDLESS_TIME.sub("", value) for value in values)
        codes = np.where(rows < 0, UNKNOWN, -2 - rows)
        fault = "it " + DATES.format(f"type {kind}")
        return np.full(len(rows), np.nan), Text(codes, (), times, fault=fault)
    if labels:
        values = [labels.get(value, value) for value in values]
    stated = ColumnType.TEXT if is_text else ColumnType.UNTYPED
    stated = ColumnType.CATEGORY if is_category else stated
    numbers, text = parsed([*values, None], stated, decimal if is_text else ".")
    return numbers[rows], replace(text, codes=text.codes[rows])


def _labelled(numbers: Floats, labels: Labels) -> Text | None:
    """Codes are categories if every one has a label, and numbers otherwise."""
    # Stata and SAS label their kinds of missing value too, by letter.
    names = {
        float(c): " ".join(name.split()) for c, name in labels.items() if not isinstance(c, str)
    }
    values, rows = np.unique(numbers, return_inverse=True)
    is_used = np.isin(values, list(names))
    unlabelled = values[~is_used & ~np.isnan(values)]
    text = Text(
        np.where(is_used, -1 - np.cumsum(is_used), UNKNOWN).astype(np.int32)[rows],
        spellings=tuple(names[value] or normal_number(value) for value in values[is_used].tolist()),
        kind=ColumnType.PARTLY_LABELLED if len(unlabelled) else ColumnType.LABELLED,
        labels=tuple(names.items()),
        unlabelled=unlabelled,
    )
    return text if is_used.any() else None


def _is_respelled(text: str, value: float) -> bool:
    return not math.isfinite(value) or plain(text) != text or "," in text


def as_floats(column: Any) -> Floats:
    """A column's numbers from its buffers, since to_numpy() imports pandas wherever it can."""
    array = column.cast(pyarrow.float64(), safe=False)
    array = array.combine_chunks() if isinstance(array, pyarrow.ChunkedArray) else array
    validity, data = array.buffers()
    held = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, np.float64, held.stop)[held]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[held]
    return np.where(valid, values, np.nan)
