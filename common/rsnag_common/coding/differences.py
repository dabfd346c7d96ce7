"""Payloads at any width, and the difference coding that makes the narrow widths converge.

A site's gradient does not vanish at the optimum, so neither would the error of rounding it. The
change since it was last sent does vanish, and whatever rounding drops is part of the next change.
"""

import math

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.coding import floats, quantiser
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload

_UNIT_GAIN = 64


class Rounded:
    """A vector as it will arrive. Sites that are sent different parts agree where they overlap."""

    def __init__(self, values: Vector, bits: int, step: float | None = None) -> None:
        self._bits = bits
        self._quantised = None
        if bits not in quantiser.STEPS:
            self.values = floats.unpack(floats.pack(values, bits), len(values), bits)
        elif np.isfinite(values).all():
            self._quantised = quantiser.Quantised(values, bits, step)
            self.values = self._quantised.values
        else:
            raise floats.Overflow

    def pack(self, chosen: Indices | slice = slice(None)) -> Payload:
        if self._quantised is None:
            return floats.pack(self.values[chosen], self._bits)
        count = len(self.values[chosen] if isinstance(chosen, slice) else chosen)
        return Payload(self._quantised.encode(chosen), count)


def unpack(payload: Payload, count: int, bits: int) -> Vector:
    """The `count` values that the payload must hold."""
    if bits not in quantiser.STEPS:
        return floats.unpack(payload, count, bits)
    values = quantiser.decode(payload.values, count, bits)
    if payload.count != count or not np.isfinite(values).all():
        raise ProtocolError(f"a quantised message that does not hold {count} finite values")
    return values


def numbers(payload: Payload, count: int) -> Vector:
    """The `count` unrounded numbers that the payload must hold."""
    if len(payload.numbers) != count or not all(map(math.isfinite, payload.numbers)):
        raise ProtocolError(f"a message without the {count} finite numbers that were due")
    return np.array(payload.numbers, dtype=np.float64)


def pack_change(
    values: Vector, last: Vector, bits: int, step: float | None = None
) -> tuple[Payload, Vector]:
    """The payload for values − gain·last, and the values as the other end will read them.

    Early gradients shrink so fast that the last one is a poor guess unless it is scaled. The
    least-squares gain travels with the payload, in steps that make it exactly one near the optimum.
    """
    with np.errstate(all="ignore"):
        fit = float(values @ last / (last @ last))
    gain = round(_UNIT_GAIN * min(fit, 1.9)) if fit > 0 else 0
    guess = gain / _UNIT_GAIN * last
    change = Rounded(values - guess, bits, step)
    payload = change.pack()
    payload.gain = gain
    guess += change.values
    return payload, guess


def unpack_change(payload: Payload, last: Vector, bits: int) -> Vector:
    if not 0 <= payload.gain < 2 * _UNIT_GAIN:
        raise ProtocolError("a difference with an impossible gain")
    values = payload.gain / _UNIT_GAIN * last
    values += unpack(payload, len(last), bits)
    return values


def expected_bits(bits: int, step: float | None = None) -> float:
    """What a value costs on average, entropy coding included."""
    if bits not in quantiser.STEPS:
        return bits
    return bits - 0.7 + 0.85 * math.log2(quantiser.STEPS[bits] / (step or quantiser.STEPS[bits]))
