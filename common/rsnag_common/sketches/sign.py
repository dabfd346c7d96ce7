"""Coordinates dealt at random into r near-equal buckets, each with a random ±1.

It has Haar's rate at O(d) cost for any r. With q the chance that two given coordinates share a
bucket, E[PPᵀ𝕃PPᵀ] = (1 + q)𝕃 + q·tr 𝕃·I − 2q·diag 𝕃.
"""

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.sketches.base import Sketch


class Sign(Sketch):
    def __init__(self, dimension: int, rank: int, seed: int) -> None:
        super().__init__(dimension, rank, seed)
        self._buckets = rng.permutation(seed, dimension) % rank
        self._signs = rng.signs(seed, dimension)

    @staticmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        size, larger = divmod(d, r)
        pairs = larger * (size + 1) * size + (r - larger) * size * (size - 1)
        q = pairs / max(d * (d - 1), 1)
        omega = 1 + q * (d - 1)
        return omega, min(omega, 1 + q + q * r_eff)

    def project(self, vector: Vector) -> Vector:
        return np.asarray(np.bincount(self._buckets, self._signs * vector, self.rank), np.float64)

    def expand(self, values: Vector) -> Vector:
        return self._signs * values[self._buckets]
