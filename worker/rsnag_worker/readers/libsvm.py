"""LIBSVM text: `label index:value ...`, with comments, qid and indices in any order.

The file is parsed a chunk at a time with array operations, so that memory stays near the size of
the result. They only tell that a chunk is bad; `_faults` then goes through it to say where and why.
"""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.limits import MAX_FEATURES
from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.text import quote
from rsnag_worker.readers.cells import Cells, Floats, Integers, Vocabulary
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.errors import no_rows_error
from rsnag_worker.readers.matrix_table import MatrixTable, csr
from rsnag_worker.readers.table import EVERY_ROW, Origin, Part, Table, block, overlaps

_CHUNK = 1 << 17
_MAX_DIGITS = 18
_TYPES: tuple[Any, ...] = np.float64, np.int32, np.int32, np.float64, np.int32, np.int64
_COMMENT = re.compile(rb"#[^\n]*")
_QID = re.compile(rb"qid:(?<=[ \t]qid:)-?\d+(?!\S)")
_LABEL = re.compile(rb"[^\x00-\x20,;]+")
_SAMPLE = re.compile(r"^[ \t]*([^\s:,;#]+[ \t]+)?(qid:\d+[ \t]+)?\d+:[^\s:,;]+(\s|$)", re.M)
_NO_LABEL = (
    "is not a label. A LIBSVM line is `label index:value ...` with one label; for a table, pass "
    "--format csv"
)
_NO_PAIR = (
    "is not index:value with a whole index from 0 up. Correct it, or for a table pass --format csv"
)
_TOO_HIGH = (
    f"is above the limit of {MAX_FEATURES:,} features. Renumber the features without gaps, or "
    "hash them into 25 bits or fewer"
)


def recognise(file: DataFile) -> bool:
    suffix = file.plain_name.suffix.lower()
    if suffix in (".svm", ".libsvm", ".svmlight"):
        return True
    if suffix in (".csv", ".tsv") or file.options.delimiter is not None:
        return False
    return _SAMPLE.search(file.head.decode(file.encoding, "ignore")) is not None


def read(file: DataFile, part: Part | None) -> Table:
    """The arrays grow in place: joining a list of chunks would hold everything twice."""
    wanted = EVERY_ROW
    if part not in (None, (0, 1)):
        wanted = block(file.name, sum(len(lines) for lines, _ in _chunks(file)), part)
    vocabulary, lowest, width = Vocabulary(), 1, 1
    grown = [bytearray() for _ in _TYPES]
    for (lines, numbers), held in overlaps(((c, len(c[0])) for c in _chunks(file)), wanted):
        try:
            texts, counts, indices, values = _parse(lines[held])
        except ValueError:
            refuse(_faults(file))
            raise AssertionError("a chunk is bad only if one of its lines is") from None
        # A written zero is not stored, but it shows the base and the width.
        lowest, width = int(indices.min(initial=lowest)), int(indices.max(initial=width - 1)) + 1
        stored = np.flatnonzero(values != 0)
        counts = np.diff(np.searchsorted(stored, np.cumsum(counts)), prepend=0)
        pieces = values[stored], indices[stored], counts, *vocabulary.parse(texts), numbers[held]
        for array, piece, dtype in zip(grown, pieces, _TYPES, strict=True):
            array += np.asarray(piece, dtype).tobytes()
    arrays: Iterator[Any] = map(np.frombuffer, grown, _TYPES)
    values, indices, counts, targets, codes, places = arrays
    if len(places) == 0:
        raise no_rows_error(file.name)
    labels = Cells(targets, vocabulary.words, codes if vocabulary.words else None)
    return MatrixTable(
        Origin(file.name, "line", places, part),
        csr(values, indices, np.concatenate([[0], np.cumsum(counts)]), width),
        None if labels.is_empty.all() else labels,
        lowest_index=lowest,
        is_file=True,
    )


def rows(file: DataFile) -> Rows:
    lines = [line for chunk, _ in _chunks(file) for line in chunk]

    def write(chosen: Integers, out: IO[bytes]) -> None:
        out.writelines(lines[row] + b"\n" for row in chosen)

    return len(lines), write


def _chunks(file: DataFile) -> Iterator[tuple[list[bytes], list[int]]]:
    """The lines that hold rows, without comments, and their numbers in the file."""
    line = 0
    with file.text() as stream:
        while text := stream.read(_CHUNK):
            text += stream.readline()
            if not text.isascii():  # joined files leave marks inside, and editors hard spaces
                text = text.replace("\ufeff", "").replace("\xa0", " ")
            chunk = text.encode(errors="surrogateescape").replace(b"\x1a", b"")
            lines = _COMMENT.sub(b"", chunk).split(b"\n")
            held = [index for index, each in enumerate(lines) if each and not each.isspace()]
            yield [lines[index] for index in held], [line + index + 1 for index in held]
            line += len(lines) - 1


def _parse(lines: list[bytes]) -> tuple[list[str], Integers, Integers, Floats]:
    """Each line's label and count of pairs, and all indices and values. Or raise ValueError."""
    labels, bodies = zip(*map(_split_label, lines), strict=True)
    if not all(_LABEL.fullmatch(label) for label in set(labels) if label):
        raise ValueError
    body = _QID.sub(b"", b" " + b" \n ".join(bodies) + b" \n")
    text = np.frombuffer(body, np.uint8).copy()
    space = text <= ord(" ")
    starts = np.flatnonzero(space[:-1] & ~space[1:]) + 1
    colons = np.flatnonzero(text == ord(":"))
    if len(starts) != len(colons) or space[colons + 1].any() or b"_" in body:
        raise ValueError
    counts = np.diff(np.searchsorted(colons, np.flatnonzero(text == ord("\n"))), prepend=0)
    indices = _cut_indices(text, starts, colons)
    words = text.tobytes().split()
    if len(words) != len(indices):
        raise ValueError
    values = np.fromiter(map(float, words), np.float64, len(words))
    keys = np.repeat(np.arange(len(lines)) * (MAX_FEATURES + 1), counts) + indices
    if (np.diff(keys) <= 0).any():
        order = np.argsort(keys)
        if (np.diff(keys[order]) == 0).any():
            raise ValueError
        indices, values = indices[order], values[order]
    return [label.decode() for label in labels], counts, indices, values


def _split_label(line: bytes) -> tuple[bytes, bytes]:
    first, *rest = line.split(None, 1)
    return (b"", line) if b":" in first else (first, rest[0] if rest else b"")


def _cut_indices(text: NDArray[np.uint8], starts: Integers, colons: Integers) -> Integers:
    """Read the digits from each start to its colon, and blank them so that only values remain."""
    lengths = colons - starts
    indices = np.zeros(len(colons), np.int64)
    if len(colons) == 0:
        return indices
    if lengths.min() < 1 or lengths.max() > _MAX_DIGITS:
        raise ValueError
    for place in range(lengths.max()):
        inside = lengths > place
        positions = np.where(inside, colons - 1 - place, colons)
        digits = (text[positions] - np.uint8(ord("0"))) * inside  # any other byte wraps above 9
        if digits.max() > 9:
            raise ValueError
        indices += digits.astype(np.int64) * 10**place
        text[positions] = ord(" ")
    text[colons] = ord(" ")
    if indices.max() > MAX_FEATURES:
        raise ValueError
    return indices


def _faults(file: DataFile) -> Iterator[Fault]:
    """Those of the whole file, so that every part of it gives the same account."""
    for lines, numbers in _chunks(file):
        if lines and not _parses(lines):
            for line, number in zip(lines, numbers, strict=True):
                if not _parses([line]):
                    yield _line_fault(line, f"{file.name}, line {number}")


def _parses(lines: list[bytes]) -> bool:
    try:
        _parse(lines)
    except ValueError:
        return False
    return True


def _line_fault(line: bytes, place: str) -> Fault:
    def fault(subject: str, as_written: str, rule: str) -> Fault:
        return Fault(f"{subject} {rule}", "", place, f"{as_written} {rule}", 1)

    label, body = _split_label(line)
    if label and not _LABEL.fullmatch(label):
        return fault("a line's first word", _show(label), _NO_LABEL)
    seen = set()
    for pair in _QID.sub(b"", b" " + body).split():
        index, colon, value = pair.partition(b":")
        if not colon or not index.isdigit():
            return fault("a word", _show(pair), _NO_PAIR)
        if len(index) > _MAX_DIGITS or int(index) > MAX_FEATURES:
            return fault("an index", f"index {_show(index)}", _TOO_HIGH)
        if int(index) in seen:
            return fault("an index", f"index {int(index)}", "occurs twice. Keep one value for it")
        seen.add(int(index))
        try:
            float(value.replace(b"_", b"?"))
        except ValueError:
            rule = "is not a number such as 0.5 or 1e-3. Correct it"
            return fault("a value", f"the value in {_show(pair)}", rule)
    rule = "is not UTF-8. Pass --encoding, such as --encoding cp1252"
    return fault("a label", f"the label {_show(label)}", rule)


def _show(token: bytes) -> str:
    return quote(token.decode(errors="replace"))
