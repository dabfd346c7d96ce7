"""How a method sees a site's objective.

Methods work on *lifted* points: x followed by whatever linear images of x the objective caches,
such as a linear model's margins Ax. Lifting is linear, so an update rule that combines points
keeps the cache right without knowing of it. On the coordinator a point is plain x.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Vector
from rsnag_common.losses.base import Loss
from rsnag_common.problem import audit
from rsnag_common.sketches.base import Sketch


class View(Protocol):
    """The objective seen through one matrix P."""

    def project(self, point: Vector) -> Vector:
        """Pᵀ∇f_i at a lifted point."""

    def lift(self, values: Vector) -> Vector:
        """P·values as a lifted point."""


class Features(Protocol):
    """Some columns of a linear model's matrix. Their coordinates are each one's outputs in turn."""

    def project(self, residuals: Vector) -> Vector:
        """The gradient in these coordinates."""

    def images(self, vectors: Vector, onto: Vector | None = None) -> Vector:
        """What several changes of these coordinates (rows) do to the margins (rows).

        They are added to `onto`, which is used up.
        """


class Expansion(Protocol):
    """A linear model's f_i to second order, in the margins at one point."""

    loss: float
    residuals: Vector
    mean_curvature: float
    """The loss's mean second derivative in a margin, as a fraction of the bound in 𝕃_i."""

    def expansion(self, images: Vector) -> tuple[Vector, Vector]:
        """The gradient and Hessian along these changes of the margins (rows)."""


class Oracle(ABC):
    """One site's f_i, without the penalty. The defaults cache nothing."""

    dimension: int

    @abstractmethod
    def loss(self, point: Vector) -> float: ...

    @abstractmethod
    def gradient(self, point: Vector) -> Vector: ...

    def lift(self, x: Vector) -> Vector:
        return x.copy()

    def view(self, kind: type[Sketch], rank: int, seed: int) -> View:
        """The view through the sketch that the seed gives."""
        return FullPassView(self, kind(self.dimension, rank, seed))

    def summarise(self, point: Vector, intercepts: int, seed: int) -> Vector:
        """The gradient's summary for an audit."""
        return audit.summarise(self.gradient(point), intercepts, seed)

    def held(self) -> NDArray[np.bool_]:
        """Which coordinates f_i depends on."""
        return np.ones(self.dimension, dtype=bool)

    def score(self, point: Vector) -> float | None:
        """The accuracy, or for a regression the mean squared error, where there is one."""
        return None

    def intercept_curvature(self, point: Vector) -> Vector:
        """∂²f_i/∂x_j² for each unpenalised coordinate."""
        return np.zeros(0)


class LinearOracle(Oracle):
    """The oracle of a linear model, whose smoothness matrix 𝕃_i is known and fixed.

    For a loss with no bound on its curvature, 𝕃_i is the Hessian of the model that predicts the
    pooled mean for every row.
    """

    function: Loss
    targets: Vector
    weights: Vector
    """Of the rows. They sum to one, or are all zero."""
    offsets: Vector | None
    """A fixed part of each row's margin, such as the log of its exposure."""

    @abstractmethod
    def image(self, values: Vector, features: Indices) -> Vector:
        """Ax, from x's coordinates in these features (ascending), which include all held."""

    @abstractmethod
    def margins(self, point: Vector) -> Vector:
        """The rows' margins at a lifted point, offsets included."""

    @abstractmethod
    def residuals(self, point: Vector) -> Vector:
        """The gradient of f_i in the margins."""

    @abstractmethod
    def columns(self, indices: Indices, scale: float = 1.0) -> View:
        """The view through `scale` times these unit vectors (ascending), with no full pass."""

    @abstractmethod
    def diagonal(self) -> Vector:
        """diag 𝕃_i."""

    @abstractmethod
    def multiply(self, vector: Vector) -> Vector:
        """𝕃_i·vector."""

    @abstractmethod
    def transposed(self, derivatives: Vector) -> Vector:
        """The gradient that these derivatives in the margins would give."""

    @abstractmethod
    def curvatures(self, point: Vector, indices: Indices) -> Vector:
        """These entries of the Hessian's diagonal."""

    @abstractmethod
    def features(self, indices: Indices, lasting: bool = False) -> Features:
        """These columns. `lasting` says that they will serve many products, and repay a copy."""

    @abstractmethod
    def evaluate(self, image: Vector) -> Expansion:
        """At the point x whose image this is."""


class FullPassView:
    """The view that works for any oracle and sketch: a whole gradient, then a projection."""

    def __init__(self, oracle: Oracle, sketch: Sketch) -> None:
        self._oracle = oracle
        self._sketch = sketch

    def project(self, point: Vector) -> Vector:
        return self._sketch.project(self._oracle.gradient(point))

    def lift(self, values: Vector) -> Vector:
        return self._oracle.lift(self._sketch.expand(values))
