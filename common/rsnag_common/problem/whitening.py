"""The pooled second-order model under masks, where only sums can be had.

Triangular factors do not add up. Hessians do, but they square the condition number, and so lose
half the digits. If that matters, the sites are asked again in the coordinates of the last pooled
factor, in which their sum is nearly the identity and loses nothing. This is the shifted Cholesky QR
of Fukaya et al. (SIAM J. Sci. Comput. 2020), with one sum over the sites for each pass.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import SHORT, Digits, Precision, Total
from rsnag_common.problem.second_order import Factor, triangular

_ROUND_OFF = 1e-15
"""Of the summed Hessian, once it has a unit diagonal."""
_ACCURACY = 1e-8
"""What is asked of its eigenvalues, as a share of each."""
_SHIFT = 1e-7
"""As a share of a column's norm: the size that a basis gives to what the last sum did not show."""
_NEGLIGIBLE = 1e-14
"""Likewise: a direction of this size counts as none."""


@dataclass(frozen=True)
class SummedFactor(Factor):
    doubtful: Vector
    """Steps (rows) whose curvature the sum has not shown well. Each would have a curvature of
    about `_ROUND_OFF` from round-off alone."""

    def is_resolved(self, penalty_curvatures: Vector) -> bool:
        """Whether each such step is either settled by the penalty, or surely has no curvature."""
        floors = (_NEGLIGIBLE * self._norms) ** 2 + self.noise**2 + _ACCURACY * penalty_curvatures
        return bool(np.all(self.doubtful**2 @ floors >= _ROUND_OFF))

    def basis(self) -> Vector:
        """The coordinates for the next sum: a triangle, row by row."""
        shifts = np.diag(np.where(self._norms > 0, _SHIFT * self._norms, 1.0))
        upper = np.asarray(np.linalg.qr(np.vstack([self.rows[:, :-1], shifts]), mode="r"))
        return np.asarray(upper[np.triu_indices(len(upper))])

    @property
    def _norms(self) -> Vector:
        return np.asarray(np.linalg.norm(self.rows[:, :-1], axis=0))


def summands(factor: Factor | None, basis: Vector | None, share: float) -> list[Vector]:
    """A site's part of the Hessian's upper triangle, of the gradient, and of the squared noise."""
    from scipy.linalg import solve_triangular

    if factor is None:
        return [np.zeros(0)] * 3
    rows, pulls = factor.rows[:, :-1], factor.rows[:, -1]
    if basis is not None and len(rows):
        rows = solve_triangular(_upper(basis), rows.T, trans="T", check_finite=False).T
    hessian = rows.T @ rows
    roots = np.sqrt(hessian.diagonal())
    hessian[np.abs(hessian) < _ROUND_OFF / 100 * roots * roots[:, None]] = 0.0  # they cost bits
    parts = hessian[np.triu_indices(len(hessian))], pulls @ rows, factor.noise**2
    return [share * part for part in parts]


def precisions(basis: Vector | None, size: int = SHORT) -> list[Precision]:
    """For a model of this many coordinates, if that is known."""
    name = "plain" if basis is None else "whitened"
    return [
        Digits(f"{name} Hessian", is_short=size * (size + 1) <= 2 * SHORT),
        Digits(f"{name} gradient", is_short=size < SHORT),
        Digits("noise", 8, is_short=size < SHORT),
    ]


def factor_of(totals: Sequence[Total], basis: Vector | None) -> SummedFactor | None:
    """From the sums of `summands`. None if some site has no model, or one that is not finite."""
    from scipy.linalg import solve_triangular

    triangle, gradient, noise = (total.values for total in totals)
    if not (len(triangle) and np.isfinite(triangle).all() and np.isfinite(gradient).all()):
        return None
    hessian = _upper(triangle)
    used = np.flatnonzero(hessian.diagonal() > 0)
    roots = np.sqrt(hessian.diagonal()[used])
    unit = hessian[np.ix_(used, used)] / roots / roots[:, None]
    eigenvalues, vectors = np.linalg.eigh(unit, UPLO="U")
    kept = eigenvalues > _ROUND_OFF * eigenvalues.max(initial=0.0)
    sizes = np.sqrt(eigenvalues[kept])
    rows = np.zeros((len(sizes), len(hessian)))
    rows[:, used] = (sizes * vectors[:, kept]).T * roots
    pulls = (gradient[used] / roots) @ vectors[:, kept] / sizes
    is_doubtful = _ACCURACY * eigenvalues < _ROUND_OFF
    doubtful = np.zeros((int(is_doubtful.sum()), len(hessian)))
    doubtful[:, used] = vectors[:, is_doubtful].T / roots
    if basis is not None:
        upper = _upper(basis)
        rows, doubtful = rows @ upper, solve_triangular(upper, doubtful.T).T
    rows = np.column_stack([rows, pulls])
    return SummedFactor(triangular(rows) if len(rows) else rows, np.sqrt(np.abs(noise)), doubtful)


def better_basis(factors: Sequence[Factor], penalty_curvatures: Vector) -> Vector | None:
    """The coordinates to ask again in, if these factors come from a sum that lost too much."""
    factor = factors[0]
    if not isinstance(factor, SummedFactor) or factor.is_resolved(penalty_curvatures):
        return None
    return factor.basis()


def _upper(triangle: Vector) -> Vector:
    size = math.isqrt(2 * len(triangle))
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = triangle
    return upper
