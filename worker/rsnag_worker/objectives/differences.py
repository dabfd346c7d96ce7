"""The curvature of a user's own objective, from its gradients, whatever its variables' units."""

from collections.abc import Callable

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.problem.second_order import Factor, triangular

Product = Callable[[Vector], Vector]
"""The Hessian times a vector, which is also the step of any difference that is taken."""

_STEP = 1e-4
"""Of a variable's natural unit: the move in it alone that would about double the value."""
_TRIES = 8
_LONG_STEP = 1e-2
_UNRESOLVED = 1e-8
_LEAST_EIGENVALUE = 1e-10
_RESOLUTION = 2e-12
"""Of a column of the factor, as a share of its norm: a little below the least that is measured."""
_SWEEPS = 10
_PROBES = 3


def factor(product: Product, x: Vector, value: float, gradient: Vector) -> Factor:
    """The model at x, with any negative eigenvalues made positive.

    Its smallest eigenvalues drown in the round-off of its largest. If there are such, it is
    measured again along its eigenvectors, with a longer step along each flatter one.
    """
    scale = _scale(value)
    hessian = np.array([_column(product, x, j, scale) for j in range(len(x))])
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths[lengths == 0] = 1.0
    basis = np.diag(1 / lengths)
    eigenvalues, vectors = _spectrum(hessian / lengths / lengths[:, None])
    if eigenvalues.min() < _UNRESOLVED:
        roots = np.sqrt(np.maximum(eigenvalues, _UNRESOLVED**1.5))
        sizes = np.maximum(_LONG_STEP * np.sqrt(scale), 1e-7 * np.abs(lengths * x).max() * roots)
        steps = x[:, None] + basis @ vectors * (sizes / roots) - x[:, None]  # as x can hold them
        basis = steps / sizes
        images = np.column_stack([product(step) for step in steps.T]) / sizes
        eigenvalues, vectors = _spectrum(basis.T @ images)
    if not np.isfinite(eigenvalues).all():
        return Factor(np.full((len(x), len(x) + 1), np.nan), lengths)
    roots, pull = (
        np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE)),
        vectors.T @ (gradient @ basis),
    )
    is_flat = (eigenvalues < 10 * _UNRESOLVED) & (np.abs(pull) < _UNRESOLVED * np.sqrt(scale))
    inverse = np.linalg.inv(lengths[:, None] * basis) * lengths
    rows = np.column_stack([roots[:, None] * vectors.T @ inverse, pull / roots])
    return Factor(triangular(rows * ~is_flat[:, None]), _RESOLUTION * lengths)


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


def _spectrum(matrix: Vector) -> tuple[Vector, Vector]:
    """The sizes of the eigenvalues of its symmetric part, and the eigenvectors."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.eye(len(matrix))
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.abs(eigenvalues), vectors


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
