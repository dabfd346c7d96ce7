"""√(d/r) times r distinct unit vectors."""

import math

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.sketches.base import Sketch


class Coordinate(Sketch):
    def __init__(self, dimension: int, rank: int, seed: int) -> None:
        super().__init__(dimension, rank, seed)
        self.indices = rng.subset(seed, dimension, rank)
        self.scale = math.sqrt(dimension / rank)

    @staticmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        if r == d:
            return 1.0, 1.0
        return d / r, d / r * (r - 1 + (d - r) * delta) / (d - 1)

    def project(self, vector: Vector) -> Vector:
        return self.scale * vector[self.indices]

    def expand(self, values: Vector) -> Vector:
        vector = np.zeros(self.dimension)
        vector[self.indices] = self.scale * values
        return vector
