"""A shard's matrix, laid out by column so that a few columns can be had without a full pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag_common.arrays import Vector

Matrix = Any
"""A Fortran-ordered ndarray or a SciPy CSC array."""

_DENSE_ABOVE = 0.5
_CHUNK_ENTRIES = 2**18


def by_column(matrix: Any) -> Matrix:
    if not sp.issparse(matrix):
        return np.asfortranarray(matrix)
    if matrix.nnz > _DENSE_ABOVE * matrix.shape[0] * matrix.shape[1]:
        return matrix.toarray(order="F")
    if matrix.format == "csr" and (matrix.data == 1).all():  # then only the pattern need be moved
        arrays = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
        pattern = sp.csr_array(arrays, shape=matrix.shape).tocsc()
        return _with_data(pattern, matrix.data)
    return matrix.tocsc()


def nonzeros(matrix: Matrix) -> int:
    return int(matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix))


def mean_squares(matrix: Matrix, weights: Vector) -> Vector:
    """Σ_i weight_i·a_ij² for each column j."""
    if not sp.issparse(matrix):
        return np.concatenate([weights @ matrix[:, run] ** 2 for run in _runs(matrix)])
    sums, is_even = np.zeros(matrix.shape[1]), bool((weights == weights[:1]).all())
    for run in _runs(matrix):
        starts = matrix.indptr[run.start : run.stop + 1]
        entries = slice(starts[0], starts[-1])
        terms = matrix.data[entries] ** 2
        terms *= weights[:1].sum() if is_even else weights.take(matrix.indices[entries])
        filled = np.flatnonzero(np.diff(starts))
        sums[run][filled] = np.add.reduceat(terms, starts[filled] - starts[0])
    return sums


def moments(matrix: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Each column's weighted mean and variance; the weights sum to one.

    Deviations are squared after centring, or a large offset would swallow a small spread.
    """
    means = np.asarray(weights @ matrix)
    variances = []
    for run in _runs(matrix):
        block, centre = matrix[:, run], means[run]
        if sp.issparse(block):
            counts = np.diff(block.indptr)
            stored = weights @ _with_data(block, (block.data - np.repeat(centre, counts)) ** 2)
            present = weights @ _with_data(block, np.ones(block.nnz))
            zeros = np.where(counts < len(weights), 1 - present, 0.0)
            variances.append(stored + np.maximum(zeros, 0.0) * centre**2)
        else:
            variances.append(weights @ (block - centre) ** 2)
    return means, np.concatenate(variances)


def standardise(matrix: Matrix, shift: Vector | None, scale: Vector) -> Matrix:
    """(a − shift)/scale. Columns whose shift is zero stay as sparse as they were."""
    if not sp.issparse(matrix):
        return np.asfortranarray((matrix if shift is None else matrix - shift) / scale)
    if shift is not None and shift.any():
        ones = sp.csc_array(np.ones((matrix.shape[0], 1)))
        matrix = (matrix - ones @ sp.csc_array(shift[None, :])).tocsc()
    return _with_data(matrix, matrix.data / np.repeat(scale, np.diff(matrix.indptr)))


def with_constant(matrix: Matrix, height: float) -> Matrix:
    """The matrix with one more column, all `height`."""
    rows, columns = matrix.shape
    if not sp.issparse(matrix):
        wider = np.empty((rows, columns + 1), order="F")
        wider[:, :-1], wider[:, -1] = matrix, height
        return wider
    kind = np.int32 if max(matrix.nnz + rows, columns + 1) < 2**31 else np.int64
    data = np.concatenate([matrix.data, np.full(rows, height)])
    indices = np.concatenate([matrix.indices, np.arange(rows)], dtype=kind)
    starts = np.concatenate([matrix.indptr, [len(data)]], dtype=kind)
    return sp.csc_array((data, indices, starts), shape=(rows, columns + 1))


def batch_multiplier(matrix: Matrix) -> Callable[[Vector], Vector]:
    """A function that takes many vectors as rows, and gives their images as rows.

    BLAS gets through about six entries in the time that a sparse product takes for one, so the
    fullest columns are copied out dense, for no more memory than the sparse matrix has.
    """
    if not sp.issparse(matrix):
        return lambda rows: rows @ matrix.T
    counts, height = np.diff(matrix.indptr), matrix.shape[0]
    fullest = np.argsort(-counts, kind="stable")[: 3 * matrix.nnz // (2 * height)]
    full = np.zeros(len(counts), bool)
    full[fullest] = 6 * counts[fullest] > height
    if not full.any():
        return lambda rows: (matrix @ rows.T).T
    dense, rest = matrix[:, full].toarray(order="F"), matrix[:, ~full].tocsr()
    return lambda rows: rows[:, full] @ dense.T + (rest @ rows[:, ~full].T).T


def _runs(matrix: Matrix) -> list[slice]:
    """Runs of columns small enough that temporaries of their size cost little memory."""
    columns = matrix.shape[1]
    width = max(1, _CHUNK_ENTRIES * columns // max(matrix.size, 1))
    return [slice(first, first + width) for first in range(0, columns or 1, width)]


def _with_data(matrix: Matrix, data: Vector) -> Matrix:
    return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
