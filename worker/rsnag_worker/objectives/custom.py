"""A user's own objective: the protocol that it follows, and the oracle that wraps it."""

import contextlib
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.errors import InputError
from rsnag_common.messages import Curvature, Diagonal
from rsnag_common.problem import audit
from rsnag_common.problem.lanczos import operator_norm
from rsnag_common.problem.oracle import FullPassView, Oracle, View
from rsnag_common.problem.second_order import Factor, SecondOrder
from rsnag_common.sketches.base import Sketch
from rsnag_common.sketches.identity import Identity
from rsnag_worker.objectives import differences

_SAFETY = 1.5
_TRACE_PROBES = 8
_MAX_DIRECTIONAL = 32
"""The most variables for which a Hessian is worth taking by directional derivatives alone."""


class Objective(Protocol):
    """One site's function of a flat float64 vector. The run minimises their weighted mean.

    These optional members are used when present and not None:

    - `rows`: the site's weight in the mean (1).
    - `total_weight`: that weight, where it is not the number of rows.
    - `start()`: the first iterate; the first site's is used (zero).
    - `smoothness`: a `Smoothness`. Otherwise it is estimated at the first iterate.
    - `value(x)`: the value alone, where that is cheaper.
    - `hessian_vector(x, v)`: for that estimate, in place of differences of gradients.
      It may raise NotImplementedError to ask for those after all.
    - `directional_derivatives(x, directions)`: one derivative for each vector of an iterable.
      The paper's sketched methods then never ask for a whole gradient.
    - `fingerprint`: bytes that identify the site's data, by which a replacement is recognised.
    - `finish(x)`: `minimize` hands it the result, in the caller's process.
    """

    @property
    def dimension(self) -> int: ...

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...


@dataclass(frozen=True)
class Smoothness:
    """Known constants of a matrix 𝕃 that bounds the Hessian. Give what you know.

    `L` bounds its norm, `trace` its trace and `max_diagonal` its largest diagonal entry.
    `mu` is the objective's strong convexity.
    """

    L: float
    trace: float | None = None
    max_diagonal: float | None = None
    mu: float = 0.0

    def __post_init__(self) -> None:
        bounds = [bound for bound in (self.L, self.trace, self.max_diagonal) if bound is not None]
        if not (all(0 < bound < np.inf for bound in bounds) and 0 <= self.mu <= self.L):
            raise InputError(f"{self} is impossible: bounds are positive, and 0 <= mu <= L.")


class CustomOracle(Oracle, SecondOrder):
    def __init__(self, objective: Objective) -> None:
        self.dimension = objective.dimension
        self._objective = objective
        self._directional = getattr(objective, "directional_derivatives", None)
        self._last: tuple[Vector, float] | None = None

    def loss(self, point: Vector) -> float:
        if self._last is not None and self._last[0] is point:
            return self._last[1]
        if value := getattr(self._objective, "value", None):
            return _number(value(point.copy()))
        return self._evaluate(point)[0]

    def gradient(self, point: Vector) -> Vector:
        value, gradient = self._evaluate(point)
        self._last = point, value
        return self.checked(gradient, "a gradient")

    def view(self, kind: type[Sketch], rank: int, seed: int) -> View:
        if self._directional is None or rank == self.dimension:
            return super().view(kind, rank, seed)
        return _ForwardView(self, kind(self.dimension, rank, seed))

    def summarise(self, point: Vector, intercepts: int, seed: int) -> Vector:
        if self._directional is None:
            return super().summarise(point, intercepts, seed)
        return audit.norm_sketch(lambda sketch: self.along(point, sketch), self.dimension, seed)

    def along(self, point: Vector, sketch: Sketch) -> Vector:
        assert self._directional is not None
        derivatives = np.asarray(self._directional(point.copy(), sketch.columns()), np.float64)
        if derivatives.shape != (sketch.rank,):
            raise InputError(
                f"directional_derivatives returned the shape {derivatives.shape} for {sketch.rank} "
                "directions. Return one number for each."
            )
        return derivatives

    def checked(self, vector: Any, what: str) -> Vector:
        array = np.array(vector, np.float64)
        if array.shape != (self.dimension,):
            raise InputError(
                f"the objective returned {what} of shape {array.shape}, but its dimension is "
                f"{self.dimension}. Return a flat vector of that length."
            )
        return array

    def curvature(self, start: Vector) -> Curvature:
        known = getattr(self._objective, "smoothness", None) or self._estimate(start)
        if not isinstance(known, Smoothness):
            raise InputError(f"`smoothness` must be an rsnag.Smoothness(L=...), not {known!r}.")
        d, norm = self.dimension, float(known.L)
        trace = min(known.trace or np.inf, d * norm)
        largest = min(known.max_diagonal or np.inf, norm)
        return Curvature(norm, float(trace), float(largest), float(known.mu), held=d, nonzeros=0)

    def factor(self, point: Vector, coordinates: Indices) -> Factor | None:
        if self._directional is not None and self.dimension > _MAX_DIRECTIONAL:
            return None
        gradient = self._whole_gradient(point)
        return differences.factor(partial(self._product, point), point, self.loss(point), gradient)

    def diagonal_model(self, point: Vector) -> Diagonal:
        if self._directional is not None:
            return Diagonal()
        curvatures = differences.diagonal(partial(self._product, point), point, self.loss(point))
        return Diagonal(self.gradient(point), curvatures)

    def _whole_gradient(self, point: Vector) -> Vector:
        if self._directional is None:
            return self.gradient(point)
        return self.along(point, Identity(self.dimension, self.dimension, 0))

    def _product(self, x: Vector, v: Vector) -> Vector:
        if (exact := self._exact_product(x, v)) is not None:
            return exact
        return (self._whole_gradient(x + v) - self._whole_gradient(x - v)) / 2

    def _exact_product(self, x: Vector, v: Vector) -> Vector | None:
        if exact := getattr(self._objective, "hessian_vector", None):
            with contextlib.suppress(NotImplementedError):
                return self.checked(exact(x.copy(), v.copy()), "a Hessian-vector product")
        return None

    def _evaluate(self, point: Vector) -> tuple[float, Any]:
        pair: Any = self._objective.value_and_gradient(point.copy())
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(
                "value_and_gradient must return the pair (value, gradient), not "
                f"{type(pair).__name__}."
            )
        return _number(pair[0]), pair[1]

    def _estimate(self, x: Vector) -> Smoothness:
        """Lanczos and Hutchinson on the Hessian at x. Elsewhere it may be steeper: see _SAFETY."""
        reach = 1e-3 * max(1.0, float(np.linalg.norm(x)))

        def multiply(v: Vector) -> Vector:
            if (exact := self._exact_product(x, v)) is not None:
                return exact
            h = reach / float(np.linalg.norm(v))
            return (self.gradient(x + h * v) - self.gradient(x - h * v)) / (2 * h)

        norm = operator_norm(multiply, self.dimension, tolerance=1e-2, max_products=30)
        probes = (rng.signs(k, self.dimension) for k in range(_TRACE_PROBES))
        trace = float(np.mean([abs(probe @ multiply(probe)) for probe in probes]))
        if not np.isfinite(norm + trace):
            raise InputError(
                "the objective's gradient is not finite near the first iterate. "
                "Check its data for NaN, or start elsewhere."
            )
        norm = norm or 1.0
        return Smoothness(_SAFETY * norm, _SAFETY * max(trace, norm))


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"the objective's value must be one number, not {type(value).__name__}. "
            "Return the value first and the gradient second."
        ) from None


class _ForwardView(FullPassView):
    """Pᵀ∇f as r directional derivatives, the paper's oracle."""

    _oracle: CustomOracle

    def project(self, point: Vector) -> Vector:
        return self._oracle.along(point, self._sketch)
