"""Vectors as small integers times one shared step.

The step is a fixed fraction of the vector's root mean square, so the error is relative and the
many negligible entries of a heavy-tailed vector become zeros. The wire form is

    header    int16: twice the step's exponent in quarter octaves, plus one if the rest is deflated
    symbols   one of `bits` bits for each entry: 0, −1, 1, −2, ... counted from zero
    excesses  for each entry too large for a symbol, a uint32, stored one byte plane after another

Decoding uses only exactly rounded operations, so every machine sees the same values.
"""

import math
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Vector
from rsnag_common.errors import ProtocolError

STEPS = {4: 0.35, 8: 0.02}
"""The step for each width, in root mean squares. About 1 % of normal values overflow either."""
QUARTER_OCTAVES = (1.0, 1.1875, 1.4375, 1.6875)
"""About 2^(k/4), in numbers that every machine holds exactly."""

_HEADER = struct.Struct("<h")
_EXPONENTS = range(-4 * 1000, 4 * 1000)


class Quantised:
    """A finite vector, rounded once. Any part of it can then be sent, and reads the same."""

    def __init__(self, values: Vector, bits: int, fraction: float | None = None) -> None:
        """`fraction` is the step in root mean squares, if not the usual one."""
        self._bits = bits
        self._exponent = _exponent(values, fraction or STEPS[bits])
        step = _step(self._exponent)
        levels = np.rint(values / step).astype(np.int32)  # at most √len/fraction in size
        self.values: Vector = np.multiply(levels, step, dtype=np.float64)
        self._folded = (levels << 1) ^ (levels >> 31)

    def encode(self, chosen: Indices | slice) -> bytes:
        folded, top = self._folded[chosen], 2**self._bits - 1
        large = (folded >= top).nonzero()[0]
        symbols = np.zeros(len(folded) + len(folded) % (8 // self._bits), np.uint8)
        symbols[: len(folded)] = folded
        symbols[large] = top
        if self._bits == 4:
            pairs = symbols.view("<u2")
            symbols = (pairs << 4 | pairs >> 8).astype(np.uint8)
        excesses = (folded[large] - top).astype("<u4").view(np.uint8).reshape(-1, 4)
        parts = [symbols.tobytes(), excesses[:, 0].tobytes(), excesses[:, 1:].T.tobytes()]
        plain, deflated = b"".join(parts), deflate(*parts)
        shorter = len(deflated) < len(plain)
        return _HEADER.pack(2 * self._exponent + shorter) + (deflated if shorter else plain)


def decode(data: bytes, count: int, bits: int) -> Vector:
    """The `count` values that `Quantised.encode` wrote."""
    size, top = -(-count * bits // 8), 2**bits - 1
    if len(data) < _HEADER.size:
        raise ProtocolError("a quantised message without a header")
    exponent, deflated = divmod(_HEADER.unpack_from(data)[0], 2)
    body = data[_HEADER.size :]
    octets = inflate(body, size + 4 * count) if deflated else np.frombuffer(body, np.uint8)
    levels, excesses = _LEVELS[bits].take(octets[:size], axis=0).ravel()[:count], octets[size:]
    large = (levels == unfold(top)).nonzero()[0]
    if len(levels) != count or len(excesses) != 4 * len(large) or exponent not in _EXPONENTS:
        raise ProtocolError(f"a quantised message that does not hold {count} values")
    if len(large):
        excess = excesses.reshape(4, -1).T.copy().view("<u4").ravel()
        levels[large] = unfold(top + excess.astype(np.int64))
    with np.errstate(over="ignore"):
        levels *= _step(exponent)
    return levels


def unfold(symbols: Any) -> Any:
    """0, 1, 2, 3, … back to 0, −1, 1, −2, …"""
    return (symbols >> 1) ^ -(symbols & 1)


_OCTETS = np.arange(256)
_LEVELS: dict[int, Vector] = {
    4: unfold(np.column_stack([_OCTETS >> 4, _OCTETS & 15])).astype(np.float64),
    8: unfold(_OCTETS).astype(np.float64),
}
"""What each byte of symbols stands for."""


def deflate(*parts: bytes) -> bytes:
    """Entropy-code the parts, each with its own table. Runs are the only repeats worth seeking."""
    coder = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_RLE)
    coded = [coder.compress(part) + coder.flush(zlib.Z_BLOCK) for part in parts[:-1] if part]
    return b"".join(coded) + coder.compress(parts[-1]) + coder.flush()


def inflate(data: bytes, limit: int) -> NDArray[np.uint8]:
    """Undo `deflate`, refusing to produce more than `limit` bytes."""
    decoder = zlib.decompressobj(wbits=-15)
    try:
        plain = decoder.decompress(data, limit + 1)
    except zlib.error as error:
        raise ProtocolError(f"a damaged compressed message ({error})") from error
    if len(plain) > limit or not decoder.eof or decoder.unused_data:
        raise ProtocolError("a compressed message of the wrong size")
    return np.frombuffer(plain, np.uint8)


def _exponent(values: Vector, fraction: float) -> int:
    with np.errstate(over="ignore"):
        unit, squares = 1.0, float(values @ values)
    if not 1e-200 < squares < 1e200:
        if not (unit := float(np.abs(values).max(initial=0.0))):
            return 0
        relative = values / unit  # whose squares can neither overflow nor all vanish
        squares = float(relative @ relative)
    spread = fraction * math.sqrt(squares / len(values))
    exponent = round(4 * (math.log2(unit) + math.log2(spread)))
    return min(max(exponent, _EXPONENTS[0]), _EXPONENTS[-1])


def _step(exponent: int) -> float:
    octaves, quarters = divmod(exponent, 4)
    return math.ldexp(QUARTER_OCTAVES[quarters], octaves)
