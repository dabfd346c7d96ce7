"""Tables from arrays in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.errors import InputError
from rsnag_worker.readers.cells import Cells
from rsnag_worker.readers.errors import shape_error
from rsnag_worker.readers.matrix_table import MatrixTable, numeric_matrix
from rsnag_worker.readers.table import Origin, Table, block

_NAME = "the input"
_PER_ROW: dict[str, tuple[str, type, np.ufunc, str]] = {
    "weights": ("biuf", np.float64, np.greater_equal, "finite numbers, none below zero"),
    "exposures": ("iuf", np.float64, np.greater, "finite numbers, all above zero"),
    "groups": ("iu", np.int64, np.greater_equal, "whole numbers, none below zero"),
}


def array_table(
    X: Any, y: Any, weights: Any = None, exposures: Any = None, groups: Any = None
) -> Table:
    """A table of dense or SciPy sparse features, with a label and perhaps more for each row."""
    matrix = numeric_matrix(X, _NAME)
    rows = len(block(_NAME, matrix.shape[0], None))
    given = {"weights": weights, "exposures": exposures, "groups": groups}
    more: Any = {name: _per_row(name, v, rows) for name, v in given.items() if v is not None}
    return MatrixTable(
        Origin.of_rows(_NAME, range(rows)), matrix, label_cells(y, rows, _NAME), **more
    )


def label_cells(y: Any, rows: int, name: str) -> Cells:
    labels = np.asarray(y)
    if labels.shape not in ((rows,), (rows, 1)) or labels.dtype.kind not in "biufUSOT":
        rule = f"must hold one number or word for each of the {rows:,} rows of X"
        raise shape_error(name, "y", rule, labels)
    return Cells.from_array(labels.reshape(rows))


def _per_row(name: str, given: Any, rows: int) -> NDArray[Any]:
    kinds, dtype, compare, rule = _PER_ROW[name]
    values = np.asarray(given)
    fits = values.shape == (rows,) and values.dtype.kind in kinds and np.isfinite(values).all()
    if not (fits and compare(values.astype(dtype), 0).all()):
        raise InputError(text := f"the {name} must be {rows:,} {rule}", redacted=text)
    return values.astype(dtype)
