"""What `fit` was given in memory, checked as scikit-learn would and dealt out to sites."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, get_tags
from sklearn.utils.validation import validate_data

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.estimators import frames
from rsnag.estimators.shards import Shards
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_server.options import check_workers


def deal(estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> Shards:
    """One matrix is cut into `estimator.workers` runs of rows. A list is one shard an entry."""
    for name, value in {"y": y, **per_row}.items():
        if isinstance(value, str):
            raise InputError(
                f"{name}={value!r} names a column, which is for Sites and DataFrames. With a "
                "matrix, pass the values, and leave their column out of X."
            )
    per_row = {name: value for name, value in per_row.items() if value is not None}
    given = per_site(X, {"y": y, **per_row}, estimator.workers)
    parts = given or [{"X": X, "y": y, **per_row}]
    names = next(filter(None, (frames.column_names(part["X"]) for part in parts)), None)
    for site, part in enumerate(parts):
        try:
            parts[site] = _checked(estimator, part, names, is_first=not site)
        except ValueError as error:
            if given is None:
                raise
            raise InputError(f"shard {site}: {error}") from None
    matrices = [part.pop("X") for part in parts]
    if given is None:
        matrices = cut(matrices[0], estimator.workers)
    if len({(part["y"].dtype.kind in "biuf", part["y"].shape[1:]) for part in parts}) > 1:
        raise InputError("The shards' y differ in shape, or mix numbers and text. Code them alike.")
    pooled = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    weights = pooled["sample_weight"]
    if not weights.any():
        raise InputError("Every sample weight is zero. Give some rows a positive weight.")
    values = pooled["y"], weights, pooled.get("exposure"), pooled.get("groups")
    is_masked = bool(estimator.secure_aggregation)
    return Shards(matrices, names, *values, are_sites=given is not None, is_masked=is_masked)


def row_values(name: str, given: Any, rows: int) -> Vector:
    """Weights or exposures, from an array, one number for all, or None for 1."""
    if given is None or np.isscalar(given):
        given = np.full(rows, 1.0 if given is None else given)
    values: Vector = check_array(given, ensure_2d=False, dtype=np.float64, input_name=name)
    if values.shape != (rows,) or (values < 0).any():
        raise InputError(f"{name} must be {rows:,} numbers, none of them negative.")
    return values


def _checked(
    estimator: Any, part: dict[str, Any], names: list[Any] | None, is_first: bool
) -> dict[str, Any]:
    tags = get_tags(estimator)
    X, y = validate_data(
        estimator,
        frames.lined_up(part["X"], names),
        part["y"],
        reset=is_first,
        accept_sparse="csr",
        dtype=np.float64,
        multi_output=tags.target_tags.multi_output,
        y_numeric=tags.estimator_type == "regressor",
    )
    weights = row_values("sample_weight", part.get("sample_weight"), len(y))
    checked = {"X": X, "y": y, "sample_weight": weights}
    if "exposure" in part:
        checked["exposure"] = row_values("exposure", part["exposure"], len(y))
        if not checked["exposure"].all():
            row = checked["exposure"].argmin()
            raise InputError(f"exposure[{row}] is 0, and must be above it. Leave such rows out.")
    if "groups" in part:
        checked["groups"] = _groups(part["groups"], len(y))
    return checked


def _groups(given: Any, rows: int) -> NDArray[Any]:
    if (groups := np.asarray(given)).shape != (rows,):
        raise InputError(f"groups must have one value for each of the {rows:,} rows.")
    return groups


def per_site(X: Any, others: dict[str, Any], workers: int | None) -> list[dict[str, Any]] | None:
    """Each site's arguments, or None if X is one matrix, perhaps as a list of rows."""
    if not (isinstance(X, list | tuple) and X):
        return None
    if others.get("y") is None and all(map(_is_pair, X)):
        X, others["y"] = zip(*X, strict=True)
    if not _is_2d(X[0]):
        return None
    if workers not in (None, len(X)):
        raise InputError(f"workers={workers} does not fit {len(X)} shards. Leave it at None.")
    for name, parts in others.items():
        if not (isinstance(parts, list | tuple) and len(parts) == len(X)):
            raise InputError(f"X is a list of {len(X)} shards, so {name} must be such a list too.")
    return [{"X": X[k], **{name: v[k] for name, v in others.items()}} for k in range(len(X))]


def _is_pair(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and _is_2d(value[0])


def _is_2d(value: object) -> bool:
    return len(getattr(value, "shape", ())) == 2


def cut(matrix: Any, workers: int | None) -> list[Any]:
    """Into runs of rows, one for each worker."""
    workers = DEFAULT_WORKERS if workers is None else workers
    check_workers(workers)
    rows = matrix.shape[0]
    count = min(int(workers), rows)
    return [_rows(matrix, a, b) for a, b in pairwise(rows * k // count for k in range(count + 1))]


def _rows(matrix: Any, first: int, last: int) -> Any:
    """matrix[first:last], which shares a CSR matrix's memory as it does a dense one's."""
    if getattr(matrix, "format", None) != "csr":
        return matrix[first:last]
    starts = matrix.indptr[first : last + 1]
    # SciPy copies a small part of a larger array, unless a memoryview hides the rest from it.
    parts = (each[starts[0] : starts[-1]] for each in (matrix.data, matrix.indices))
    data, indices = (np.asarray(part.data) for part in parts)
    return type(matrix)((data, indices, starts - starts[0]), shape=(last - first, matrix.shape[1]))
