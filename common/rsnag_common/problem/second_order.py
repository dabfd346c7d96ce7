"""The second-order model of f at a point, kept as a triangular factor.

A site's model is ½‖R·step + z‖² up to a constant, so its Hessian is RᵀR and its gradient Rᵀz. The
sites' factors are stacked and never multiplied out, which would square the condition number: two
timestamps that differ in their ninth digit would then be one column.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.coding import floats
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Diagonal, Payload, ProbeResult
from rsnag_common.penalties.base import Penalty
from rsnag_common.penalties.elastic_net import ElasticNetPenalty

MAX_DIFFERENCED = 200
"""The most parameters for which a user's own objective has its Hessian taken, column by column."""

TRUSTED_CHANGE = 0.5
"""If no row's curvature changes by more along the Newton step, the decrement bounds the gap."""
NO_HARM = 1e-3
"""A step that moves no margin further against its label raises no row's loss."""
_ROUND_OFF = 1e-13
"""A column that others explain to within this share of its norm adds nothing to them."""


@dataclass(frozen=True)
class Factor:
    rows: Vector
    """[R z]: upper triangular, with no more rows than R has columns."""
    noise: Vector
    """For each column of R, the size of the rounding that was already in the data."""

    def pack(self) -> Payload:
        upper = np.triu(np.ones(self.rows.shape, bool))
        payload = floats.pack(np.append(self.rows[upper], self.noise), 64)
        payload.numbers = (float(len(self.rows)),)
        return payload

    @classmethod
    def unpack(cls, payload: Payload, size: int | None = None) -> "Factor":
        """`size` is the number of coordinates. Without it, the payload is taken on trust."""
        if size is None:
            height = int(payload.numbers[0])
            size = (payload.count + height * (height - 3) // 2) // (height + 1)
        if len(payload.numbers) != 1 or payload.numbers[0] not in range(size + 1):
            raise ProtocolError(f"a factor that does not fit {size} parameters")
        upper = np.triu(np.ones((int(payload.numbers[0]), size + 1), bool))
        values = floats.unpack(payload, int(upper.sum()) + size, 64)
        rows = np.zeros(upper.shape)
        rows[upper] = values[:-size]
        return cls(rows, values[-size:])


class SecondOrder(ABC):
    """What an oracle knows of its curvature at a lifted point."""

    @abstractmethod
    def factor(self, point: Vector, coordinates: Indices) -> Factor | None:
        """The model in these coordinates, or None if it cannot be had."""

    @abstractmethod
    def diagonal_model(self, point: Vector) -> Diagonal: ...

    def probe(self, point: Vector, step: Vector) -> ProbeResult:
        """How far this step leaves the region in which the model holds."""
        return ProbeResult(0.0, 0.0)


def triangular(rows: Vector) -> Vector:
    """The factor [R z] of any rows [A b]."""
    return np.asarray(np.linalg.qr(rows, mode="r"))[: rows.shape[1] - 1]


class PooledModel:
    """The sites' models and the penalty's, summed, and the Newton step that minimises the sum."""

    def __init__(
        self,
        factors: Sequence[Factor],
        shares: Sequence[float],
        penalty: Penalty,
        x: Vector,
        coordinates: Indices,
    ) -> None:
        """An L1 part of the penalty is taken as it is while x keeps its signs."""
        from scipy.linalg import qr_multiply, solve_triangular

        roots = np.sqrt(penalty.curvatures(x)[coordinates])
        covered = np.flatnonzero(roots)
        pull = penalty.gradient(x)[coordinates][covered] / roots[covered]
        rows = np.column_stack([np.diag(roots)[covered], pull])
        for share, factor in zip(shares, factors, strict=True):
            rows = triangular(np.vstack([rows, np.sqrt(share) * factor.rows]))
        rows = rows if len(rows) else np.zeros((1, len(roots) + 1))
        noise = np.sqrt(np.dot(shares, [factor.noise**2 for factor in factors]))
        resolution = _ROUND_OFF * np.linalg.norm(rows[:, :-1], axis=0) + noise
        self.rows = rows[:, :-1]
        """R of the sum."""
        self._units = np.where(resolution > 0, resolution, 1.0)
        target, upper, order = qr_multiply(self.rows / self._units, rows[:, -1], pivoting=True)
        rank = int((np.abs(np.diag(upper)) > 1).sum())
        self._upper, self._unpivot = upper[:rank], np.argsort(order)
        if isinstance(penalty, ElasticNetPenalty) and rank:
            tilt = (penalty.orthant_gradient(0 * x, np.sign(x))[coordinates] / self._units)[
                order[:rank]
            ]
            target[:rank] += solve_triangular(upper[:rank, :rank], tilt, trans="T")
        self.has_full_rank = rank == len(roots)
        self.decrement = float(target[:rank] @ target[:rank])
        """gᵀH⁻¹g: twice what the step would gain if f were its model."""
        self.step: Vector = -self._least_solution(target[:rank])[self._unpivot] / self._units

    def explained(self, x: Vector) -> float:
        """½xᵀHx."""
        return float(np.square(self.rows @ x).sum()) / 2

    def null_space(self) -> Vector:
        """Orthonormal columns, in units of each coordinate's resolution, that change nothing."""
        basis = np.linalg.qr(self._upper.T, mode="complete").Q[:, len(self._upper) :]
        return np.asarray(basis[self._unpivot])

    def _least_solution(self, target: Vector) -> Vector:
        from scipy.linalg import solve_triangular

        rank, size = self._upper.shape
        if not rank:
            return np.zeros(size)
        if rank == size:
            return np.asarray(solve_triangular(self._upper, target))
        basis, upper = np.linalg.qr(self._upper.T)
        return np.asarray(basis @ solve_triangular(upper, target, trans="T"))
