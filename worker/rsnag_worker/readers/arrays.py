"""Tables from arrays in memory."""

from typing import Any

import numpy as np

from rsnag_common.errors import InputError
from rsnag_worker.readers.cells import Cells, Floats
from rsnag_worker.readers.matrix_table import MatrixTable, numeric_matrix
from rsnag_worker.readers.table import Origin, Table, block

_NAME = "the input"


def array_table(X: Any, y: Any, weights: Any = None) -> Table:
    """A table of dense or SciPy sparse features, with a label and perhaps a weight for each row."""
    matrix = numeric_matrix(X, _NAME)
    rows = len(block(_NAME, matrix.shape[0], None))
    return MatrixTable(
        Origin(_NAME, "row", range(1, rows + 1)),
        matrix,
        label_cells(y, rows, _NAME),
        None if weights is None else _weights(weights, rows),
    )


def label_cells(y: Any, rows: int, name: str) -> Cells:
    labels = np.asarray(y)
    if labels.shape not in ((rows,), (rows, 1)) or labels.dtype.kind not in "biufUSOT":
        raise InputError(
            f"{name}: y must hold one number or word for each of the {rows:,} rows of X, "
            f"but it has shape {labels.shape} and type {labels.dtype}"
        )
    return Cells.from_array(labels.reshape(rows))


def _weights(weights: Any, rows: int) -> Floats:
    values = np.asarray(weights)
    if (
        values.shape != (rows,)
        or values.dtype.kind not in "biuf"
        or not (np.isfinite(values) & (values >= 0)).all()
    ):
        raise InputError(f"the weights must be {rows:,} finite numbers, none below zero")
    return values.astype(np.float64)
