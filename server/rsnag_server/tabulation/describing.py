"""The exchanges of `describe`: the columns, then counts and sums, squares, and ranks."""

from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError, printable
from rsnag_common.notices import Notice
from rsnag_common.replies.tabulation import BINS, FIGURES, OVERFLOW, Count
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import SETUP
from rsnag_server.tabulation import columns, quartiles, table

_ROUND_OFF = 1e-13


class Describer:
    def __init__(self, cluster: Cluster, survey: m.Survey) -> None:
        self._cluster = cluster
        names = [seat.name for seat in cluster.roster.seats]
        inventories = cluster.exchange(SETUP, survey, m.Inventory, columns.checked)
        self._inventories = dict(zip(names, inventories, strict=True))
        self._holders = columns.lined_up(self._inventories)
        agreed = tuple(map(columns.agreed, self._holders))
        self._request = m.Tabulate(survey, agreed, columns.groups_by(survey.by, agreed))
        groups = ["", *(level or table.EMPTY_GROUP for level in self._request.groups)]
        self._keys = [(column, group) for column in agreed for group in groups]
        self._starts = np.cumsum([0, *(len(Count) + len(each.levels) for each, _ in self._keys)])
        self._is_number = np.array([column.kind == "number" for column, _ in self._keys])

    def entries(self) -> dict[str, Any]:
        """For the report. Under masks they are pooled only."""
        pooled, each = self._ask({"counts": self._starts[-1], "sums": self._is_number.sum()})
        if not pooled.counts.any():
            raise InputError("No row meets --where at any site. Check its values' spelling.")
        cells = {table.POOLED: self._cells(pooled.counts, self._pooled_figures(pooled))}
        warnings = []
        for (site, inventory), reply in zip(self._inventories.items(), each, strict=True):
            if reply.own is not None:
                cells[site] = self._cells(reply.counts, reply.own)
            for thing in inventory.ignored:
                warnings.append(Notice("left_out", f"Left out {printable(thing)}."))
        for holders in self._holders:
            warnings += columns.differences(holders, list(self._inventories))
        holders_of = dict(zip(self._request.columns, self._holders, strict=True))
        found = table.FirstTable(cells, holders_of, self._request.survey.by)
        return {
            "by": self._request.survey.by if self._request.groups else None,
            "table": list(found.rows()),
            "kinds": {column.name: column.kind for column in self._request.columns},
            "sizes": found.sizes,
            "warnings": [*warnings, *found.warnings()],
        }

    def _pooled_figures(self, pooled: m.Tabulation) -> Vector:
        """The squares are about the pooled mean, so that values far from zero keep their digits."""
        if pooled.counts is None or pooled.sums is None or not len(pooled.sums):
            return np.zeros(0)
        counts = pooled.counts[self._starts[:-1][self._is_number] + Count.NUMBERS].round()
        means = pooled.sums / np.maximum(counts, 1)
        squares = self._ask({"squares": len(means)}, centres=means).pooled.squares
        squares = np.where(squares < OVERFLOW / 2, squares, np.inf)
        sds = np.sqrt(squares / np.maximum(counts - 1, 1))
        sds[sds <= _ROUND_OFF * np.abs(means)] = 0.0

        def below(brackets: Vector) -> Vector:
            size = len(brackets) // 2 * (BINS - 1)
            return np.asarray(self._ask({"below": size}, brackets=brackets).pooled.below).round()

        return np.column_stack([means, sds, quartiles.search(below, counts, means, sds)])

    def _ask(self, sizes: dict[str, int], **fields: Any) -> Any:
        def check(reply: m.Tabulation) -> None:
            for name, size in sizes.items():
                if size and np.shape(getattr(reply, name)) != (size,):
                    raise ProtocolError(f"a description's {name} of the wrong length")

        return self._cluster.ask(SETUP, replace(self._request, **fields), m.Tabulation, check=check)

    def _cells(self, counts: Vector, figures: Vector) -> table.SiteCells:
        spread = np.zeros((len(self._keys), FIGURES))
        spread[self._is_number] = figures.reshape(-1, FIGURES)
        parts = np.split(counts.round().astype(int), self._starts[1:-1])
        return dict(zip(self._keys, zip(parts, spread, strict=True), strict=True))
