"""(l2/2)‖w‖²."""

from rsnag_common.arrays import Vector
from rsnag_common.penalties.base import Penalty


class Ridge(Penalty):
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

    def expansion(self, x: Vector, directions: Vector) -> tuple[Vector, Vector]:
        covered = self.covered(directions)
        hessian = self.l2 * (covered @ covered.T)
        return hessian[0], hessian
