"""f(x) = ½xᵀHx, for the paper's experiments and for tests with a known answer."""

from typing import Any

from rsnag_common.arrays import Vector
from rsnag_worker.objectives.custom import Smoothness


class Quadratic:
    """`hessian` is anything square that multiplies with `@`: dense, sparse or an operator."""

    def __init__(self, hessian: Any, smoothness: Smoothness | None = None) -> None:
        self.dimension = int(hessian.shape[0])
        self.smoothness = smoothness
        self._hessian = hessian

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        gradient = self._hessian @ x
        return float(x @ gradient) / 2, gradient
