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


def split(text: bytes, delimiter: str, width: int, rows: slice) -> Any:
    """These rows' cells, column after column, or None unless all rows have the width."""
    names = list(map(str, range(width)))
    options = (
        csv.ReadOptions(use_threads=False, block_size=len(text), column_names=names),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string()), check_utf8=False),
    )
    try:
        table = csv.read_csv(pyarrow.py_buffer(text), *options)[rows]
    except pyarrow.ArrowInvalid:
        trimmed = text.replace(f"{delimiter}\n".encode(), b"\n")  # some exports end each line so
        return None if trimmed == text else split(trimmed, delimiter, width, rows)
    return pyarrow.concat_arrays([chunk for column in table.columns for chunk in column.chunks])


def of_rows(rows: Sequence[Sequence[str]]) -> Any:
    """The same for cells that are split already. None of them holds a NUL."""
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
    return np.require(numbers, requirements="W").reshape(-1, rows), is_left.reshape(-1, rows)


def distinct_texts(cells: Any, chosen: Mask) -> tuple[list[str], Mask, Integers]:
    """These cells' texts in order of appearance, which are surely words, and each cell's text."""
    encoded = _chosen(cells, chosen).dictionary_encode()
    texts, slots = encoded.dictionary, encoded.indices
    is_word = _match(texts, _WORD) if len(texts) > _FEW_TEXTS else np.zeros(len(texts), bool)
    return texts.to_pylist(), is_word, np.frombuffer(slots.buffers()[1], np.int32, len(slots))


def _bits(marks: Mask) -> Any:
    return pyarrow.py_buffer(np.packbits(marks, bitorder="little"))


def _chosen(cells: Any, marks: Mask) -> Any:
    return cells.filter(
        pyarrow.Array.from_buffers(pyarrow.bool_(), len(cells), [None, _bits(marks)])
    )


def _match(cells: Any, pattern: str) -> Mask:
    return np.equal(as_floats(compute.match_substring_regex(cells, pattern)), 1)
