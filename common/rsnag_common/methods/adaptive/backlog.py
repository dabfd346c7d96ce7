"""A table of long rows whose updates wait until it is read, or until several can go together.

An update of the directions spends most of its time fetching them from memory, and a site seldom
reads them: its answers come from their images. Several updates in turn on one run of columns fetch
it once. Each entry meets the same operations in the same order, so it comes out the same.
"""

from collections.abc import Callable

from rsnag_common.alignment import aligned_zeros
from rsnag_common.arrays import Vector

Update = Callable[[Vector, int], None]
"""Changes a run of columns in place, given the place of its first."""

CHUNK = 2**14
"""The columns that are worked on together, so that they stay in the CPU's cache."""
_MOST_UPDATES = 16
"""Two for each step."""
_MOST_ROWS_KEPT = 4
"""The memory that waiting updates may hold before they are applied, in rows of the table."""


class Backlog:
    def __init__(self, height: int, width: int) -> None:
        self._table = aligned_zeros(height, width)
        self._updates: list[Update] = []
        self._kept = 0

    def add(self, update: Update, kept: int = 0) -> None:
        """`kept` is the number of values that the update holds on to."""
        self._updates.append(update)
        self._kept += kept
        width = self._table.shape[1]
        if len(self._updates) >= _MOST_UPDATES or self._kept > _MOST_ROWS_KEPT * width:
            self.settled()

    def settled(self) -> Vector:
        """The table, up to date until the next `add`."""
        if self._updates:
            updates, self._updates, self._kept = self._updates, [], 0
            for run in runs(self._table.shape[1]):
                columns = self._table[:, run]
                for update in updates:
                    update(columns, run.start)
        return self._table


def runs(width: int) -> list[slice]:
    return [slice(first, first + CHUNK) for first in range(0, width, CHUNK)]
