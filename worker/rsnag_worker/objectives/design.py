"""A shard's matrix, laid out by column so that a few columns can be had without a full pass."""

from collections.abc import Callable, Iterator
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
    return matrix.tocsc()


def nonzeros(matrix: Matrix) -> int:
    return int(matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix))


def mean_squares(matrix: Matrix, weights: Vector) -> Vector:
    """Σ_i weight_i·a_ij² for each column j."""
    return np.concatenate([weights @ (block * block) for _, block in _blocks(matrix)])


def moments(matrix: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Each column's weighted mean and variance; the weights sum to one.

    Deviations are squared after centring, or a large offset would swallow a small spread.
    """
    means = np.asarray(weights @ matrix)
    variances = []
    for columns, block in _blocks(matrix):
        centre = means[columns]
        if sp.issparse(block):
            block.data = (block.data - np.repeat(centre, np.diff(block.indptr))) ** 2
            stored = weights @ block
            block.data[:] = 1.0
            zeros = np.where(np.diff(block.indptr) < len(weights), 1 - weights @ block, 0.0)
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
    data = matrix.data / np.repeat(scale, np.diff(matrix.indptr))
    return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def with_constant(matrix: Matrix, height: float) -> Matrix:
    """The matrix with one more column, all `height`."""
    rows, columns = matrix.shape
    if not sp.issparse(matrix):
        wider = np.empty((rows, columns + 1), order="F")
        wider[:, :-1], wider[:, -1] = matrix, height
        return wider
    return sp.hstack([matrix, sp.csc_array(np.full((rows, 1), height))], format="csc")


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


def _blocks(matrix: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Runs of columns small enough that temporaries of their size cost little memory."""
    columns = matrix.shape[1]
    width = max(1, _CHUNK_ENTRIES * columns // max(matrix.size, 1))
    for first in range(0, columns, width):
        run = slice(first, first + width)
        yield run, matrix[:, run].copy() if sp.issparse(matrix) else matrix[:, run]
