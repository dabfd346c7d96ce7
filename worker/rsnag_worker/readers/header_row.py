"""Tell a title, a header and the first row of data apart at the top of a delimited file."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from rsnag_common.schema.normalise import fold
from rsnag_common.text import listing
from rsnag_worker.readers.cells import parse_cell
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import file_error, no_rows_error
from rsnag_worker.readers.records import Record

_MOST_TO_COMPARE = 200


def split_header(file: DataFile, sample: list[Record]) -> tuple[tuple[str, ...], list[Record]]:
    """The column names, all empty if there is no header, and the sample's rows of data."""
    if not sample:
        raise no_rows_error(file.name)
    usual = usual_width(cells for _, cells in sample)
    width = max(extent(cells) for _, cells in sample if len(cells) == usual)
    start = next((i for i, (_, cells) in enumerate(sample) if not _is_title(cells, width)), 0)
    rows = sample[start:]
    if file.options.header is not False:
        index = _candidate([cells for _, cells in rows], width, usual)
        line, cells = rows[index]
        if _lacks_row_names(cells, [row for _, row in rows[index + 1 :]], width):
            cells = ["", *cells]
        names = [" ".join(cell.split()) for cell in cells[: max(extent(cells), width)]]
        names[0] = names[0].removeprefix("# ")  # numpy.savetxt writes its header as a comment
        below = [cells for _, cells in rows[index + 1 :] if len(cells) >= len(names)]
        if file.options.header or _is_header(f"{file.name}, line {line}", names, below):
            if index + 1 == len(rows):
                raise no_rows_error(file.name)
            return tuple(names), rows[index + 1 :]
    return ("",) * width, rows


def usual_width(rows: Iterable[list[str]]) -> int:
    """The width that covers the most cells, so that a long title does not outvote a short table."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width] * width, counts[width]))


def kind_of(cell: str) -> str:
    """One of "number" (under either decimal mark), "empty" and "word"."""
    value = parse_cell(cell)
    if isinstance(value, float):
        return "empty" if math.isnan(value) else "number"
    is_word = value[0].isalpha() or isinstance(parse_cell(cell, ","), str)
    return "word" if is_word else "number"


def extent(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)


def _is_title(cells: list[str], width: int) -> bool:
    """A lone piece of text, or a comment that is not the header."""
    if cells[0].startswith("#") and len(cells) != width:
        return True
    texts = [cell for cell in cells if cell.strip()]
    return len(texts) == 1 and extent(cells) < width and kind_of(texts[0]) == "word"


def _candidate(rows: list[list[str]], width: int, usual: int) -> int:
    """The row that is the header if any is. Notes such as `Exported,2024-05-01` may precede it."""
    for index, cells in enumerate(rows[1:_MOST_TO_COMPARE], 1):
        above = rows[index - 1]
        if _spans(above, width, usual):
            break
        if _spans(cells, width, usual) and "number" not in map(kind_of, cells):
            return index
    return 0


def _spans(cells: list[str], width: int, usual: int) -> bool:
    filled = sum(bool(cell.strip()) for cell in cells)
    return len(cells) >= width and extent(cells) <= usual and (2 * filled > width or width <= 2)


def _lacks_row_names(first: list[str], below: list[list[str]], width: int) -> bool:
    """Whether the rows start with names or numbers of their own, as R's write.table has it."""
    if len(first) != width - 1 or not below or set(map(kind_of, first)) != {"word"}:
        return False
    names = [row[0].strip() for row in below]
    is_name = all(name.isdigit() or kind_of(name) == "word" for name in names)
    return is_name and len(set(names)) == len(names)


def _is_header(place: str, first: list[str], below: list[list[str]]) -> bool:
    """Names are words that stand above numbers or never recur. Some may be years, or 0, 1, 2."""
    below = below[:_MOST_TO_COMPARE]
    kinds = list(map(kind_of, first))
    words = [column for column, kind in enumerate(kinds) if kind == "word"][:_MOST_TO_COMPARE]
    over_numbers = any(_mostly_numbers(row[column] for row in below) for column in words)
    recurs = any(fold(row[column]) == fold(first[column]) for row in below for column in words)
    if "number" not in kinds:
        return bool(words) and (over_numbers or not recurs)
    values = map(parse_cell, first)
    numbers = [value for value in values if isinstance(value, float) and not math.isnan(value)]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    rising = len(numbers) >= 3 and min(steps) > 0
    counting = len(numbers) >= 2 and numbers == list(range(len(numbers)))
    if over_numbers:
        doubtful = True
        certain = counting or (rising and len(steps) == 1) or len(words) > kinds.count("number")
    else:
        doubtful = not recurs and ((counting or rising) if words else (counting and rising))
        certain = bool(words) and counting and rising
    if certain and not recurs:
        return True
    if doubtful:
        fault = ": cannot tell whether these are column names or data"
        raise file_error(place, fault, "Pass --header or --no-header", f": {listing(first)}")
    return False


def _mostly_numbers(cells: Iterable[str]) -> bool:
    kinds = Counter(map(kind_of, cells))
    return kinds["number"] > kinds["word"]
