"""Whether a column with words in it is a text column, or numbers gone wrong."""

import re

import numpy as np

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import MAX_CATEGORIES
from rsnag_common.text import quote
from rsnag_worker.readers.cells import Cells, Mask
from rsnag_worker.readers.errors import cell_error, file_error
from rsnag_worker.readers.table import Origin

_DRESSED_NUMBER = re.compile(r"""[-+−(='"]*[$€£¥]? ?[-+−]?\d[\d.,'’ ]*([eE][-+]?\d+)?[ %€$£)"-]*""")
_WITH_UNIT = re.compile(r"[-+−]?\d[\d.,]* ?[^\W\d]{1,8}")
_DATE = re.compile(r"(\d{1,4}[-/. ](\d\d?|[A-Za-z]{3})[-/. ]\d{1,4}|\d\d?:\d\d)([ T:].*)?")
_FEW_UNITS = 20  # "1st" or "36 months" are categories; many such values are measurements
_ROWS_TO_TELL_AN_ID = 50


def categories_of(cells: Cells, origin: Origin, title: str) -> tuple[str, ...]:
    """The values of a text column. There are none if it holds numbers, or true and false."""
    if not cells.not_numbers().any():
        return ()
    filled = np.count_nonzero(~cells.is_empty)
    dates = cells.marked([bool(_DATE.fullmatch(word)) for word in cells.words])
    if 2 * dates.sum() >= filled:
        raise cell_error(
            origin.first(dates),
            title,
            quote(cells.text(int(dates.argmax()))),
            "is a date "
            "or a time. Turn the column into numbers, such as days, or leave it out with --drop",
        )
    spellings = cells.spellings()
    numbers = ~np.isnan(cells.numbers)
    different = len(np.unique(cells.numbers[numbers]))
    if 2 * (numbers | _quantities(cells)).sum() >= filled or 2 * different > len(spellings):
        raise stray_word_error(cells, origin, title)
    if len(spellings) == filled >= _ROWS_TO_TELL_AN_ID:
        raise file_error(
            origin.name,
            f", {title}: every row has different text, as in an id, and to encode it "
            "would share it all with the coordinator. Leave it out with --drop",
        )
    if len(spellings) > MAX_CATEGORIES:
        raise file_error(
            origin.name,
            f", {title}: there are {len(spellings):,} categories, and the limit is "
            f"{MAX_CATEGORIES:,}. Merge the rare ones, or leave the column out with --drop",
        )
    return tuple(spellings)


def stray_word_error(cells: Cells, origin: Origin, title: str) -> InputError:
    words = cells.not_numbers()
    word = cells.text(int(words.argmax()))
    cure = "Correct or empty the cell"
    if re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*", word):
        cure = "Use one decimal mark throughout and name it with --decimal"
    elif _DRESSED_NUMBER.fullmatch(word) or _WITH_UNIT.fullmatch(word):
        cure = "Write the bare number, without a unit or other signs"
    others = f" (nor are {words.sum() - 1:,} more)" if words.sum() > 1 else ""
    return cell_error(
        origin.first(words),
        title,
        quote(word),
        f"is not a number{others}, in a column of "
        f"numbers. {cure}, or leave the column out with --drop",
    )


def _quantities(cells: Cells) -> Mask:
    """The rows whose word is a number in a form that is not read, such as 5%, $3 or 12 kg."""
    units = [bool(_WITH_UNIT.fullmatch(word)) for word in cells.words]
    dressed = cells.marked([bool(_DRESSED_NUMBER.fullmatch(word)) for word in cells.words])
    return dressed | cells.marked(units) if sum(units) > _FEW_UNITS else dressed
