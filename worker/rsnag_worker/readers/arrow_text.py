"""Splitting and parsing text with PyArrow. Import it only for a large file.

Arrays pass to and from PyArrow as buffers, since its other ways import pandas wherever they can.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute, csv

from rsnag_worker.readers.arrow import as_floats
from rsnag_worker.readers.cells import Floats, Integers, Mask

_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# Without stray spaces, and with a piece that no number has, nor inf, nor an empty cell's mark.
_WORD = r"(?i)^([!-~] ?)*([a-df-z]\d|\d[-/:]\d|[b-dghjkmo-sv-xz])( ?[!-~])*$"
_FEW_TEXTS = 100  # which Python parses in the time that a pattern takes to compile
_OTHER_MARK = bytes.maketrans(b".,", b",.")


def split(text: bytes, marks: str, is_text: Mask, rows: slice) -> tuple[Floats, Any] | None:
    """These rows' numbers, and the cells of the columns marked as text, column after column.

    `marks` are the delimiter and the decimal mark. None means that a row has another width, or
    that another column holds more than plain numbers and blanks.
    """
    if not is_text.all() and _has_leading_zero(text, marks[0]):
        return None
    types = {str(c): pyarrow.string() if t else pyarrow.float64() for c, t in enumerate(is_text)}
    options = (
        csv.ReadOptions(use_threads=False, block_size=len(text), column_names=list(types)),
        csv.ParseOptions(delimiter=marks[0]),
        csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=marks[1]),
    )
    try:
        columns = csv.read_csv(pyarrow.py_buffer(text), *options)[rows].columns
    except pyarrow.ArrowInvalid:
        trimmed = text.replace(f"{marks[0]}\n".encode(), b"\n")  # some exports end each line so
        return None if trimmed == text else split(trimmed, marks, is_text, rows)
    numbers, cells = np.empty((len(columns), len(columns[0]))), []
    for values, column, is_kept in zip(numbers, columns, is_text, strict=True):
        if is_kept:
            cells += column.chunks
            continue
        values[:] = as_floats(column)
        if np.count_nonzero(np.abs(values) < 2**53) + column.null_count < len(values):
            return None
    return numbers, pyarrow.concat_arrays(cells) if cells else None


def of_rows(rows: Sequence[Sequence[str]]) -> Any:
    """Cells that are split already, column after column. None of them holds a NUL."""
    text = "\0".join(chain.from_iterable(zip(*rows, strict=True))).encode()
    buffers = [None, *map(pyarrow.py_buffer, (np.array([0, len(text)], np.int32), text))]
    whole = pyarrow.Array.from_buffers(pyarrow.string(), 1, buffers)
    return compute.split_pattern(whole, "\0").values


def plain_numbers(cells: Any, rows: int, decimal: str) -> tuple[Floats, Mask]:
    """For each column: its cells that are numbers and no codes, and which others are not blank."""
    offsets = np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1)
    text = bytes(cells.buffers()[2] or b"") + b"  "
    text = text.translate(_OTHER_MARK) if decimal == "," else text
    signs, lengths = np.frombuffer(text, np.uint8), np.diff(offsets)
    starts = offsets.astype(np.intp)
    first, second, last = signs[starts[:-1]], signs[1:][starts[:-1]], signs[starts[1:] - 1]
    if (((first == ord(" ")) | (last == ord(" "))) & (lengths > 0)).any():
        return plain_numbers(compute.ascii_trim(cells, " "), rows, decimal)
    is_padded = (first == ord("0")) & (second >= ord("0")) & (lengths > 1)
    is_plain = (lengths > 0) & (first <= ord("9")) & (last >= ord("0")) & ~is_padded
    is_plain = is_plain.reshape(-1, rows)

    def marked() -> Any:
        buffers = [_bits(is_plain), *map(pyarrow.py_buffer, (offsets, text))]
        return pyarrow.Array.from_buffers(pyarrow.string(), len(cells), buffers)

    # The pattern is too slow for every cell, but a column's first shows if it holds dates or so.
    firsts = np.arange(rows) == is_plain.argmax(axis=1)[:, None]
    is_plain &= _match(_chosen(marked(), firsts), _NUMBER)[:, None]
    try:
        numbers = as_floats(marked())
    except pyarrow.ArrowInvalid:
        is_plain &= _match(marked(), _NUMBER).reshape(-1, rows)
        numbers = as_floats(marked())
    is_left = (lengths > 0) & ~(np.abs(numbers) < 2**53)
    return numbers.reshape(-1, rows), is_left.reshape(-1, rows)


def distinct_texts(cells: Any, chosen: Mask) -> tuple[list[str], Mask, Integers]:
    """These cells' texts in order of appearance, which are surely words, and each cell's text."""
    encoded = _chosen(cells, chosen).dictionary_encode()
    texts, slots = encoded.dictionary, encoded.indices
    is_word = _match(texts, _WORD) if len(texts) > _FEW_TEXTS else np.zeros(len(texts), bool)
    return texts.to_pylist(), is_word, np.frombuffer(slots.buffers()[1], np.int32, len(slots))


def _has_leading_zero(text: bytes, delimiter: str) -> bool:
    signs = np.frombuffer(b"\n" + text, np.uint8)
    is_start = (signs[:-2] <= ord('"')) | (signs[:-2] == ord(delimiter))
    return bool((is_start & (signs[1:-1] == ord("0")) & (signs[2:] - ord("0") <= 9)).any())


def _bits(marks: Mask) -> Any:
    return pyarrow.py_buffer(np.packbits(marks, bitorder="little"))


def _chosen(cells: Any, marks: Mask) -> Any:
    return cells.filter(
        pyarrow.Array.from_buffers(pyarrow.bool_(), len(cells), [None, _bits(marks)])
    )


def _match(cells: Any, pattern: str) -> Mask:
    return np.equal(as_floats(compute.match_substring_regex(cells, pattern)), 1)
