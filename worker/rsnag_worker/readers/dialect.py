"""Find out how a delimited file is written: its delimiter, header and decimal mark.

The answer comes from the top of the file, so it is the same for every part. What the file leaves
open is an error that names the option which settles it.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

from rsnag_common.errors import InputError
from rsnag_common.text import quote
from rsnag_worker.readers.cells import parse_cell
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import file_error
from rsnag_worker.readers.header_row import kind_of, split_header, usual_width
from rsnag_worker.readers.records import Dialect, checked, records
from rsnag_worker.readers.stored import EITHER_MARK

_DELIMITERS = ",;\t|"
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LEAST_LINES = 500, 100_000, 8
_CELLS_TO_JUDGE = 20_000
_SINGLE_QUOTED = re.compile(r"(?<![^,;\t| \n])'([^'\\\n]|\\.)*'(?![^,;\t| \n])")
_QUOTED_COMMA = re.compile(rb'"(?<![^,\n]")[^"A-Za-z]*,')


def detect_dialect(file: DataFile) -> Dialect:
    text = _sample(file)
    quote = "'" if _has_single_quotes(text) else '"'
    delimiter = file.options.delimiter or _delimiter(text, quote)
    with file.text() as stream:
        found = records(file.name, checked(file, stream), delimiter, quote)
        sample = [(line, split()) for line, split in takewhile(lambda r: r[0] <= len(text), found)]
    names, rows = split_header(file, sample)
    return Dialect(delimiter, names, rows[0][0], quote)


def detect_decimal(file: DataFile, dialect: Dialect) -> str:
    """The decimal mark. 1,234 and 1.234 can be read either way, so other cells must show it."""
    if file.options.decimal is not None:
        return file.options.decimal
    votes: Counter[str] = Counter()
    doubt = None
    seen = 0
    for line, cells, has_commas in _rows_to_judge(file, dialect):
        seen += len(cells)
        is_last = not has_commas or (seen >= _CELLS_TO_JUDGE and "," not in "".join(cells))
        for column, cell in enumerate(cells):
            if is_last and votes["."] and not votes[","]:
                return "."
            if either := EITHER_MARK.fullmatch(cell.strip()):
                if doubt is None and (either[1] == "," or dialect.delimiter == ";"):
                    doubt = f"line {line}, column {column + 1}", either[0]
            elif "." in cell or "," in cell:
                votes.update(mark for mark in ".," if isinstance(parse_cell(cell, mark), float))
        if votes and seen >= _CELLS_TO_JUDGE:
            break
    if doubt and votes["."] == votes[","]:
        fault = (
            ": a number may have a decimal mark or a thousands separator, and no cell shows which"
        )
        cure = "Name the decimal mark with --decimal . or --decimal ,"
        raise file_error(f"{file.name}, {doubt[0]}", fault, cure, f" ({quote(doubt[1])})")
    return "," if votes[","] > votes["."] else "."


def _rows_to_judge(file: DataFile, dialect: Dialect) -> Iterator[tuple[int, list[str], bool]]:
    """Each with whether a number in its batch may hold a comma. Whole numbers are passed over."""
    for batch in dialect.batches(file):
        text = batch.regular
        if dialect.delimiter == ",":
            has_commas = not text or (b'"' in text and _QUOTED_COMMA.search(text) is not None)
        else:
            has_commas = not text or b"," in text
        if has_commas or b"." in text:
            yield from ((line, split(), has_commas) for line, split in batch.records)


def _sample(file: DataFile) -> list[str]:
    sample: list[str] = []
    filled = size = 0
    with file.text() as stream:
        for line in checked(file, stream):
            sample.append(line)
            filled, size = filled + bool(line.strip(_DELIMITERS + " \n")), size + len(line)
            if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= _LEAST_LINES):
                break
    return sample


def _has_single_quotes(text: list[str]) -> bool:
    """Whether whole cells stand in single quotes, as Weka writes them, and no other quotes do."""
    whole = "".join(text)
    if "'" not in whole:
        return False
    bare = _SINGLE_QUOTED.sub("", whole)
    return "'" not in bare and '"' not in bare


def _delimiter(text: list[str], quote: str) -> str:
    held = [sign for sign in _DELIMITERS + quote if any(sign in line for line in text)]
    if len(held) == 1 and held != [quote] and all(held[0] in line for line in text):
        return held[0]  # which spares splitting the lines of a wide table
    scores = {sign: _score(text, sign, quote) for sign in held if sign != quote}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return " " if _score(text, " ", quote) > 0 else ","


def _score(text: list[str], delimiter: str, quote: str) -> float:
    """High if the rows are equally wide and no other delimiter is left inside their cells."""
    rows: list[list[str]] = []
    with suppress(InputError):  # the sample may end inside a quoted cell
        for _, split in records("", text, delimiter, quote):
            rows.append(split())
    if not rows or (width := usual_width(rows)) == 1:
        return 0.0
    others = re.compile(f"[{_DELIMITERS}]")
    cells = [cell.strip() for row in rows[:30] for cell in row[:100]]
    clean = sum(not others.search(cell) or kind_of(cell) == "number" for cell in cells)
    return (1 + clean / len(cells)) * sum(len(row) == width for row in rows) / len(rows)
