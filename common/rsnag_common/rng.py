"""Random numbers that come out the same on every machine and NumPy release.

Integers come from SplitMix64, which is plain 64-bit arithmetic and costs nothing to seed. Normals
and permutations come from `RandomState` over PCG64DXSM, the two streams that NumPy has frozen.
`Generator` makes no such promise, so nothing that both ends must agree on may use it.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Vector

_MASK = 2**64 - 1
_GAMMA = 0x9E3779B97F4A7C15
_OCTET_SIGNS = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)).reshape(256, 8)
_Word = TypeVar("_Word", int, NDArray[np.uint64])


def scramble(z: _Word) -> _Word:
    """SplitMix64's output function, a bijection on 64-bit words."""
    if isinstance(z, int):
        mixed = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
        mixed = ((mixed ^ (mixed >> 27)) * 0x94D049BB133111EB) & _MASK
        return mixed ^ (mixed >> 31)
    result: NDArray[np.uint64] = np.right_shift(z, 30)
    result ^= z
    result *= 0xBF58476D1CE4E5B9
    result ^= result >> 27
    result *= 0x94D049BB133111EB
    result ^= result >> 31
    return result


def word(seed: int, position: int) -> int:
    """The word at `position` (from 1) of the seed's stream."""
    return scramble((seed + position * _GAMMA) & _MASK)


def words(seed: int, count: int) -> NDArray[np.uint64]:
    """The first `count` words of the seed's stream."""
    return scramble(np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_GAMMA) + np.uint64(seed))


def next_seed(seed: int) -> int:
    """The seed of the round after this one. Knowing it lets a worker prepare sketches in bulk."""
    return word(seed, 0x5EED << 32)


def signs(seed: int, count: int, skip: int = 0) -> Vector:
    """Independent fair ±1, after the first `skip`, which is a multiple of 64."""
    stream = words((seed + skip // 64 * _GAMMA) & _MASK, -(-count // 64))
    return _OCTET_SIGNS.take(stream.astype("<u8").view(np.uint8), axis=0).ravel()[:count]


def normals(seed: int, count: int) -> Vector:
    """Independent standard normals, equal everywhere up to round-off."""
    return _frozen(seed).standard_normal(count)


def permutation(seed: int, count: int) -> Indices:
    """A uniformly random order of range(count)."""
    return _frozen(seed).permutation(count)


def member(seed: int, size: int) -> int:
    """A uniformly chosen member of range(size)."""
    return word(seed, 1) % size


def subset(seed: int, size: int, count: int) -> Indices:
    """`count` distinct members of range(size), uniformly chosen, ascending; O(count log count)."""
    if count == 1:
        return np.array([member(seed, size)])
    if 4 * count > size:
        return np.sort(permutation(seed, size)[:count])
    draws = count
    while True:
        draws += draws // 4 + 4
        stream = (words(seed, draws) % np.uint64(size)).astype(np.intp)
        distinct, first_seen = np.unique(stream, return_index=True)
        if len(distinct) >= count:
            return np.sort(stream[np.sort(first_seen)[:count]])


def probe() -> tuple[float, ...]:
    """A sample of every stream, which the two ends compare before they trust a shared seed."""
    ramp = np.arange(1.0, 65.0)
    samples = signs(1, 64), normals(2, 64), permutation(3, 64), subset(4, 1000, 64)
    return tuple(float(ramp @ sample) for sample in samples)


def _frozen(seed: int) -> np.random.RandomState:
    return np.random.RandomState(np.random.PCG64DXSM(seed))
