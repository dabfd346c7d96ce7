"""The second-order model of f along a few directions: how it travels, and its minimum."""

import numpy as np

from rsnag_common import codecs, coding
from rsnag_common.arrays import Vector
from rsnag_common.messages import Payload

_DAMPING = 1e-10
"""Added to a Hessian of unit diagonal, as directions may be all but parallel."""


def pack_model(slopes: Vector, hessian: Vector) -> Payload:
    """Slopes go whole, because the sites' cancel at the optimum. The Hessian goes as a Cholesky
    factor, which in 32 bits keeps as many digits of the small eigenvalues as 64 would of itself.
    """
    if not np.isfinite(hessian).all() or not np.isfinite(slopes).all():
        raise codecs.Overflow
    lengths, unit = _normalise(hessian)
    factor = np.linalg.cholesky(unit) * lengths[:, None]
    payload = codecs.pack(factor[np.tril_indices(len(slopes))], 32)
    payload.numbers = tuple(slopes.tolist())
    return payload


def unpack_model(payload: Payload, size: int) -> tuple[Vector, Vector]:
    factor = np.zeros((size, size))
    factor[np.tril_indices(size)] = codecs.unpack(payload, size * (size + 1) // 2, 32)
    return coding.numbers(payload, size), factor @ factor.T


def minimiser(slopes: Vector, hessian: Vector) -> Vector:
    """How far to go along each direction; nowhere along one that has no curvature."""
    lengths, unit = _normalise(hessian)
    inverse = _inverse(lengths)
    return np.asarray(-inverse * np.linalg.solve(unit, inverse * slopes))


def _normalise(hessian: Vector) -> tuple[Vector, Vector]:
    lengths = np.sqrt(np.diag(hessian))
    inverse = _inverse(lengths)
    unit = hessian * inverse * inverse[:, None]
    np.fill_diagonal(unit, 1 + _DAMPING)
    return lengths, unit


def _inverse(lengths: Vector) -> Vector:
    return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-150)
