"""Find out how a delimited file is written: its delimiter, header and decimal mark.

The answer comes from the top of the file, so it is the same for every part. What the file leaves
open is an error that names the option which settles it.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import pairwise

from rsnag_common.errors import InputError
from rsnag_common.spelling import fold, listing, quote
from rsnag_worker.readers.cells import parse_cell
from rsnag_worker.readers.records import Record, lines, records
from rsnag_worker.readers.source import Source
from rsnag_worker.readers.table import no_rows_error

_DELIMITERS = ",;\t|"
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LEAST_LINES = 500, 100_000, 8
_CELLS_TO_JUDGE = 20_000
_EITHER_MARK = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Dialect:
    """`names` are all empty without a header. The data starts on `first_line`."""

    delimiter: str
    names: tuple[str, ...]
    first_line: int

    def data(self, source: Source) -> Iterator[Record]:
        with closing(lines(source)) as text:
            for record in records(source.name, text, self.delimiter):
                if record[0] >= self.first_line:
                    yield record


def detect_dialect(source: Source) -> Dialect:
    text = _sample(source)
    delimiter = source.options.delimiter or _delimiter(text)
    with closing(lines(source)) as everything:
        sample = []
        for record in records(source.name, everything, delimiter):
            if record[0] > len(text):
                break
            sample.append(record)
    if not sample:
        raise no_rows_error(source.name)
    names, rows = _split_header(source, sample)
    if not rows:
        raise no_rows_error(source.name)
    return Dialect(delimiter, names, rows[0][0])


def detect_decimal(source: Source, dialect: Dialect) -> str:
    """The decimal mark. 1,234 and 1.234 can be read either way, so other cells must show it."""
    if source.options.decimal is not None:
        return source.options.decimal
    votes: Counter[str] = Counter()
    doubt = None
    seen = 0
    for line, cells in dialect.data(source):
        seen += len(cells)
        joined = "".join(cells)
        for column, cell in enumerate(cells if "." in joined or "," in joined else ()):
            if either := _EITHER_MARK.fullmatch(cell.strip()):
                if doubt is None and (either[1] == "," or dialect.delimiter == ";"):
                    doubt = f"line {line}, column {column + 1}: {quote(either[0])}"
            elif "." in cell or "," in cell:
                votes.update(mark for mark in ".," if _is_number(cell, mark))
        if votes and seen >= _CELLS_TO_JUDGE:
            break
    if doubt and votes["."] == votes[","]:
        raise InputError(
            f"{source.name}, {doubt} may have a decimal mark or a thousands separator, and no "
            "other cell shows which. Name the decimal mark with --decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."


def _sample(source: Source) -> list[str]:
    sample: list[str] = []
    filled = size = 0
    with closing(lines(source)) as text:
        for line in text:
            sample.append(line)
            filled, size = filled + bool(line.strip(_DELIMITERS + " \n")), size + len(line)
            if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= _LEAST_LINES):
                break
    return sample


def _delimiter(text: list[str]) -> str:
    scores = {delimiter: _score(text, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best
    return " " if _score(text, " ") > 0 else ","


def _score(text: list[str], delimiter: str) -> float:
    """High if the rows are equally wide and no other delimiter is left inside their cells."""
    rows: list[list[str]] = []
    with suppress(InputError):  # the sample may end inside a quoted cell
        for _, cells in records("", text, delimiter):
            rows.append(cells)
    if not rows or (width := _usual_width(rows)) == 1:
        return 0.0
    others = re.compile(f"[{_DELIMITERS}]")
    cells = [cell.strip() for row in rows[:30] for cell in row[:100]]
    clean = sum(not others.search(cell) or _kind(cell) == "number" for cell in cells)
    return (1 + clean / len(cells)) * sum(len(row) == width for row in rows) / len(rows)


def _usual_width(rows: Iterable[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _split_header(source: Source, sample: list[Record]) -> tuple[tuple[str, ...], list[Record]]:
    """The column names and the rows of data, with any title above them left out."""
    width = _usual_width(cells for _, cells in sample)
    filled = max((_extent(cells) for _, cells in sample if len(cells) == width), default=width)
    start = next((i for i, (_, cells) in enumerate(sample) if not _is_title(cells, filled)), 0)
    header = source.options.header
    if header is not False:
        for index in range(start, min(start + 20, len(sample))):
            cells = sample[index][1]
            if 2 * sum(map(bool, map(str.strip, cells))) > filled or filled <= 2:
                below = [cells for _, cells in sample[index + 1 :]]
                names = _names(cells, filled)
                if header or _is_header(source.name, sample[index][0], names, below):
                    return names, sample[index + 1 :]
                break
    return ("",) * filled, sample[start:]


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)


def _is_title(cells: list[str], width: int) -> bool:
    """A lone piece of text, or a comment that is not the header."""
    if cells[0].startswith("#") and len(cells) != width:
        return True
    words = [cell for cell in cells if cell.strip()]
    return width > 1 and len(words) == 1 and _extent(cells) < width and _kind(words[0]) == "word"


def _names(cells: list[str], filled: int) -> tuple[str, ...]:
    names = [" ".join(cell.split()) for cell in cells[: max(_extent(cells), filled)]]
    if len(names) > 1:
        names[0] = names[0].removeprefix("# ")  # numpy.savetxt writes its header as a comment
    return tuple(names)


def _is_header(name: str, line: int, first: tuple[str, ...], below: list[list[str]]) -> bool:
    kinds = [_kind(cell) for cell in first]
    numbers = [
        parse_cell(cell) for cell, kind in zip(first, kinds, strict=True) if kind == "number"
    ]
    rows = [row for row in below[:200] if len(row) >= len(first)]
    words = [column for column, kind in enumerate(kinds) if kind == "word"][:200]
    over_numbers = any(_mostly_numbers([row[column] for row in rows]) for column in words)
    recurs = any(fold(row[column]) == fold(first[column]) for row in rows for column in words)
    if not numbers:
        return bool(words) and (over_numbers or not recurs)
    if over_numbers and len(words) > len(numbers) and not recurs:
        return True
    rising = len(numbers) >= 3 and all(
        isinstance(a, float) and isinstance(b, float) and a < b for a, b in pairwise(numbers)
    )
    counting = len(numbers) >= 2 and numbers == list(range(len(numbers)))
    if (rising or counting) and not recurs and (over_numbers or (counting and words)):
        return True
    if over_numbers or (rising and not recurs and (counting or words)):
        raise InputError(
            f"{name}, line {line}: cannot tell whether {listing(first)} are column names or data. "
            "Pass --header or --no-header"
        )
    return False


def _mostly_numbers(cells: Iterable[str]) -> bool:
    kinds = Counter(map(_kind, cells))
    return kinds["number"] > kinds["word"]


def _kind(cell: str) -> str:
    """number (under either decimal mark), empty or word."""
    value = parse_cell(cell)
    if isinstance(value, str):
        return "number" if _is_number(cell, ",") else "word"
    return "empty" if math.isnan(value) else "number"


def _is_number(cell: str, decimal: str) -> bool:
    return isinstance(parse_cell(cell, decimal), float)
