"""(l2/2)‖w‖²."""

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.penalties.base import Penalty

_CHUNK = 2**13


class RidgePenalty(Penalty):
    @property
    def curvature(self) -> float:
        return self.l2

    @property
    def convexity(self) -> float:
        return self.l2

    def value(self, x: Vector) -> float:
        covered = self.covered(x)
        return self.l2 / 2 * float(covered @ covered) if self.l2 else 0.0

    def gradient(self, x: Vector) -> Vector:
        return self.bound(x)

    def gradient_at(self, x: Vector, places: Indices) -> Vector:
        gradient = self.l2 * x[places]
        if len(places) and len(spared := self.unpenalised):
            nearest = np.minimum(places.searchsorted(spared), len(places) - 1)
            gradient[nearest[places[nearest] == spared]] = 0.0
        return gradient

    def expansion(self, x: Vector, directions: Vector) -> tuple[Vector, Vector]:
        covered = self.covered(directions)
        hessian = self.l2 * _inner_products(covered)
        return hessian[0], hessian


def _inner_products(rows: Vector) -> Vector:
    """rows @ rows.T. For a few long rows, BLAS's symmetric routine takes up to twice as long as
    its general one does on short runs, and leaving out the first row selects the latter."""
    if rows.shape[1] <= _CHUNK:
        return rows @ rows.T
    products = np.zeros((len(rows), len(rows)))
    for first in range(0, rows.shape[1], _CHUNK):
        run = rows[:, first : first + _CHUNK]
        products[1:] += run[1:] @ run.T
        products[0, 0] += run[0] @ run[0]
    return np.tril(products) + np.tril(products, -1).T
