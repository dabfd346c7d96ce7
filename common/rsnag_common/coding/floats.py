"""Vectors to bytes and back."""

import math

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload

_FLOATS: dict[int, np.dtype[np.floating]] = {64: np.dtype("<f8"), 32: np.dtype("<f4")}


class Overflow(ArithmeticError):
    """A value to be sent is not finite in its wire form."""


def pack(values: Vector, bits: int) -> Payload:
    """The values as little-endian floats of this width."""
    wire = values.astype(_FLOATS[bits], copy=False)
    if not _finite(wire):
        raise Overflow
    return Payload(wire.tobytes(), len(values))


def unpack(payload: Payload, count: int, bits: int) -> Vector:
    """The `count` values that the payload must hold."""
    if payload.count != count or len(payload.values) * 8 != count * bits:
        raise ProtocolError(
            f"a message of the wrong size ({len(payload.values)} bytes, "
            f"where {count} values of {bits} bits were due)"
        )
    wire = np.frombuffer(payload.values, _FLOATS[bits])
    if not _finite(wire):
        raise ProtocolError("a message with non-finite values")
    return wire.astype(np.float64, copy=False)


def _finite(values: Vector) -> bool:
    if len(values) <= 16:  # NumPy's fixed cost would be most of a small round
        return all(map(math.isfinite, values.tolist()))
    return bool(np.isfinite(values).all())
