"""Columns that lie far from zero, such as timestamps, and would hide their spread from a solver."""

import numpy as np
import scipy.sparse as sp

from rsnag_common.arrays import Vector
from rsnag_common.messages import FarColumns
from rsnag_common.replies.totals import FAR
from rsnag_worker.objectives.design import Matrix


def far_columns(matrix: Matrix, weights: Vector, mean_squares: Vector) -> FarColumns | None:
    """Their moments to the last digit, so that centring leaves a constant column exactly zero."""
    used = np.flatnonzero(weights)
    if not len(used):
        return None
    columns = np.arange(matrix.shape[1])
    if sp.issparse(matrix):
        columns = np.flatnonzero(np.diff(matrix.indptr) >= len(used))
        matrix = matrix[:, columns]
    squared_means = np.asarray(weights @ matrix) ** 2
    far = np.flatnonzero(squared_means > (1 - FAR**-2) * mean_squares[columns])
    if not len(far):
        return None
    block = matrix[:, far].toarray() if sp.issparse(matrix) else matrix[:, far]
    first = block[used[0]]
    means = first + weights @ (block - first)
    others = float(np.delete(mean_squares, columns[far]).sum())
    return FarColumns(tuple(columns[far].tolist()), means, weights @ (block - means) ** 2, others)
