"""Steps of rounding and scales of coordinates, which travel as exponents in quarter octaves.

Only exactly rounded operations turn an exponent into a number, so every machine gets the same.
"""

import math

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import quantiser
from rsnag_common.methods.working_set.bits import WIDEST, Integers

LIMIT = 1900
"""Of an exponent's size. The sum of two still gives a normal float."""
MOST_LEVELS = 2.0 ** (WIDEST - 4)
"""A step is made coarser if a value would be more than this many of it."""

_EXPONENTS = np.r_[0 : 2 * LIMIT + 1, -2 * LIMIT : 0]
_POWERS = np.ldexp(np.array(quantiser.QUARTER_OCTAVES)[_EXPONENTS & 3], _EXPONENTS >> 2)
"""A negative exponent indexes it from the end."""


def power(exponents: Integers | int) -> Vector:
    """2^(exponent/4)."""
    return np.asarray(_POWERS[exponents])


def exponent(value: float) -> int:
    """The one whose power is nearest."""
    return round(4 * math.log2(min(max(value, 2.0 ** (-LIMIT // 4)), 2.0 ** (LIMIT // 4))))


def exponents(values: Vector) -> Integers:
    bounded = np.clip(values, 2.0 ** (-LIMIT // 4), 2.0 ** (LIMIT // 4))
    return np.asarray(np.rint(4 * np.log2(bounded)), np.int64)
