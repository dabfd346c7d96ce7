"""The loops behind SciPy's sparse products, or its public products where those have changed.

The loops are private. They are used only if, on a small matrix, they agree with the public
products in all that rsnag relies on.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rsnag_common.arrays import Vector

ColumnArrays = tuple[NDArray[Any], NDArray[Any], Vector]
"""Pointers, rows and entries of CSC columns. A column whose pointers run backwards is empty."""


class PublicProducts:
    """Each adds its product to `result`. They copy the columns first, and so are slower."""

    def add(self, columns: ColumnArrays, operand: Vector, result: Vector) -> None:
        result += _matrix(columns, len(result)) @ operand

    def add_transposed(self, columns: ColumnArrays, operand: Vector, result: Vector) -> None:
        result += _matrix(columns, len(operand)).T @ operand


class PrivateLoops(PublicProducts):
    """They read the columns where they lie, and check no bounds."""

    def __init__(self) -> None:
        from scipy.sparse import _sparsetools

        self._loops = _sparsetools

    def add(self, columns: ColumnArrays, operand: Vector, result: Vector) -> None:
        if (count := math.prod(operand.shape[1:])) == 1:
            self._loops.csc_matvec(len(result), len(operand), *columns, operand, result)
        else:
            self._loops.csc_matvecs(len(result), len(operand), count, *columns, operand, result)

    def add_transposed(self, columns: ColumnArrays, operand: Vector, result: Vector) -> None:
        if (count := math.prod(operand.shape[1:])) == 1:
            self._loops.csr_matvec(len(result), len(operand), *columns, operand, result)
        else:
            self._loops.csr_matvecs(len(result), len(operand), count, *columns, operand, result)


def fastest_products() -> PublicProducts:
    try:
        if np.array_equal(_trial(private := PrivateLoops()), _trial(PublicProducts())):
            return private
    except Exception:  # a private module may change in any way
        pass
    return PublicProducts()


def _trial(products: PublicProducts) -> Vector:
    """Products with a 4 by 3 matrix of whole numbers, which round-off cannot change."""
    results = []
    for index in np.int32, np.int64:
        columns = np.array([2, 4, 0, 2], index), np.array([0, 3, 1, 3], index), np.arange(2.0, 6)
        for more in (), (2,):
            narrow, tall = (_counting((length, *more)) for length in (3, 4))
            products.add(columns, narrow, tall)
            products.add_transposed(columns, tall, narrow)
            results += [narrow.ravel(), tall.ravel()]
    return np.concatenate(results)


def _counting(shape: tuple[int, ...]) -> Vector:
    return np.arange(1.0, 1 + math.prod(shape)).reshape(shape)


def _matrix(columns: ColumnArrays, height: int) -> Any:
    pointers, rows, entries = columns
    lengths = np.maximum(np.diff(pointers), 0)
    starts = np.append(0, np.cumsum(lengths))
    places = np.arange(starts[-1]) + np.repeat(pointers[:-1] - starts[:-1], lengths)
    return sparse.csc_array((entries[places], rows[places], starts), shape=(height, len(lengths)))
