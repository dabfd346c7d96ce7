"""One column of a file, and the rules that tell a number from a word from an empty cell."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.schema.normalise import BOOLEANS, EMPTY, distinct, fold, normal_number, value_key

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

UNKNOWN = -1
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’])\d{3}(\1\d{3})*(,\d*)?"),
}


def parse_cell(text: str, decimal: str = ".") -> float | str:
    """A number, NaN for an empty cell, or else the word without its stray spaces."""
    word = " ".join(text.split())
    if word.lower() in EMPTY:
        return math.nan
    if word[0].isalpha() and word[0] not in "iInN":  # float() takes inf and nan
        return word
    digits = word.replace("−", "-")
    if grouped := _GROUPED[decimal].fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    if "_" in digits or (decimal == "," and "." in digits):  # float() would take both
        return word
    try:
        return float(digits.replace(decimal, "."))
    except ValueError:
        return word


@dataclass(frozen=True)
class Cells:
    """Row i holds words[codes[i]] if codes[i] >= 0, else numbers[i], which is NaN if empty.

    A word may have a number too, as the postcode 07450 and a labelled value do.
    """

    numbers: Floats
    words: tuple[str, ...] = ()
    codes: Integers | None = None

    @classmethod
    def from_array(cls, values: NDArray[Any]) -> "Cells":
        if values.dtype.kind in "iuf":
            return cls(values.astype(np.float64))
        if values.dtype.kind == "S":
            values = np.char.decode(values, "utf-8")
        vocabulary = Vocabulary()
        numbers, codes = vocabulary.parse(["" if v is None else str(v) for v in values.tolist()])
        return cls(numbers, vocabulary.words, codes if vocabulary.words else None)

    @property
    def is_word(self) -> Mask:
        return np.zeros(len(self.numbers), bool) if self.codes is None else self.codes >= 0

    @property
    def is_empty(self) -> Mask:
        return np.isnan(self.numbers) & ~self.is_word

    def take(self, rows: Mask | slice) -> "Cells":
        if not isinstance(rows, slice) and rows.all():
            return self
        return Cells(
            self.numbers[rows], self.words, None if self.codes is None else self.codes[rows]
        )

    def without_blanks(self) -> "Cells":
        """With a typed column's text of no length as an empty cell."""
        if self.codes is None:
            return self
        blank = self.marked(lambda word: not word)
        return Cells(self.numbers, self.words, np.where(blank, UNKNOWN, self.codes))

    def text(self, row: int) -> str:
        if self.codes is not None and self.codes[row] >= 0:
            return self.words[int(self.codes[row])]
        return normal_number(float(self.numbers[row]))

    def marked(self, test: Callable[[str], object]) -> Mask:
        """The rows that hold a word which passes the test."""
        flags = [bool(test(word)) for word in self.words]
        if self.codes is None or not any(flags):
            return np.zeros(len(self.numbers), bool)
        return np.array([*flags, False])[self.codes]

    def not_numbers(self) -> Mask:
        """The rows that hold a word with no number, other than true or false."""
        return self.marked(lambda word: fold(word) not in BOOLEANS) & np.isnan(self.numbers)

    def as_numbers(self) -> Floats:
        """The numbers, with true as 1, false as 0 and other words as NaN."""
        if self.codes is None:
            return self.numbers
        values = np.array([*(BOOLEANS.get(fold(word), np.nan) for word in self.words), np.nan])
        return np.where(np.isnan(self.numbers), values[self.codes], self.numbers)

    def frequencies(self) -> dict[str, int]:
        """The rows of every value that occurs, for each way in which it is spelled."""
        numbers, counts = np.unique(
            self.numbers[~self.is_empty & ~self.is_word], return_counts=True
        )
        found = dict(zip(map(normal_number, numbers.tolist()), counts.tolist(), strict=True))
        if self.codes is not None:
            counts = np.bincount(self.codes + 1, minlength=len(self.words) + 1)[1:]
            for word, rows in sorted(zip(self.words, counts.tolist(), strict=True)):
                if rows:
                    found[word] = found.get(word, 0) + rows
        return found

    def spellings(self) -> list[str]:
        return list(self.frequencies())

    def counts(self) -> dict[str, int]:
        """The rows of every value that occurs, under one of its spellings."""
        values = distinct(self.spellings())
        counts = np.bincount(self.positions(values) + 1, minlength=len(values) + 1)[1:]
        return dict(zip(values, counts.tolist(), strict=True))

    def positions(self, values: Sequence[str]) -> Integers:
        """Where each cell's word, or else its number, stands among the values, or UNKNOWN."""
        index = {value_key(value): position for position, value in enumerate(values)}
        found = np.full(len(self.numbers), UNKNOWN, np.int32)
        if self.codes is not None:
            by_word = [*(index.get(value_key(word), UNKNOWN) for word in self.words), UNKNOWN]
            found = np.array(by_word, np.int32)[self.codes]
        rest = (found == UNKNOWN) & ~np.isnan(self.numbers)
        numbers, inverse = np.unique(self.numbers[rest], return_inverse=True)
        by_number = [index.get(normal_number(number), UNKNOWN) for number in numbers.tolist()]
        found[rest] = np.array(by_number, np.int32)[inverse]
        return found


class Vocabulary:
    """Numbers the words of one column as its rows arrive in batches.

    `keep` picks numbers and empty cells whose spelling may matter. The k-th gets the code -2 - k.
    """

    def __init__(
        self, decimal: str = ".", keep: Callable[[str, float], bool] | None = None
    ) -> None:
        self._decimal, self._keep = decimal, keep
        self._words = defaultdict[str, int](count().__next__)
        self._spellings = defaultdict[str, int](count().__next__)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(self._words)

    @property
    def spellings(self) -> tuple[str, ...]:
        return tuple(self._spellings)

    def parse(self, texts: Sequence[str]) -> tuple[Floats, Integers]:
        """The numbers and codes of a batch. Each distinct text is parsed once."""
        slots = {text: slot for slot, text in enumerate(dict.fromkeys(texts))}
        numbers, codes = self.parse_distinct(list(slots), np.zeros(len(slots), bool))
        rows = np.fromiter(map(slots.__getitem__, texts), np.intp, len(texts))
        return numbers[rows], codes[rows]

    def parse_distinct(self, texts: list[str], is_word: Mask) -> tuple[Floats, Integers]:
        """The marked texts are known to be words as they stand. Both arguments are used up."""
        numbers = np.full(len(texts), np.nan)
        codes = np.full(len(texts), UNKNOWN, np.int32)
        for slot in np.flatnonzero(~is_word).tolist():
            value = parse_cell(text := texts[slot].strip(), self._decimal)
            if isinstance(value, str):
                texts[slot], is_word[slot] = value, True
                continue
            numbers[slot] = value
            if self._keep and self._keep(text, value):
                codes[slot] = -2 - self._spellings[text]
        codes[is_word] = list(map(self._words.__getitem__, compress(texts, is_word.tolist())))
        return numbers, codes
