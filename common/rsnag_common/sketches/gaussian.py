"""Independent N(0, 1/r) entries."""

import math

from rsnag_common import rng
from rsnag_common.sketches.base import DenseSketch


class Gaussian(DenseSketch):
    def __init__(self, dimension: int, rank: int, seed: int) -> None:
        super().__init__(dimension, rank, seed)
        self.rows = rng.normals(seed, rank * dimension).reshape(rank, dimension) / math.sqrt(rank)

    @staticmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        return (d + r + 1) / r, (r + 1 + r_eff) / r
