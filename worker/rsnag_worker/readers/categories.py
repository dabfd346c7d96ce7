"""What a site counts in a column, so that the coordinator can judge it without its values."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from rsnag_common.schema.normalise import value_key
from rsnag_common.schema.tally import SLOTS, Tally, slot_of
from rsnag_common.text import quote
from rsnag_worker.readers.cells import Cells, Floats, Mask
from rsnag_worker.readers.table import Origin

# Text that leads with a number, or has a decimal after a currency. 3F7 is a code, like E11.9.
_NUMERAL = re.compile(r"(?!\d[A-Z]{1,2}\d\w?$)\W*\d.*|[^\W\d]{1,4}\.? \d+[.,][\d.,]+")
# Numbers and dates that are never codes, however few there are.
_SIGNED = re.compile(r"""[-+−(='"]*[$€£¥]? ?[-+−]?\d[\d.,'’ ]*([eE][-+]?\d+)?[ %€$£)"-]*""")
_PLAIN_DATE = re.compile(r"(?i)(\d{1,4}[-/. ](\d\d?|[a-z]{3})[-/. ]\d{1,4}|\d\d?:\d\d)([ T:].*)?")
# Amounts, days and periods, of which a few may well be the levels of a design.
_CURRENCY = r"([A-Z]{0,2}\$|[£¥₠-⃀]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|Rs\.?|kr\.?)"
_AMOUNT = re.compile(
    rf"""[-+−(='"]*{_CURRENCY}? ?[-+−]?\d[\d.,'’ ]*([eE][-+]?\d+)? ?{_CURRENCY}?[ %€$£)"-]*"""
    r"|[-+−]?\d+[.,]\d+ ?[a-zµ°]\D*"  # a decimal with its unit
)
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_YEAR, _TWELFTH = r"(19|20)\d\d", r"(0?[1-9]|1[0-2])"
_PERIOD = re.compile(
    rf"(?i){_MONTH}[-/., ]+\d\d(\d\d)?|(\d\d)?\d\d[-/. ]*{_MONTH}"
    rf"|{_YEAR}(\D{{1,2}}{_TWELFTH}\D?|\W?W\d\d)|[QH]?{_TWELFTH}[-/ ]{_YEAR}"
)
_DAY = re.compile(
    rf"(?i)([a-z]{{3,9}},? )?(\d{{1,4}}[-/. ]*{_MONTH}(?![a-z])|{_MONTH}[-/., ]+\d).*"
    rf"|{_YEAR}\D{{1,2}}{_TWELFTH}\D{{1,2}}\d\d?\D?"  # these two in any language
    rf"|([^\W\d]+,? )?\d\d?\.?( [^\W\d]+\.?,?){{1,3}} {_YEAR}"
)
_MOST_TYPOS, _DIGITS_IN_A_TYPO = 3, 2
SERIAL_NAME = re.compile(r"(?i)(^|[\W_])(no|nr|num|number|key|mrn|serial|record)\.?$|id$")


def tally_of(column: int, cells: Cells, origin: Origin, typed: bool) -> Tally:
    words = cells.not_numbers()
    patterns = _NUMERAL, _SIGNED, _PLAIN_DATE, _AMOUNT, _PERIOD, _DAY
    numerals, signed, dates, amounts, periods, days = (
        cells.marked(pattern.fullmatch) & words for pattern in patterns
    )
    signed, days = signed | dates, days & ~periods
    is_number = ~np.isnan(cells.numbers)
    rows = _slots(cells)
    numbers = Cells(cells.numbers[is_number])
    tally = Tally(
        column,
        filled=int((~cells.is_empty).sum()),
        numbers=int(is_number.sum()),
        numerals=int((signed | (numerals | amounts | days) & ~periods).sum()),
        signed=int(signed.sum()),
        dates=int((dates | days).sum()),
        measures=int((amounts | periods | days).sum()),
        slots=tuple(sorted(rows)),
        lone_slots=tuple(sorted(slot for slot, count in rows.items() if count == 1)),
        number_slots=() if typed else tuple(sorted(_slots(numbers))),
        typed=typed,
    )
    if not (tally.is_doubtful and words.any()):
        return tally
    # A typo among numbers is shown. Anything else may be an id.
    is_typo = (
        2 * tally.numbers >= tally.filled and len(cells.take(words).spellings()) <= _MOST_TYPOS
    )
    word = cells.text(int(words.argmax()))
    example = quote(word) if is_typo and sum(map(str.isdigit, word)) <= _DIGITS_IN_A_TYPO else ""
    return replace(tally, first=origin.first(words), example=example)


def look_like_ids(numbers: Floats, kept: Mask, names: list[str]) -> list[int]:
    """The columns of whole numbers that hardly recur, and lie close, are long or are so named."""
    first = numbers[kept.argmax()]
    whole = np.flatnonzero(first == np.floor(first))
    ordered = np.sort(numbers[:, whole] if kept.all() else numbers[np.ix_(kept, whole)], axis=0)
    different = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    rare = (different >= 0.98 * len(ordered)) & (ordered == np.floor(ordered)).all(axis=0)
    return [
        column
        for column, low, high in zip(whole[rare].tolist(), *ordered[[0, -1]][:, rare], strict=True)
        if high <= low + 8 * len(ordered)
        or _are_drawn(low, high)
        or SERIAL_NAME.search(names[column])
    ]


def _are_drawn(low: float, high: float) -> bool:
    """Like ids drawn at random: all equally long, and spread more widely than times are."""
    return low >= 1e7 and 2 * low < high < 10 * low and len(str(int(low))) == len(str(int(high)))


def _slots(cells: Cells) -> Counter[int]:
    """The rows in each slot. A number falls into one slot however it is spelled."""
    codes = None if cells.codes is None else np.where(np.isnan(cells.numbers), cells.codes, -1)
    frequencies = replace(cells, codes=codes).frequencies()
    if len(frequencies) > 50 * SLOTS:  # they would fill every slot many times over
        return Counter(dict.fromkeys(range(SLOTS), 2))
    rows: Counter[int] = Counter()
    for spelling, count in frequencies.items():
        rows[slot_of(value_key(spelling))] += count
    return rows
