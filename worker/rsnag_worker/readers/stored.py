"""A column as its file stores it, and the cells that it gives under a job's options."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from rsnag_common.schema.normalise import MISSING_CODE, fold
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats, Integers, Mask, parse_cell

EITHER_MARK = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
PADDED = re.compile(r"0\d+")
_EXCEL_ERROR = re.compile(r"#(NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!)")


class ColumnType(IntEnum):
    """What the file's own types say about a column. Later kinds say more."""

    DERIVED = -1
    """Computed by a formula, so that --na does not apply."""
    UNTYPED = 0
    TEXT = 1
    PARTLY_LABELLED = 2
    CATEGORY = 3
    LABELLED = 4
    """Codes, each of which has a label."""


def could_be_a_code(text: str, value: float) -> bool:
    """Whether a cell of a text file loses something when it is read as a number or as empty."""
    if not math.isfinite(value):
        return bool(text)
    if abs(value) >= 1000 and EITHER_MARK.fullmatch(text):
        return True
    return text.isdigit() and (value >= 2**53 or bool(PADDED.fullmatch(text)))


@dataclass(frozen=True, eq=False)
class Text:
    """The text of a column, beside its numbers, with codes as a Vocabulary gives them.

    `fault` says why the column cannot be read as numbers or as text. It matters only if used.
    """

    codes: Integers
    words: tuple[str, ...] = ()
    spellings: tuple[str, ...] = ()
    kind: ColumnType = ColumnType.UNTYPED
    fault: str = ""
    labels: tuple[tuple[float, str], ...] = ()
    """The value labels that the file declares."""
    unlabelled: Floats | None = None
    """The numbers without one, in the whole file."""

    @cached_property
    def has_marks(self) -> bool:
        return any(word.startswith((".", "#")) for word in self.words)

    def take(self, rows: slice | Mask) -> "Text":
        return replace(self, codes=self.codes[rows])

    @classmethod
    def joined(cls, parts: Sequence["Text"]) -> "Text":
        words: dict[str, int] = {}
        spellings: dict[str, int] = {}
        codes = []
        for part in parts:
            ahead = [words.setdefault(word, len(words)) for word in part.words]
            behind = [-2 - spellings.setdefault(text, len(spellings)) for text in part.spellings]
            codes.append(np.array([*ahead, *reversed(behind), UNKNOWN], np.int32)[part.codes])
        kind, fault = max(part.kind for part in parts), max(part.fault for part in parts)
        return cls(np.concatenate(codes), tuple(words), tuple(spellings), kind, fault)


@dataclass(frozen=True)
class Stored:
    """`na` holds the user's own marks of an empty cell, which replace the usual ones."""

    numbers: Floats
    text: Text
    na: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    """A schema's values. A mark of an empty cell can be a word only if it is among them."""
    is_new: bool = False
    """Whether these are rows to predict, in which it is one whatever the file's type."""

    def is_mostly_text(self, *, if_no_numbers: bool = False) -> bool:
        cells = self.cells()
        numbers = int((~np.isnan(cells.numbers)).sum())
        if if_no_numbers and np.isnan(cells.as_numbers()).all():
            return True
        return bool(cells.not_numbers().any() and cells.is_word.sum() > numbers)

    def cells(self, *, text: bool = False, spelled: bool = False) -> Cells:
        """As `text`, a typed column's NA is a word. If `spelled`, so are numbers such as 007."""
        held, marks, known = self.text, set(map(fold, self.na)), set(map(fold, self.known))
        if not (held.spellings or self.na or held.has_marks):
            return Cells(self.numbers, held.words, held.codes)

        def is_value(mark: str) -> bool:
            if self.na:
                return bool(mark) or (text and held.kind > 0)
            is_typed = text and held.kind > 0
            return fold(mark) in known and (is_typed or self.is_new) if known else is_typed

        words = [*held.words, *reversed(held.spellings)]
        codes = np.where(held.codes < UNKNOWN, held.codes + len(words) + 1, held.codes)
        cells = Cells(self.numbers, tuple(words), codes)
        infinite = np.isinf(self.numbers)  # INF, as a category
        errors = cells.marked(lambda word: _EXCEL_ERROR.fullmatch(word) and fold(word) not in known)
        shown = (held.codes >= 0) & ~errors
        if not (text or self.na):
            shown &= ~cells.marked(MISSING_CODE.fullmatch)
        if held.spellings:
            marked = np.isnan(self.numbers) & (held.codes < UNKNOWN)
            shown |= marked & cells.marked(lambda word: bool(held.fault) or is_value(word))
            shown |= ~marked & (held.codes < UNKNOWN) & spelled
        numbers = np.where(shown & infinite, np.nan, self.numbers)
        if self.na:
            empty = cells.marked(lambda word: fold(word) in marks) | is_among(numbers, self.na)
            shown, numbers = shown & ~empty, np.where(empty, np.nan, numbers)
        return Cells(numbers, cells.words, np.where(shown, codes, UNKNOWN))


def is_among(numbers: Floats, marks: Sequence[str]) -> Mask:
    values = [parse_cell(mark) for mark in marks]
    return np.isin(numbers, [value for value in values if isinstance(value, float)])
