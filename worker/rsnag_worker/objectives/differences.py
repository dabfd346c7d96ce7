"""The curvature of a user's own objective, from its gradients, whatever its variables' units."""

from collections.abc import Callable

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.problem.second_order import triangular

Product = Callable[[Vector], Vector]
"""The Hessian times a vector, which is also the step of any difference that is taken."""

_STEP = 1e-4
"""Of a variable's natural unit: the move in it alone that would about double the value."""
_TRIES = 8
_LEAST_EIGENVALUE = 1e-14
_SWEEPS = 10
_PROBES = 3


def factor(product: Product, x: Vector, value: float, gradient: Vector) -> Vector:
    """[R z] for the Hessian at x, with any negative eigenvalues made positive."""
    hessian = np.array([_column(product, x, j, _scale(value)) for j in range(len(x))])
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths[lengths == 0] = 1.0
    scaled = (hessian + hessian.T) / 2 / lengths / lengths[:, None]
    if not np.isfinite(scaled).all():
        return np.full((len(x), len(x) + 1), np.nan)
    eigenvalues, vectors = np.linalg.eigh(scaled)
    roots = np.sqrt(np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE))
    pull = vectors.T @ (gradient / lengths) / roots
    return triangular(np.column_stack([roots[:, None] * vectors.T * lengths, pull]))


def diagonal(product: Product, x: Vector, value: float) -> Vector:
    """An estimate from above, by scaling until the Hessian's rows have equal norms.

    Random probes of the Hessian as it stands would show nothing but its largest column.
    """
    size, units = _STEP * np.sqrt(_scale(value) / len(x)), np.ones(len(x))
    for sweep in range(_SWEEPS):
        probes = (units * rng.signs(sweep * _PROBES + k, len(x)) for k in range(_PROBES))
        norms = units * np.sqrt(np.mean([product(size * v) ** 2 for v in probes], axis=0)) / size
        units = units / np.sqrt(np.where(np.isfinite(norms), np.where(norms > 0, norms, 1), 1e8))
    return np.asarray(units**-2)


def _column(product: Product, x: Vector, j: int, scale: float) -> Vector:
    least = 1e-7 * abs(x[j])
    step = _STEP * (abs(x[j]) or 1.0)
    for _ in range(_TRIES):
        column = product(step * np.eye(1, len(x), j)[0]) / step
        if not np.isfinite(column).all():
            better = step * 1e-4
        else:
            better = _STEP * np.sqrt(scale / abs(column[j])) if column[j] else step * 1e4
        better = max(better, least)
        if step / 10 <= better <= 10 * step:
            break
        step = better
    return column


def _scale(value: float) -> float:
    return max(abs(value), 1e-12)
