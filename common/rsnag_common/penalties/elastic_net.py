"""l1·‖w‖₁ + (l2/2)‖w‖². With l2 = 0 it is the lasso's.

A `gradient` given to a method here is that of the loss alone.
"""

from functools import cached_property

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.penalties.ridge import RidgePenalty


class ElasticNetPenalty(RidgePenalty):
    def value(self, x: Vector) -> float:
        return super().value(x) + self.l1 * float(np.abs(self.covered(x)).sum())

    def restricted(self, indices: Indices) -> "ElasticNetPenalty":
        """The penalty on these coordinates (ascending) alone."""
        unpenalised = np.flatnonzero(np.isin(indices, self.unpenalised))
        return ElasticNetPenalty(len(indices), unpenalised, self.l2, self.l1)

    @cached_property
    def is_covered(self) -> np.typing.NDArray[np.bool_]:
        covered = np.ones(self.dimension, bool)
        covered[self.unpenalised] = False
        return covered

    def change(self, x: Vector, moved: Vector) -> float:
        """value(moved) − value(x), with the digits that this difference would lose."""
        terms = self.l1 * (np.abs(moved) - np.abs(x)) + self.l2 / 2 * (moved - x) * (moved + x)
        return float(terms @ self.is_covered)

    def orthant_gradient(self, x: Vector, signs: Vector) -> Vector:
        """The gradient at x of the quadratic that the penalty is where coordinates have `signs`."""
        return np.asarray((self.l1 * signs + self.l2 * x) * self.is_covered)

    def prox(self, x: Vector, steps: Vector) -> Vector:
        """The z that minimises Σ (z − x)²/(2·step) + penalty(z)."""
        return np.where(self.is_covered, _shrunk(x, self.l1 * steps) / (1 + self.l2 * steps), x)

    def least_subgradient(self, x: Vector, gradient: Vector) -> Vector:
        """Of loss plus penalty. Its size is the distance of −gradient to the subdifferential."""
        at_kink = (x == 0) & self.is_covered
        smooth = gradient + self.orthant_gradient(x, np.sign(x))
        return np.where(at_kink, _shrunk(gradient, self.l1), smooth)

    def feasible_scale(self, gradient: Vector, error: Vector | float) -> float:
        """The largest factor up to one that brings each covered |gradient| + error within l1."""
        largest = float(self.covered(np.abs(gradient) + error).max(initial=0.0))
        return self.l1 / largest if largest > self.l1 else 1.0

    def duality_gap(
        self, x: Vector, gradient: Vector, error: Vector | float, scale: float
    ) -> float:
        """The most that penalty(x) + penalty*(−u) + u·x can be, over the covered coordinates, if u
        is `scale` times a vector within `error` of `gradient`.

        Without an L2 part, `scale` must be at most `feasible_scale`.
        """
        ends = scale * np.array([gradient - error, gradient + error])
        terms = x * (self.l1 * np.sign(x) + self.l2 / 2 * x + ends)
        if self.l2:
            terms += _shrunk(ends, self.l1) ** 2 / (2 * self.l2)
        return float(self.covered(np.maximum(terms.max(axis=0), 0.0)).sum())


def _shrunk(values: Vector, by: Vector | float) -> Vector:
    return np.asarray(values - np.minimum(np.maximum(values, -by), by))
