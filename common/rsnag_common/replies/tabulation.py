"""What a site tells `describe`, and how its vectors are laid out.

They go column by column, and within a column all rows come before each group. `counts` has every
column, and the others only the columns of numbers.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.replies.description import MESSAGE
from rsnag_common.replies.statement import Disclosure, FieldRule, Own, Statement, Sum, Summands

QUARTILES = (0.25, 0.5, 0.75)
FIGURES = 2 + len(QUARTILES)
"""The mean, the deviation and the quartiles."""
BINS = 16
OVERFLOW = 1e300
"""Stands for an infinite sum of squares, which under masks would blank every column's."""


class Count(IntEnum):
    """The counts of one column and group. Those of its levels follow."""

    EMPTY = 0
    ZEROS = 1
    """Not counted by group. They are among the numbers too, and the others add up to the rows."""
    WITHHELD = 2
    NUMBERS = 3
    OTHER = 4
    """Filled cells that are neither numbers nor of a level that the site names."""


def rows_in(counts: NDArray[Any]) -> int:
    return int(counts.sum() - counts[Count.ZEROS])


def rows_behind(request: m.Tabulate, reply: m.Tabulation) -> int | None:
    width = len(Count) + len(request.columns[0].levels)
    return None if reply.counts is None else rows_in(reply.counts[:width])


def edges_of(brackets: Vector) -> Vector:
    """The last axis has a low and a high end, and gets the edges of equal bins between them."""
    return np.linspace(brackets[..., 0], brackets[..., 1], BINS + 1, axis=-1)


class _TabulationStatement(Statement):
    def summands(self, request: m.Tabulate, reply: m.Tabulation, share: float) -> Summands:
        found = super().summands(request, reply, share)
        return found._replace(is_empty=rows_behind(request, reply) == 0)


_JOB = ("describe",)
_NAMES = Disclosure("each column's name and kind, and its levels that are not rare", _JOB)
_COUNTS = Disclosure(
    "each column's counts of numbers, zeros, empty cells and levels, in all rows and in each group",
    _JOB,
)
_MOMENTS = Disclosure("each column's sum and sum of squares, in all rows and in each group", _JOB)
_RANKS = Disclosure(
    "how many of a column's values, each averaged with its neighbours, lie below shared edges", _JOB
)
_OWN = Disclosure("its own mean, deviation and quartiles of each column and group", _JOB)

INVENTORY = Statement(m.Inventory, {"columns": Own(_NAMES), "ignored": Own(MESSAGE)})
TABULATION = _TabulationStatement(
    m.Tabulation,
    {
        "counts": Sum(_COUNTS, digits=40),
        "sums": Sum(_MOMENTS),
        "squares": Sum(_MOMENTS),
        "below": Sum(_RANKS, digits=40),
        "own": FieldRule(_OWN),
    },
)
