"""A description as a paper's first table lays it out, and as a file of figures."""

import csv
import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rsnag.results.reports import Report
from rsnag_common.schema.normalise import is_number
from rsnag_common.text import counted, inert
from rsnag_server.tabulation.table import OTHER_LEVELS, POOLED, WITHHELD, TableRow

UNKNOWN = "–"
_STAYS = ("id", "date", "text")
_NOTES = {
    WITHHELD: "Rows that are withheld are in none of that column's figures. Too few of them had a "
    "value or a level, or they would give away others that had.",
    OTHER_LEVELS: "Other levels are those too rare to name at a site, with enough of its commoner "
    f"ones to hide their counts. A level that may be among them shows {UNKNOWN}.",
}

_Levels = dict[tuple[str, ...], dict[str, TableRow]]
"""The rows of each site, group and column, by level."""


class PrintedTable(NamedTuple):
    """Each line starts with its title. A line that has nothing else begins a column of the data."""

    title: str
    headings: list[str]
    lines: list[list[str]]
    is_detail: bool
    """Whether it is of the groups at one site."""

    def rows(self, indent: str, emphasise: Callable[[str], str]) -> list[list[str]]:
        blank = [""] * len(self.headings)
        return [
            [indent + name, *cells] if cells else [emphasise(name), *blank]
            for name, *cells in self.lines
        ]


def headline(report: Report) -> str:
    rows, sites = report["sizes"][POOLED][""], report["workers"]
    where = f" where {report['where']}" if report["where"] else ""
    places = f", at {counted(sites, 'site')}" if sites > 1 else ""
    return f"{counted(len(report['kinds']), 'column')} in {counted(rows, 'row')}{where}{places}"


def layouts(report: Report) -> Iterator[PrintedTable]:
    """By site; then by group, pooled and at each site."""
    found: _Levels = defaultdict(dict)
    for row in report["table"]:
        found[row[:3]][row.level] = row
    sites = list(report["sizes"]) if report["workers"] > 1 else [POOLED]
    if len(sites) > 1 or not report["by"]:
        title = "By site" if len(sites) > 1 else "All rows"
        yield _layout(report, found, title, {site: (site, "") for site in sites})
    groups = report["sizes"][POOLED]
    for site in sites if report["by"] else ():
        title = f"By {report['by']}" + ("" if site == POOLED else f", at {site}")
        yield _layout(report, found, title, {group or POOLED: (site, group) for group in groups})


def notes(report: Report) -> Iterator[str]:
    yield "Quartiles are approximate, and need ten values. Shares are of the filled cells."
    levels = {row.level for row in report["table"]}
    yield from (text for level, text in _NOTES.items() if level in levels)
    if report["secure_aggregation"]:
        yield "Under secure aggregation there are no figures by site."


def by_column(report: Report) -> dict[str, Any]:
    """Arrays of text, and of floats that are NaN where a figure is not known."""
    columns = zip(TableRow._fields, zip(*report["table"], strict=True), strict=True)
    return {
        name: np.array(cells, object if k < 4 else float) for k, (name, cells) in enumerate(columns)
    }


def as_csv(report: Report) -> str:
    def cell(value: str | float | None) -> object:
        if isinstance(value, str):
            return value if is_number(value) else inert(value)
        return value

    text = io.StringIO()
    rows = (map(cell, row) for row in report["table"])
    csv.writer(text, lineterminator="\n").writerows([TableRow._fields, *rows])
    return text.getvalue()


def _layout(
    report: Report, found: _Levels, title: str, places: Mapping[str, tuple[str, str]]
) -> PrintedTable:
    lines = [["rows", *(_count(report["sizes"][site][group]) for site, group in places.values())]]
    for name, kind in report["kinds"].items():
        if not all(cells := [found[*place, name] for place in places.values()]):
            continue  # the column that the groups come from
        lines.append([f"{name} ({kind}{', not shown' if kind in _STAYS else ''})"])
        wholes = [rows[""] for rows in cells]
        if kind == "number":
            lines += [
                ["mean (SD)", *map(_mean, wholes)],
                ["median [Q1, Q3]", *map(_median, wholes)],
            ]
        for level in dict.fromkeys(level for rows in cells for level in rows if level):
            lines.append([level, *(_level(rows, level, kind) for rows in cells)])
        if kind not in ("number", "category") or any(row.missing != 0 for row in wholes):
            lines.append(
                ["filled / empty", *(f"{_count(r.count)} / {_count(r.missing)}" for r in wholes)]
            )
    return PrintedTable(
        title, list(places), lines, is_detail=all(site != POOLED for site, _ in places.values())
    )


def _mean(row: TableRow) -> str:
    if row.sd == 0:
        return f"all {_figure(row.mean)}"
    return UNKNOWN if row.mean is None else f"{_figure(row.mean, row.sd)} ({_figure(row.sd)})"


def _median(row: TableRow) -> str:
    median, low, high = (_figure(value, row.sd) for value in (row.median, row.q1, row.q3))
    return UNKNOWN if row.median is None else f"{median} [{low}, {high}]"


def _level(rows: dict[str, TableRow], level: str, kind: str) -> str:
    filled = rows[""].count
    if level not in rows:
        return UNKNOWN if filled is None else "0"
    count = rows[level].count
    if count and filled and kind == "category" and level != WITHHELD:
        return f"{count:,} ({count / filled:.1%})"
    return _count(count)


def _count(count: int | None) -> str:
    return UNKNOWN if count is None else f"{count:,}"


def _figure(value: float | None, sd: float | None = None) -> str:
    """To three digits, or as many more as show a change of a tenth of the deviation."""
    if value is None:
        return UNKNOWN
    digits = 3 if not (value and sd) else max(3, 2 + round(np.log10(abs(value) / sd)))
    if 1000 <= abs(value) < 1e15 and digits <= np.log10(abs(value)) + 1:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"
