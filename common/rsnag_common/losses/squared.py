"""(margin − target)²/2."""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.losses.base import Loss, Target


class Squared(Loss):
    target = Target.NUMBER
    curvature_bound = 1.0
    is_residual = True
    is_quadratic = True
    is_likelihood = True
    has_dispersion = True

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return (margins - targets) ** 2 / 2

    def derivatives(self, margins: Vector, targets: Vector) -> Vector:
        return margins - targets

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return np.ones_like(margins)

    def conjugates(self, derivatives: Vector, targets: Vector) -> Vector:
        return derivatives * (targets + derivatives / 2)
