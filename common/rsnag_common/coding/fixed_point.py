"""Vectors as integers modulo 2^bits, the form in which they are masked and summed.

A site keeps only the low bits of each rounded value. The coordinator needs no more if the sum lies
within 2^(bits−1) steps of its guess, however large the sites' own values are. This is modulo
quantisation, as in Davies et al., *New Bounds for Distributed Mean Estimation and Variance
Reduction* (ICLR 2021). A checksum of the whole integers shows whether the sum did lie there.
"""

import functools
import math
import operator
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import SHORT
from rsnag_common.coding.quantiser import QUARTER_OCTAVES
from rsnag_common.messages import Scale

Levels = NDArray[Any]
"""Whole numbers of steps: int64, or Python's own integers where those would overflow."""

NARROW = 62
"""The most bits that are packed without gaps. Wider values take whole bytes."""
LEAST_EXPONENT, MOST_EXPONENT = -1074, 1024
"""Every float is a multiple of the first power of two, and below the second."""
WHOLE_RANGE = 2112
"""The bits that hold any sum of floats exactly."""
PRIME = 2**31 - 1
CHECKS = 2
"""The linear forms in a checksum. A wrong sum passes both about once in 10¹⁸ tries."""


class Rounding(IntEnum):
    """What a `Scale` asks of a site."""

    SKIP = 0
    BOUNDS = 1
    """No values: only the sizes of the largest, and of the smallest that is not zero."""
    NEAREST = 2
    UP = 3


def step_of(scale: Scale) -> float:
    return math.ldexp(QUARTER_OCTAVES[scale.exponent % 4], scale.exponent // 4)


def levels_of(values: Vector, scale: Scale, offsets: Vector | float = 0.0) -> Levels:
    """Finite values as whole numbers of steps, once `offsets` (in steps) have been added."""
    octaves, quarters = divmod(scale.exponent, 4)
    values = values / QUARTER_OCTAVES[quarters] if quarters else values
    with np.errstate(over="ignore"):
        steps = np.ldexp(values, -octaves)
    if scale.rounding == Rounding.UP:
        steps = np.maximum(np.ceil(steps), values > 0)
    else:
        steps = np.rint(steps + offsets)
    largest = max(map(abs, steps.tolist())) if len(steps) <= SHORT else np.abs(steps).max()
    if largest < 2.0**NARROW and scale.bits <= NARROW:
        return np.asarray(steps, np.int64)
    if largest < math.inf:
        return np.array(list(map(int, steps.tolist())), object)
    ratios = map(float.as_integer_ratio, values.tolist())
    return np.array([(top << -octaves) // bottom for top, bottom in ratios], object)


def values_of(levels: Levels, scale: Scale) -> Vector:
    """Undo `levels_of`. A sum beyond the range of floats is infinite."""
    if levels.dtype != object:
        return np.asarray(levels * step_of(scale), np.float64)
    octaves, quarters = divmod(scale.exponent, 4)
    spare = [max(level.bit_length() - 1000, 0) for level in levels]
    heads = np.array([float(level >> cut) for level, cut in zip(levels, spare, strict=True)])
    with np.errstate(over="ignore"):
        values = np.ldexp(heads, np.array(spare, np.int64) + octaves)
    return np.asarray(values * QUARTER_OCTAVES[quarters])


def dither(size: int, site: int, sites: int) -> Vector:
    """Offsets that sum to zero over the sites. Without them, many values that are each below half
    a step would all round to zero, though their sum is several steps."""
    return _dither(_room_for(size), site, sites)[:size]


@functools.lru_cache(maxsize=64)
def rotated_size(size: int) -> int:
    from scipy.fft import next_fast_len

    return int(next_fast_len(size, real=True)) if size else 0


def rotate(values: Vector) -> Vector:
    """Random signs and a cosine transform, after which the entries look normally distributed."""
    from scipy.fft import dct

    signed = values * _signs(_room_for(len(values)))[: len(values)]
    return np.asarray(dct(signed, n=rotated_size(len(values)), norm="ortho"))


def unrotate(values: Vector, size: int) -> Vector:
    from scipy.fft import idct

    return np.asarray(idct(values, norm="ortho")[:size] * _signs(_room_for(size))[:size])


def bounds_of(values: Vector) -> Levels:
    """Two powers of two, whose sums over the sites bound every value from above and below."""
    exponents = np.frexp(values[values != 0])[1]
    if not len(exponents):
        return np.zeros(2, object)
    largest, least = int(exponents.max()), int(exponents.min())
    return np.array([1 << (largest - LEAST_EXPONENT), 1 << (MOST_EXPONENT - least)], object)


def exponents_of(bounds: Levels) -> tuple[int, int]:
    """No site has a value between zero and 2^low, and no entry of the sum is above 2^high."""
    if not bounds[0]:
        return 0, 0
    low = MOST_EXPONENT - int(bounds[1]).bit_length()
    return low, LEAST_EXPONENT + int(bounds[0] - 1).bit_length()


def checksum(levels: Levels) -> list[int]:
    """Seeded linear forms of the whole integers, modulo a prime, which add up over the sites."""
    factors = _factors(_room_for(len(levels)))[:, : len(levels)]
    if len(levels) <= SHORT:  # NumPy's fixed costs would be most of a small round
        whole = levels.tolist()
        return [sum(map(operator.mul, row, whole)) % PRIME for row in factors.tolist()]
    residues = np.asarray(_modulo_prime(levels), np.int64)
    return list((_modulo_prime(factors * residues).sum(axis=1) % PRIME).tolist())


def pack(levels: Levels, bits: int) -> bytes:
    """The low bits of each level, least significant first."""
    whole = (1 << bits) - 1
    if bits > NARROW:
        return b"".join([(each & whole).to_bytes(bits // 8, "little") for each in levels.tolist()])
    if len(levels) <= SHORT:
        joined = sum((each & whole) << (bits * k) for k, each in enumerate(levels.tolist()))
        return int(joined).to_bytes(-(-len(levels) * bits // 8), "little")
    width = _storage(bits)
    low = np.asarray(levels & whole, np.int64).astype(f"<u{width}")
    digits = np.unpackbits(low.view(np.uint8), bitorder="little").reshape(-1, 8 * width)
    return np.packbits(digits[:, :bits], bitorder="little").tobytes()


def unpack(data: bytes, count: int, bits: int) -> Levels:
    """Undo `pack`, to levels from 0 to 2^bits − 1."""
    if bits > NARROW:
        size = bits // 8
        pieces = (data[at : at + size] for at in range(0, count * size, size))
        return np.array([int.from_bytes(piece, "little") for piece in pieces], object)
    width = _storage(bits)
    stream = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits, bitorder="little")
    digits = np.zeros((count, 8 * width), np.uint8)
    digits[:, :bits] = stream.reshape(count, bits)
    return np.packbits(digits, bitorder="little").view(f"<u{width}").astype(np.int64)


def nearest(residues: Levels, guess: Levels, bits: int) -> Levels:
    """The levels with these low bits that lie closest to the guess."""
    half = 1 << (bits - 1)
    return np.asarray(guess + ((residues - guess + half) & (2 * half - 1)) - half)


class Layout:
    """The runs of integers in a masked message: each part's, and then two counters for each part.

    A message is handled as one long integer. With the top bit of every field set aside, a single
    addition adds all the fields at once, and no carry crosses from one into the next.
    """

    def __init__(self, scales: Sequence[Scale], sizes: Sequence[int], sites: int) -> None:
        self.runs = [_run(scale, size) for scale, size in zip(scales, sizes, strict=True)]
        """Each one's count of integers, and their bits."""
        self.runs.append((2 * len(scales), sites.bit_length()))
        self._lengths = [-(-count * bits // 8) for count, bits in self.runs]
        self.size = sum(self._lengths)
        """In bytes."""

    def pack(self, runs: Sequence[Levels]) -> int:
        pairs = zip(runs, self.runs, strict=True)
        packed = [pack(levels, bits) for levels, (count, bits) in pairs if count]
        return int.from_bytes(b"".join(packed), "little")

    def unpack(self, message: int) -> list[Levels]:
        data, found = message.to_bytes(self.size, "little"), []
        for (count, bits), length in zip(self.runs, self._lengths, strict=True):
            found.append(unpack(data[:length], count, bits) if count else np.zeros(0, np.int64))
            data = data[length:]
        return found

    def add(self, one: int, other: int) -> int:
        low, top = self._bit_masks
        return ((one & low) + (other & low)) ^ ((one ^ other) & top)

    def subtract(self, one: int, other: int) -> int:
        low, top = self._bit_masks
        return ((one | top) - (other & low)) ^ ((one ^ other ^ top) & top)

    @functools.cached_property
    def _bit_masks(self) -> tuple[int, int]:
        """All bits but the fields' top ones, and then those, with the bits that pad each run."""
        patterns = [
            _low_bits(8, bits) * (count // 8) + _low_bits(count % 8, bits)
            for count, bits in self.runs
            if count
        ]
        low = int.from_bytes(b"".join(patterns), "little")
        return low, low ^ ((1 << 8 * self.size) - 1)


def _run(scale: Scale, size: int) -> tuple[int, int]:
    match scale.rounding:
        case Rounding.SKIP:
            return 0, 0
        case Rounding.BOUNDS:
            return 2 if size else 0, WHOLE_RANGE
    return rotated_size(size) if scale.is_rotated else size, scale.bits


@functools.lru_cache(maxsize=1024)
def _low_bits(count: int, bits: int) -> bytes:
    pattern = sum((2 ** (bits - 1) - 1) << (bits * k) for k in range(count))
    return int(pattern).to_bytes(-(-count * bits // 8), "little")


def _room_for(size: int) -> int:
    """The length of a cached table whose start serves this many values."""
    return max(SHORT, 1 << (size - 1).bit_length())


@functools.lru_cache(maxsize=16)
def _dither(size: int, site: int, sites: int) -> Vector:
    return ((np.arange(size) + site) % sites + 0.5) / sites - 0.5


@functools.lru_cache(maxsize=4)
def _signs(size: int) -> Vector:
    return rng.signs(0, size)


@functools.lru_cache(maxsize=8)
def _factors(size: int) -> NDArray[np.int64]:
    words = np.array([rng.words(0xC4EC + k, size) for k in range(CHECKS)])
    return np.asarray(words % np.uint64(PRIME - 1), np.int64) + 1


def _modulo_prime(levels: Levels) -> Levels:
    return np.asarray(levels - levels // PRIME * PRIME)  # NumPy's % is several times slower


def _storage(bits: int) -> int:
    """The bytes of the smallest integer type that holds this many bits."""
    return 1 << ((bits - 1) // 8).bit_length()
