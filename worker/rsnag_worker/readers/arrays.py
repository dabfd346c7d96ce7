"""Tables from arrays in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.errors import InputError
from rsnag_worker.readers.cells import Cells, Floats, Integers
from rsnag_worker.readers.errors import file_error
from rsnag_worker.readers.matrix_table import MatrixTable, numeric_matrix
from rsnag_worker.readers.table import Origin, Table, block

_NAME = "the input"


def array_table(
    X: Any, y: Any, weights: Any = None, exposures: Any = None, groups: Any = None
) -> Table:
    """A table of dense or SciPy sparse features, with a label and perhaps more for each row."""
    matrix = numeric_matrix(X, _NAME)
    rows = len(block(_NAME, matrix.shape[0], None))
    return MatrixTable(
        Origin.of_rows(_NAME, range(rows)),
        matrix,
        label_cells(y, rows, _NAME),
        None if weights is None else _weights(weights, rows),
        exposures=None if exposures is None else _exposures(exposures, rows),
        groups=None if groups is None else _groups(groups, rows),
    )


def label_cells(y: Any, rows: int, name: str) -> Cells:
    labels = np.asarray(y)
    if labels.shape not in ((rows,), (rows, 1)) or labels.dtype.kind not in "biufUSOT":
        raise file_error(
            name,
            f": y must hold one number or word for each of the {rows:,} rows of X, "
            f"but it has shape {labels.shape} and type {labels.dtype}",
        )
    return Cells.from_array(labels.reshape(rows))


def _weights(weights: Any, rows: int) -> Floats:
    values = _per_row(weights, rows, "biuf")
    if values is None or (values < 0).any():
        raise _error(f"the weights must be {rows:,} finite numbers, none below zero")
    return values.astype(np.float64)


def _exposures(exposures: Any, rows: int) -> Floats:
    values = _per_row(exposures, rows, "iuf")
    if values is None or (values <= 0).any():
        raise _error(f"the exposures must be {rows:,} finite numbers, all above zero")
    return values.astype(np.float64)


def _groups(groups: Any, rows: int) -> Integers:
    values = _per_row(groups, rows, "iu")
    if values is None or (values.astype(np.int64) < 0).any():
        raise _error(f"the groups must be {rows:,} whole numbers, none below zero")
    return values.astype(np.int64)


def _per_row(given: Any, rows: int, kinds: str) -> NDArray[Any] | None:
    values = np.asarray(given)
    fits = values.shape == (rows,) and values.dtype.kind in kinds and np.isfinite(values).all()
    return values if fits else None


def _error(text: str) -> InputError:
    return InputError(text, redacted=text)
