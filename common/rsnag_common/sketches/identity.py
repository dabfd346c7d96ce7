"""P = I, which turns a sketched method into its full-gradient parent."""

from rsnag_common.arrays import Vector
from rsnag_common.sketches.base import Sketch


class Identity(Sketch):
    @staticmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        return 1.0, 1.0

    def project(self, vector: Vector) -> Vector:
        return vector

    def expand(self, values: Vector) -> Vector:
        return values
