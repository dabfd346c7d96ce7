"""The rows of a description: what `description.csv` holds."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Indices, Vector
from rsnag_common.notices import Notice
from rsnag_common.replies.tabulation import Count, rows_in
from rsnag_common.schema.normalise import name_key, value_key
from rsnag_common.text import counted, quote
from rsnag_server.tabulation.columns import Holders

POOLED, EMPTY_GROUP = "(all)", "(empty)"
OTHER_LEVELS, NOT_NUMBERS, WITHHELD = "(other levels)", "(not a number)", "(withheld)"

_FEWEST_FOR_QUARTILES = 10

SiteCells = dict[tuple[m.ColumnKind, str], tuple[Indices, Vector]]
"""The counts and the figures of each column and group."""


class TableRow(NamedTuple):
    """The group '' is all rows, and the level '' the column as a whole. None is not known."""

    site: str
    group: str
    column: str
    level: str
    count: int | None  # type: ignore[assignment]
    missing: int | None = None
    mean: float | None = None
    sd: float | None = None
    q1: float | None = None
    median: float | None = None
    q3: float | None = None


class FirstTable:
    def __init__(
        self, cells: Mapping[str, SiteCells], holders: Mapping[m.ColumnKind, Holders], by: str
    ) -> None:
        """The pooled cells come first."""
        self._cells, self._holders = cells, holders
        self._by = next((each for each in holders if name_key(each.name) == name_key(by)), None)
        first = next(iter(holders))
        groups = [group for column, group in cells[POOLED] if column is first]
        groups = [group for group in groups if rows_in(cells[POOLED][first, group][0])]
        self.sizes = {
            site: {
                group: rows_in(found[first, group][0]) if self._has_group(site, group) else None
                for group in groups
            }
            for site, found in cells.items()
        }
        """The rows of each site and group. None where the site does not tell."""

    def rows(self) -> Iterator[TableRow]:
        for site, sizes in self.sizes.items():
            for group, column in itertools.product(sizes, self._holders):
                if group and column is self._by:
                    continue
                if sizes[group] is None:
                    yield TableRow(site, group, column.name, "", None)
                else:
                    yield from self._rows(site, group, column)

    def warnings(self) -> Iterator[Notice]:
        if self._by and (rows := self._cells[POOLED][self._by, ""][0][Count.OTHER]):
            text = (
                f"The groups leave out {counted(rows, 'row')} whose level of "
                f"{quote(self._by.name)} is rare at its site, or hides one that is."
            )
            yield Notice("rows_in_no_group", text, rows=int(rows))
        for column in self._holders:
            yield from self._stray_zeros(column)

    def _rows(self, site: str, group: str, column: m.ColumnKind) -> Iterator[TableRow]:
        key, (counts, figures) = (site, group, column.name), self._cells[site][column, group]
        empty, _, withheld, numbers, other, *by_level = counts.tolist()
        filled = numbers if column.kind == "number" else other + sum(by_level)
        if withheld == rows_in(counts) > 0:
            yield TableRow(*key, "", None)
        else:
            known = 0 if numbers < 2 else 2 if numbers < _FEWEST_FOR_QUARTILES else len(figures)
            shown = [value if math.isfinite(value) else None for value in figures[:known].tolist()]
            yield TableRow(*key, "", filled, empty, *shown)
            hidden = self._hidden_levels(site, column) if other else set()
            for level, count in zip(column.levels, by_level, strict=True):
                yield TableRow(*key, level, None if level in hidden else count)
            if other and column.kind in ("number", "category"):
                yield TableRow(
                    *key, NOT_NUMBERS if column.kind == "number" else OTHER_LEVELS, other
                )
        if withheld:
            yield TableRow(*key, WITHHELD, withheld)

    def _has_group(self, site: str, group: str) -> bool:
        return not self._by or site == POOLED or group not in self._hidden_levels(site, self._by)

    def _hidden_levels(self, site: str, column: m.ColumnKind) -> set[str]:
        """Those that may be among this site's other levels, or if pooled among any site's."""
        hidden: set[str] = set()
        for holder, own in self._holders[column].items():
            if site in (holder, POOLED) and (own.has_others or own.kind in ("date", "text")):
                named = set(map(value_key, own.levels))
                hidden.update(level for level in column.levels if value_key(level) not in named)
        return hidden

    def _stray_zeros(self, column: m.ColumnKind) -> Iterator[Notice]:
        """Zeros far below the other values are usually empty cells in disguise."""
        counts, (mean, sd, *_) = self._cells[POOLED][column, ""]
        count, zeros = counts[[Count.NUMBERS, Count.ZEROS]].tolist()
        if not 0 < zeros < count - 1 or not np.isfinite(mean):
            return
        others = count * mean / (count - zeros)
        variance = ((count - 1) * sd**2 + count * mean**2) / (count - zeros) - others**2
        may_be_codes = others <= 10 and abs(count * mean - round(count * mean)) < 1e-6
        if not may_be_codes and others > 3 * np.sqrt(variance) > 1e-6 * others:
            at = {site: found[column, ""][0][Count.ZEROS] for site, found in self._cells.items()}
            where = ", ".join(f"{at[site]:,} at {site}" for site in list(at)[1:] if at[site])
            rows = counted(zeros, "row") + (f" ({where})" if where else "")
            text = (
                f"Column {quote(column.name)} is 0 in {rows}, far below its other values, whose "
                f"mean is {others:.4g}. If 0 marks an empty cell, use na_if in a formula."
            )
            yield Notice("stray_zeros", text, column=column.name, rows=zeros)
