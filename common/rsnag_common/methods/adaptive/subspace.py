"""The second-order model of f along a few directions: how it travels, and its minimum."""

import functools

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import differences, floats
from rsnag_common.coding.precision import Digits
from rsnag_common.coding.support import Mask
from rsnag_common.messages import Payload

_DAMPING = 1e-10
"""Added to a Hessian of unit diagonal, as directions may be all but parallel."""


PRECISIONS = Digits("derivatives", 44), Digits("subspace Hessian", 40)
"""Under masks, where the Hessian itself is summed. Its round-off stays well below the damping."""


def summands(derivatives: Vector, hessian: Vector) -> tuple[Vector, Vector]:
    return derivatives, hessian[_lower(len(derivatives))]


def symmetric(lower: Vector, size: int) -> Vector:
    """The Hessian whose `summands` these are."""
    hessian = np.zeros((size, size))
    hessian[_lower(size)] = hessian.T[_lower(size)] = lower
    return hessian


def pack_model(derivatives: Vector, hessian: Vector) -> Payload:
    """Derivatives go whole, because the sites' cancel at the optimum. The Hessian goes as a
    Cholesky factor, which in 32 bits keeps as many digits of the small eigenvalues as 64 would of
    the Hessian itself.
    """
    if not np.isfinite(hessian).all() or not np.isfinite(derivatives).all():
        raise floats.Overflow
    lengths, unit = _normalise(hessian)
    factor = np.linalg.cholesky(unit) * lengths[:, None]
    payload = floats.pack(factor[_lower(len(derivatives))], 32)
    payload.numbers = tuple(derivatives.tolist())
    return payload


def unpack_model(payload: Payload, size: int) -> tuple[Vector, Vector]:
    factor = np.zeros((size, size))
    factor[_lower(size)] = floats.unpack(payload, size * (size + 1) // 2, 32)
    return differences.numbers(payload, size), factor @ factor.T


def minimiser(derivatives: Vector, hessian: Vector) -> Vector:
    """How far to go along each direction; nowhere along one that has no curvature."""
    lengths, unit = _normalise(hessian)
    inverse = _inverse(lengths)
    return np.asarray(-inverse * np.linalg.solve(unit, inverse * derivatives))


def _normalise(hessian: Vector) -> tuple[Vector, Vector]:
    lengths = np.sqrt(hessian.diagonal())
    inverse = _inverse(lengths)
    unit = hessian * inverse * inverse[:, None]
    unit.flat[:: len(unit) + 1] = 1 + _DAMPING
    return lengths, unit


def _inverse(lengths: Vector) -> Vector:
    return np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 1e-150)


@functools.cache
def _lower(size: int) -> Mask:
    return np.tri(size, dtype=bool)
