"""Cells that can be read, but seem to mean something else. Every format passes through here."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.stored import EITHER_MARK, ColumnType
from rsnag_worker.readers.table import Doubt, block

_TOTAL = re.compile(r"(?i)tota[lu]|\b(s[uo]m|gesamt|ergebnis|average|mean|all\b)|итог|[合总][計计]")
_NEIGHBOURS, _LEAST_SUMMED = 1000, 3
_TOTALS = "holds the totals of other rows, and is no row of data. Remove it"
_MARK = (
    "has a separator that may be a decimal mark or stand between thousands. Correct it, or "
    "name the decimal mark with --decimal . or --decimal ,"
)


def doubtful_marks(table: ColumnTable) -> Iterator[Doubt]:
    """Such as 5,120, read as 5120, beside 4.724. In a text file other columns show the mark."""
    for column, text in table.text.items():
        either = [bool(EITHER_MARK.fullmatch(spelling)) for spelling in text.spellings]
        if text.kind > ColumnType.TEXT or not any(either):
            continue
        sizes = np.abs(table.numbers[:, column])
        rows = np.isin(text.codes, -2 - np.flatnonzero(either)) & (sizes >= 1000)
        others = sizes[~rows & np.isfinite(sizes)]
        if not rows.any() or table.stored(column, ()).is_mostly_text():
            continue
        is_doubtful = table.origin.unit != "line"
        if (others % 1).any():
            is_far = sizes[rows].min() > 10 * others.max()
            is_doubtful = others.max() < 1000 and (is_far or (others.round(2) != others).any())
        if is_doubtful:
            yield Doubt(rows, _MARK, table.header.title(column))


def totals(table: ColumnTable, read_whole: Callable[[], ColumnTable]) -> Iterator[Doubt]:
    """A first or last row that sums up the others. A part reads them only if it stands out."""
    index, parts = table.origin.part or (0, 1)
    for end, holder in ((0, 0), (-1, parts - 1)):
        near = np.arange(len(table.numbers))[:: -1 if end else 1][:_NEIGHBOURS]
        near = near[np.isfinite(table.numbers[near]).any(axis=1)] if index == holder else near[:0]
        if not len(near):
            continue
        row, sizes = near[0], np.nan_to_num(np.abs(table.numbers[near]))
        stands_out = sizes[0] / 1.1 > sizes[1:].max(axis=0, initial=0)
        if _is_named(table, row) or 3 * stands_out.sum() >= np.count_nonzero(sizes[0]):
            whole = table if parts == 1 else read_whole()
            if _sums_up(whole, block("", len(whole.numbers), (index, parts))[row]):
                yield Doubt(np.arange(len(table.numbers)) == row, _TOTALS)


def _is_named(table: ColumnTable, row: int) -> bool:
    """Whether it has a word such as Total that no other row has, as a category would."""
    held = ((text, text.codes[row]) for text in table.text.values())
    return any(c >= 0 and _TOTAL.search(t.words[c]) and (t.codes == c).sum() == 1 for t, c in held)


@np.errstate(all="ignore")
def _sums_up(table: ColumnTable, row: int) -> bool:
    """Unless it is named, most of its numbers must be sums. Subtotals double a column's sum."""
    others = np.delete(table.numbers, row, axis=0)
    is_held, is_summed = np.isfinite(others), np.nan_to_num(table.numbers[row]) != 0
    others[~is_held] = 0
    is_summed &= np.count_nonzero(others, axis=0) >= _LEAST_SUMMED
    values, others = table.numbers[row, is_summed], others[:, is_summed]
    sums = others.sum(axis=0)
    if not _is_named(table, row):
        matches = np.isclose(sums, values, rtol=1e-4).sum()
        needed = max(min(2, np.isfinite(table.numbers[row]).sum()), len(values) / 2)
        return bool(len(others) > _LEAST_SUMMED and matches >= needed)
    subtotals = np.cumsum(others[::-1], axis=0)[_LEAST_SUMMED - 1 :]
    means = sums / is_held.sum(axis=0)[is_summed]
    return bool(np.isclose(np.vstack([subtotals, sums / 2, means]), values, rtol=1e-3).any())
