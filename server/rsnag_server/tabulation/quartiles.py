"""Pooled quartiles from counts that add up, as a search for the values at their ranks.

By Cantelli's inequality, a quartile lies within two deviations of the mean. Each exchange cuts a
bracket into equal bins, and keeps the bin that holds the rank. No edge comes from any one site.
"""

from collections.abc import Callable

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.replies.tabulation import QUARTILES, edges_of

_MOST_EXCHANGES = 10
_PRECISION = 1e-3
"""As a share of the distance between the outer quartiles."""


def search(below: Callable[[Vector], Vector], counts: Vector, means: Vector, sds: Vector) -> Vector:
    """Three for each set of values, between ranks as NumPy's and R's are.

    `below(brackets)` counts the values at or below each inner edge of each bracket.
    """
    positions = np.outer(counts - 1, QUARTILES)
    ranks = np.stack([np.floor(positions), np.ceil(positions)], axis=-1)
    reach = 3 * sds + 1e-9 * np.abs(means)
    brackets = np.zeros((*ranks.shape, 2)) + np.c_[means - reach, means + reach][:, None, None]
    for _ in range(_MOST_EXCHANGES):
        found = below(brackets.ravel()).reshape(*ranks.shape, -1)
        bins = (found <= ranks[..., None]).sum(axis=-1, keepdims=True)
        brackets = np.take_along_axis(edges_of(brackets), bins + np.array([0, 1]), axis=-1)
        widths = np.diff(brackets).max(axis=(1, 2, 3))
        spreads = brackets[:, -1, -1, 0] - brackets[:, 0, 0, 1]
        if not ((widths > _PRECISION * spreads) & (sds > 0)).any():
            break
    values = np.apply_along_axis(_roundest, -1, brackets)
    return np.asarray(values[..., 0] + positions % 1 * (values[..., 1] - values[..., 0]))


def _roundest(bracket: Vector) -> float:
    """The number in it that has the fewest digits, since data is recorded to few."""
    low, high = bracket
    candidates = [0.0, *(float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))]
    return next((value for value in candidates if low <= value <= high), np.nan)
