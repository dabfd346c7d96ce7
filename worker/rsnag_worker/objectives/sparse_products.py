"""Products with a CSC matrix, or with some of its columns, that read as little as they can.

Such a product waits for memory and not for arithmetic. So columns are read where they lie, and a
run of entries that are all 1, as for categories and words, is read from one short array that stays
in the CPU's cache. SciPy's `@` allows neither, so this calls the loops behind it.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Vector
from rsnag_worker.objectives.sparse_loops import fastest_products

_RUN_ENTRIES = 2**16
_LOOPS = fastest_products()


class _Run(NamedTuple):
    """Neighbouring columns. Column k has the entries from pointers[k] up to pointers[k + 1]."""

    columns: slice
    pointers: NDArray[Any]
    rows: NDArray[Any]
    entries: Vector


class SparseProducts:
    """Operands are vectors, or tables with a column for each of several products."""

    def __init__(self, shape: tuple[int, int], runs: list[_Run]) -> None:
        self.shape = shape
        self._runs = runs

    @classmethod
    def of(cls, matrix: Any) -> "SparseProducts":
        starts, width = matrix.indptr, matrix.shape[1]
        marks = np.searchsorted(starts, np.arange(0, starts[-1], _RUN_ENTRIES, dtype=starts.dtype))
        # The last column stands alone, as it may be an intercept's, whose entries are not 1.
        cuts = sorted({0, *marks.tolist(), max(width - 1, 0), width})
        ones, runs = np.ones(np.diff(starts[cuts]).max(initial=0)), []
        for first, last in pairwise(cuts):
            stored = slice(starts[first], starts[last])
            entries = matrix.data[stored]
            if (entries[:1] == 1).all() and (entries == 1).all():
                entries = ones[: len(entries)]
            pointers = starts[first : last + 1] - starts[first]
            runs.append(_Run(slice(first, last), pointers, matrix.indices[stored], entries))
        return cls(matrix.shape, runs)

    def times(self, operand: Vector, onto: Vector | None = None) -> Vector:
        """The product is added to `onto`, which is used up."""
        height, width = self.shape
        operand, shape = _checked(operand, width), (height, *operand.shape[1:])
        result = np.zeros(shape) if onto is None else _checked(onto, height).reshape(shape)
        for columns, pointers, rows, entries in self._runs:
            _LOOPS.add((pointers, rows, entries), operand[columns], result)
        return result

    def transposed_times(self, operand: Vector) -> Vector:
        height, width = self.shape
        operand, result = _checked(operand, height), np.zeros((width, *operand.shape[1:]))
        for columns, pointers, rows, entries in self._runs:
            _LOOPS.add_transposed((pointers, rows, entries), operand, result[columns])
        return result

    def narrowed(self, indices: Indices) -> "SparseProducts":
        """These columns (ascending), if all others are empty. No entry is copied."""
        runs = []
        for run, first, last in self._shares(indices):
            chosen = np.append(indices[first:last], run.columns.stop) - run.columns.start
            runs.append(_Run(slice(first, last), run.pointers.take(chosen), run.rows, run.entries))
        return SparseProducts((self.shape[0], len(indices)), runs)

    def interleaved(self, indices: Indices) -> "SparseProducts":
        """These columns (ascending) from last to first, each followed by an empty one.

        No entry is copied. The pointers go to a column's start, to its end, and then back to the
        start of an earlier column, a stretch in which the loops find nothing.
        """
        count, runs = len(indices), []
        for run, first, last in self._shares(indices):
            chosen = indices[first:last][::-1] - run.columns.start
            pointers = np.empty(2 * len(chosen), run.pointers.dtype)
            pointers[::2] = run.pointers.take(chosen)
            pointers[1::2] = run.pointers[1:].take(chosen)
            columns = slice(2 * (count - last), 2 * (count - first) - 1)
            runs.append(_Run(columns, pointers, run.rows, run.entries))
        return SparseProducts((self.shape[0], 2 * count), runs)

    def _shares(self, indices: Indices) -> Iterator[tuple[_Run, int, int]]:
        """Each run that has any of these columns, and from where to where they are in `indices`."""
        cuts = indices.searchsorted([run.columns.stop for run in self._runs]).tolist()
        for run, (first, last) in zip(self._runs, pairwise([0, *cuts]), strict=True):
            if first < last:
                yield run, first, last


def _checked(operand: Vector, length: int) -> Vector:
    if len(operand) != length:
        raise ValueError(f"a product needs {length} values, and was given {len(operand)}")
    return np.ascontiguousarray(operand, np.float64)
