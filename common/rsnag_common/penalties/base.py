"""What every penalty provides. The coordinator adds it to the mean of the sites' losses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Indices, Vector


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A convex function of each covered coordinate, summed."""

    dimension: int
    unpenalised: Indices
    """The coordinates that it does not cover, ascending."""
    l2: float
    l1: float = 0.0
    """If above zero, the penalty is not smooth, and the derivatives here leave out its L1 part."""

    @property
    @abstractmethod
    def curvature(self) -> float:
        """A bound from above on the second derivative in a covered coordinate."""

    @property
    @abstractmethod
    def convexity(self) -> float:
        """A bound on it from below."""

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    def gradient_at(self, x: Vector, places: Indices) -> Vector:
        """These entries (ascending) of the gradient."""
        return self.gradient(x)[places]

    def curvatures(self, x: Vector) -> Vector:
        """The second derivative in each coordinate, or the bound on it."""
        return self.bound(np.ones(self.dimension))

    def expansion(self, x: Vector, directions: Vector) -> tuple[Vector, Vector]:
        """The gradient and Hessian at x along some directions (rows), of which x is the first."""
        return directions @ self.gradient(x), (directions * self.curvatures(x)) @ directions.T

    def bound(self, vector: Vector) -> Vector:
        """The penalty's part of the smoothness matrix, times a vector."""
        product = self.curvature * vector
        if len(self.unpenalised):
            product[self.unpenalised] = 0.0
        return product

    def covered(self, points: Vector) -> Vector:
        """The covered entries of a point, or of several (rows)."""
        count = self.dimension - len(self.unpenalised)
        if not len(self.unpenalised) or self.unpenalised[0] == count:
            return points[..., :count]
        return np.delete(points, self.unpenalised, axis=-1)
