"""What every sketch provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_DENSE_SKETCH_ENTRIES


class Sketch(ABC):
    """A random d × r matrix P, rebuilt from a seed.

    With the smoothness matrix 𝕃 and L = ‖𝕃‖, it must satisfy

        E[PPᵀ] = I,    E[(PPᵀ)²] ⪯ ω·I,    E[PPᵀ𝕃PPᵀ] ⪯ ℓL·I.
    """

    def __init__(self, dimension: int, rank: int, seed: int) -> None:
        self.dimension = dimension
        self.rank = rank

    @staticmethod
    @abstractmethod
    def moments(d: int, r: int, r_eff: float, delta: float) -> tuple[float, float]:
        """(ω, ℓ), given r_eff = tr 𝕃/L and delta = max diag 𝕃/L."""

    @staticmethod
    def work(d: int, r: int) -> float:
        """Roughly the operations that it takes to build and apply one P."""
        return d

    @classmethod
    def check(cls, d: int, r: int) -> None:
        """Raise InputError if P cannot be built at this size."""
        if r > d:
            raise InputError(
                f"--rank {r} is above the model's {d:,} parameters. Choose a rank from 1 to {d}."
            )

    @abstractmethod
    def project(self, vector: Vector) -> Vector:
        """Pᵀ·vector."""

    @abstractmethod
    def expand(self, values: Vector) -> Vector:
        """P·values."""

    def columns(self) -> Iterator[Vector]:
        """P's columns one at a time, in O(d) memory."""
        return (self.expand(np.eye(1, self.rank, j)[0]) for j in range(self.rank))


class DenseSketch(Sketch):
    """A sketch that is stored whole: `rows` is Pᵀ."""

    rows: Vector

    @staticmethod
    def work(d: int, r: int) -> float:
        return d * r * (r + 20)

    @classmethod
    def check(cls, d: int, r: int) -> None:
        super().check(d, r)
        if d * r > MAX_DENSE_SKETCH_ENTRIES:
            raise InputError(
                f"A dense {d:,} × {r:,} sketch takes {8 * d * r / 1e9:.1f} GB on every worker, "
                f"every round (the limit is {MAX_DENSE_SKETCH_ENTRIES:,} entries). "
                "Use --sketch sign, which has the same rate in O(d) memory, or a lower --rank."
            )

    def project(self, vector: Vector) -> Vector:
        return self.rows @ vector

    def expand(self, values: Vector) -> Vector:
        return np.asarray(values.dot(self.rows))
