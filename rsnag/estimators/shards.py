"""What `fit` was given, checked as scikit-learn would and dealt out to sites."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_server.options import check_workers
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource


@dataclass(frozen=True)
class Shards:
    """A matrix for each site, and the labels and weights of all their rows, in order."""

    matrices: list[Any]
    y: NDArray[Any]
    weights: Vector

    def sources(self, targets: NDArray[Any], weights: Vector) -> list[TableSource]:
        cuts = np.cumsum([matrix.shape[0] for matrix in self.matrices])[:-1]
        parts = zip(self.matrices, np.split(targets, cuts), np.split(weights, cuts), strict=True)
        return [TableSource(f"shard {k}", array_table(*part)) for k, part in enumerate(parts)]


def deal(estimator: Any, X: Any, y: Any, weights: Any, **y_checks: bool) -> Shards:
    """One matrix is cut into `estimator.workers` runs of rows. A list is one shard an entry."""
    given, workers = _per_site(X, y, weights), estimator.workers
    matrices, labels, masses = [], [], []
    for site, (features, targets, weight) in enumerate(given or [(X, y, weights)]):
        try:
            matrix, targets = validate_data(
                estimator,
                features,
                targets,
                reset=not site,
                accept_sparse="csr",
                dtype=np.float64,
                **y_checks,
            )
            masses.append(_weights(weight, len(targets)))
        except ValueError as error:
            if given is None:
                raise
            raise InputError(f"shard {site}: {error}") from None
        matrices.append(matrix)
        labels.append(targets)
    if given is None:
        matrices = _cut(matrices[0], DEFAULT_WORKERS if workers is None else workers)
    elif workers not in (None, len(given)):
        raise InputError(f"workers={workers} does not fit {len(given)} shards. Leave it at None.")
    if len({(part.dtype.kind in "biuf", part.shape[1:]) for part in labels}) > 1:
        raise InputError("The shards' y differ in shape, or mix numbers and text. Code them alike.")
    shards = Shards(matrices, np.concatenate(labels), np.concatenate(masses))
    if not shards.weights.any():
        raise InputError("Every sample weight is zero. Give some rows a positive weight.")
    return shards


def _per_site(X: Any, y: Any, weights: Any) -> list[tuple[Any, Any, Any]] | None:
    """Each site's (X, y, weights), or None if X is one matrix, perhaps as a list of rows."""
    if not (isinstance(X, list | tuple) and X):
        return None
    if y is None and all(isinstance(e, list | tuple) and len(e) == 2 and _is_2d(e[0]) for e in X):
        X, y = zip(*X, strict=True)
    if not _is_2d(X[0]):
        return None
    weights = [None] * len(X) if weights is None else weights
    for name, parts in (("y", y), ("sample_weight", weights)):
        if not (isinstance(parts, list | tuple) and len(parts) == len(X)):
            raise InputError(f"X is a list of {len(X)} shards, so {name} must be such a list too.")
    return list(zip(X, y, weights, strict=True))


def _is_2d(value: object) -> bool:
    return len(getattr(value, "shape", ())) == 2


def _cut(matrix: Any, workers: int) -> list[Any]:
    check_workers(workers)
    rows = matrix.shape[0]
    count = min(workers, rows)
    return [matrix[a:b] for a, b in pairwise(rows * k // count for k in range(count + 1))]


def _weights(given: Any, rows: int) -> Vector:
    if given is None or np.isscalar(given):
        given = np.full(rows, 1.0 if given is None else given)
    weights: Vector = check_array(
        given, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,) or (weights < 0).any():
        raise InputError(f"sample_weight must be {rows:,} numbers, none of them negative.")
    return weights
