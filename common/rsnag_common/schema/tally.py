"""Whether a column of text holds categories, judged from counts that add up over sites.

How often values recur cannot be added up, so each value is hashed into one of a few slots. The
slots of all sites together are those of the pooled rows, however the rows were dealt out.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rsnag_common.schema.faults import Fault

MAX_CATEGORIES = 1000
SLOTS = 1024

_FEW = 24  # up to this many values are categories even if they are rare, or like "36 months"
_FEW_QUANTITIES = 5
_OR_ELSE = "leave the column out with --drop, or pass --categorical if its values are categories"
_DATES = f"a value is a date or a time. Turn the column into numbers, such as days, {_OR_ELSE}"
_STRAY = f"is not a number, in a column of numbers. Correct it, name it with --na, {_OR_ELSE}"
_QUANTITIES = (
    "a value is a number with a unit or other signs, or a date or an id. Write the bare number, "
    f"with one decimal mark throughout (--decimal), {_OR_ELSE}"
)
_IDS = f"its values hardly recur, as in an id, so they stay at the site. Recode them, {_OR_ELSE}"
TOO_MANY = (
    f"it has more than {MAX_CATEGORIES:,} different values, as in an id or free text, and that is "
    "the limit for categories. Merge the rare ones, or leave the column out with --drop"
)


@dataclass(frozen=True)
class Tally:
    """Counts of a column's cells, without its values. schema.proto describes each field."""

    column: int
    filled: int = 0
    numbers: int = 0
    numerals: int = 0
    signed: int = 0
    dates: int = 0
    slots: tuple[int, ...] = ()
    lone_slots: tuple[int, ...] = ()
    number_slots: tuple[int, ...] = ()
    typed: bool = False
    declared: bool = False
    first: str = ""
    example: str = ""
    measures: int = 0

    def redacted(self) -> "Tally":
        return replace(self, first="", example="")

    @property
    def is_doubtful(self) -> bool:
        """Whether more rows like these would be refused. If so, the values wait at the site."""
        return self._objection(0, 0) is not None

    def fault(self, title: str) -> Fault | None:
        """Why these rows, if they are all the rows, are not categories."""
        rule = self._objection(_FEW, _FEW_QUANTITIES)
        if rule is None:
            return None
        if rule is not _STRAY:
            rows = {_DATES: self.dates, _QUANTITIES: self.numerals}.get(rule, 0)
            if self.typed and self.numbers == self.filled:
                rule += ". Pass --numeric if they are quantities"
            return Fault(rule, title, self.first, rows=rows)
        if self.signed:
            rule += ". If it is a number, write it bare, and name the decimal mark with --decimal"
        detail = self.example and f"{self.example} {rule}"
        return Fault(f"a value {rule}", title, self.first, detail, self.filled - self.numbers)

    def _objection(self, few: int, few_quantities: int) -> str | None:
        if self.declared or not self.filled:
            return None
        different = _estimate(len(self.slots))
        lone = len(self.lone_slots) * SLOTS / max(SLOTS - len(self.slots), 1)
        rare = different > 0.6 * self.filled or lone > 0.8 * different
        if not self.typed:
            numbers = len(self.number_slots)
            two_codings = 2 * numbers == len(self.slots) and numbers > 1
            are_dates = 2 * self.signed >= self.filled or round(different) > few_quantities
            if 2 * self.dates >= self.filled and are_dates:
                return _DATES
            if 2 * self.numbers >= self.filled or 2 * _estimate(numbers) > different or two_codings:
                return _STRAY
            many = round(different) > (few_quantities if rare else few)
            if 2 * (self.numbers + (self.numerals if many else self.signed)) >= self.filled:
                return _QUANTITIES
        if different > 1.2 * MAX_CATEGORIES:  # far beyond the estimate's error, which is 3% here
            return TOO_MANY
        return _IDS if rare and round(different) > few else None


def slot_of(key: str) -> int:
    digest = hashlib.blake2b(key.encode(errors="replace"), digest_size=4).digest()
    return int.from_bytes(digest, "big") % SLOTS


def pooled(tallies: Sequence[Tally]) -> Tally:
    """The tally of all these rows together."""
    holders = Counter(slot for tally in tallies for slot in tally.slots)
    shown = next((t for t in tallies if t.example), None) or max(
        tallies, key=lambda t: t.first > ""
    )
    return replace(
        shown,
        filled=sum(tally.filled for tally in tallies),
        numbers=sum(tally.numbers for tally in tallies),
        numerals=sum(tally.numerals for tally in tallies),
        signed=sum(tally.signed for tally in tallies),
        measures=sum(tally.measures for tally in tallies),
        dates=sum(tally.dates for tally in tallies),
        slots=tuple(holders),
        lone_slots=tuple(s for tally in tallies for s in tally.lone_slots if holders[s] == 1),
        number_slots=tuple({slot for tally in tallies for slot in tally.number_slots}),
        typed=any(tally.typed for tally in tallies),
        declared=any(tally.declared for tally in tallies),
    )


def _estimate(used: int) -> float:
    """How many different values fill this many slots (linear counting)."""
    return -SLOTS * math.log(max(SLOTS - used, 0.5) / SLOTS)
