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

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Vector
from rsnag_common.errors import ProtocolError

STEPS = {4: 0.35, 8: 0.02}
"""The step for each width, in root mean squares. About 1 % of normal values overflow either."""

_HEADER = struct.Struct("<h")
_QUARTER_OCTAVES = (1.0, 1.1875, 1.4375, 1.6875)
_EXPONENTS = range(-4 * 1000, 4 * 1000)


class Quantised:
    """A finite vector, rounded once. Any part of it can then be sent, and reads the same."""

    def __init__(self, values: Vector, bits: int, fraction: float | None = None) -> None:
        """`fraction` is the step in root mean squares, if not the usual one."""
        self._bits = bits
        self._exponent = _exponent(values, fraction or STEPS[bits])
        step = _step(self._exponent)
        self._levels = np.rint(values / step).astype(np.int64)
        self.values: Vector = self._levels.astype(np.float64) * step

    def encode(self, chosen: Indices | slice) -> bytes:
        levels = self._levels[chosen]
        folded, top = (levels << 1) ^ (levels >> 63), 2**self._bits - 1
        symbols = np.minimum(folded, top).astype(np.uint8)
        if self._bits == 4:
            symbols = np.append(symbols, np.zeros(len(symbols) % 2, np.uint8))
            symbols = symbols[::2] << 4 | symbols[1::2]
        excesses = (folded[folded >= top] - top).astype("<u4").view(np.uint8).reshape(-1, 4)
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
    symbols, excesses = octets[:size], octets[size:]
    if bits == 4:
        symbols = np.column_stack([symbols >> 4, symbols & 15]).ravel()[:count]
    folded = symbols.astype(np.int64)
    large = np.flatnonzero(folded == top)
    if len(folded) != count or len(excesses) != 4 * len(large) or exponent not in _EXPONENTS:
        raise ProtocolError(f"a quantised message that does not hold {count} values")
    folded[large] += excesses.reshape(4, -1).T.copy().view("<u4").ravel()
    with np.errstate(over="ignore"):
        return ((folded >> 1) ^ -(folded & 1)) * _step(exponent)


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
    largest = float(np.abs(values).max(initial=0.0))
    if not largest:
        return 0
    relative = values / largest  # whose squares can neither overflow nor all vanish
    spread = fraction * math.sqrt(relative @ relative / len(values))
    exponent = round(4 * (math.log2(largest) + math.log2(spread)))
    return min(max(exponent, _EXPONENTS[0]), _EXPONENTS[-1])


def _step(exponent: int) -> float:
    octaves, quarters = divmod(exponent, 4)
    return math.ldexp(_QUARTER_OCTAVES[quarters], octaves)
