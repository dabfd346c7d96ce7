"""Arrays whose rows begin a cache line, so that no vector instruction straddles two."""

from collections.abc import Callable

import numpy as np

from rsnag_common.arrays import Vector

_LINE = 8
"""The doubles in a cache line."""


def aligned_zeros(height: int, width: int) -> Vector:
    return _aligned(np.zeros, height, width)


def aligned_empty(height: int, width: int) -> Vector:
    return _aligned(np.empty, height, width)


def _aligned(allocate: Callable[[int], Vector], height: int, width: int) -> Vector:
    stride = -(-width // _LINE) * _LINE
    space = allocate(height * stride + _LINE)
    first = -(space.ctypes.data // space.itemsize) % _LINE
    return space[first : first + height * stride].reshape(height, stride)[:, :width]
