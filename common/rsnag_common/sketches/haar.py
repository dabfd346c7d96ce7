"""√(d/r) times r columns of a uniformly random orthogonal matrix."""

import math

import numpy as np

from rsnag_common import rng
from rsnag_common.sketches.base import DenseSketch


class Haar(DenseSketch):
    def __init__(self, dimension: int, rank: int, seed: int) -> None:
        super().__init__(dimension, rank, seed)
        draws = rng.normals(seed, rank * dimension)
        if rank == 1:
            self.rows = (draws * math.sqrt(dimension / (draws @ draws)))[None, :]
            return
        q, r = np.linalg.qr(draws.reshape(rank, dimension).T)
        # LAPACK builds differ in the signs that they pick; a positive diagonal makes Q unique.
        self.rows = (q * np.copysign(math.sqrt(dimension / rank), np.diag(r))).T

    @staticmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        beta = d * (d - r) / ((d + 2) * max(d - 1, 1))
        return d / r, d / r * (1 - beta + beta * r_eff / d)
