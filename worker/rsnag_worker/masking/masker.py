"""Rounding a site's vectors as the coordinator asks, and hiding them under its masks."""

import math
import operator
import struct
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.coding import fixed_point
from rsnag_common.coding.fixed_point import PRIME, Layout, Levels, Rounding
from rsnag_common.coding.precision import SHORT
from rsnag_common.errors import ProtocolError
from rsnag_common.replies.statement import Summands
from rsnag_worker.masking.identity import public_bytes
from rsnag_worker.masking.pair_keys import PairKeys, digest


class Masker:
    """One epoch of keys. It ends when the worker is told to forget, or to make fresh keys.

    No mask covers two different values. A mask's key comes from the request's number and content,
    the numbers only rise within an epoch, and a request that is repeated gets the stored reply.
    """

    def __init__(self, identity: X25519PrivateKey | None, epoch: int) -> None:
        """A site that was given no lasting key has one for this epoch alone."""
        self.epoch = epoch
        self._identity = identity or X25519PrivateKey.generate()
        self._fresh: X25519PrivateKey | None = X25519PrivateKey.generate()
        self._keys: PairKeys | None = None
        self._number = 0
        self._sent: dict[bytes, m.Masked] = {}
        """The replies to the request of that number, by the digest of each attempt."""
        self.offer = m.Keys(epoch, public_bytes(self._identity), public_bytes(self._fresh))

    @property
    def is_agreed(self) -> bool:
        return self._keys is not None

    def agree(self, peers: Sequence[m.Peer], job: int) -> None:
        fresh, self._fresh = self._fresh, None
        if fresh is None:
            raise ProtocolError("a second list of peers for the same keys")
        self._keys = PairKeys(self._identity, fresh, peers, job)

    def mask(
        self, number: int, content: bytes, asked: m.SumRequest, summands: Summands
    ) -> m.Masked:
        """`content` is the request as every site must have been told it."""
        if number < self._number or len(asked.scales) != len(summands.vectors):
            raise ProtocolError("a sum that does not fit its request")
        if number > self._number:
            self._number, self._sent = number, {}
        scales = repr([[*map(int, vars(scale).values())] for scale in asked.scales]).encode()
        request = digest(str(number).encode(), content, scales)
        if summands.is_empty and not asked.with_empty:
            return m.Masked(self.epoch, asked.attempt, m.Payload(), is_empty=True)
        if request not in self._sent:
            self._sent[request] = self._hide(request, asked.scales, summands.vectors)
        return replace(self._sent[request], attempt=asked.attempt)

    def _hide(
        self, request: bytes, scales: Sequence[m.Scale], vectors: Sequence[Vector]
    ) -> m.Masked:
        keys, sizes = self._keys, tuple(map(len, vectors))
        assert keys is not None
        layout, runs, counters = Layout(scales, sizes, keys.sites), [], []
        for scale, values in zip(scales, vectors, strict=True):
            levels, is_infinite, is_inexact = _rounded(values, scale, keys)
            runs.append(levels)
            counters += [is_infinite, is_inexact]
        count = sum(map(len, runs))
        runs.append(np.array(counters, np.int64))
        message = layout.pack(runs)
        checksums = [form for levels in runs for form in fixed_point.checksum(levels)]
        for is_added, stream in keys.masks(request, layout.size + 8 * len(checksums)):
            mask = int.from_bytes(stream[: layout.size], "little")
            message = layout.add(message, mask) if is_added else layout.subtract(message, mask)
            words = struct.unpack_from(f"<{len(checksums)}Q", stream, layout.size)
            checksums = list(map(operator.add if is_added else operator.sub, checksums, words))
        packed = struct.pack(f"<{len(checksums)}I", *(form % PRIME for form in checksums))
        payload = m.Payload(message.to_bytes(layout.size, "little"), count)
        return m.Masked(self.epoch, 0, payload, sizes, packed)


def _rounded(values: Vector, scale: m.Scale, keys: PairKeys) -> tuple[Levels, bool, bool]:
    """The levels, whether any value is not finite, and whether any lost the digits asked for."""
    _check(scale)
    if scale.rounding == Rounding.SKIP or not len(values):
        return np.zeros(0, np.int64), False, False
    if scale.is_rotated:
        values = fixed_point.rotate(values)
    least, largest = _extremes(values)
    if is_infinite := not largest < math.inf:
        values = np.zeros(len(values))
    if scale.rounding == Rounding.BOUNDS:
        return fixed_point.bounds_of(values), is_infinite, False
    offsets = fixed_point.dither(len(values), keys.site, keys.sites)
    is_inexact = scale.digits and math.log2(least) < scale.exponent / 4 + scale.digits
    return fixed_point.levels_of(values, scale, offsets), is_infinite, bool(is_inexact)


def _extremes(values: Vector) -> tuple[float, float]:
    """The least size that is not zero, and the largest, which is not finite if any is not."""
    if len(values) <= SHORT:  # NumPy's fixed costs would be most of a small round
        sizes = [math.inf if math.isnan(value) else abs(value) for value in values.tolist()]
        return min(filter(None, sizes), default=math.inf), max(sizes)
    magnitudes = np.abs(values)
    least = magnitudes.min() or magnitudes.min(where=magnitudes > 0, initial=math.inf)
    return float(least), float(magnitudes.max())


def _check(scale: m.Scale) -> None:
    if scale.rounding in (Rounding.SKIP, Rounding.BOUNDS):
        return
    is_packable = 2 <= scale.bits <= fixed_point.NARROW or scale.bits % 8 == 0
    is_in_range = fixed_point.LEAST_EXPONENT <= scale.exponent / 4 < fixed_point.MOST_EXPONENT
    if not (is_packable and is_in_range and 0 < scale.bits <= fixed_point.WHOLE_RANGE):
        raise ProtocolError("a sum on an impossible scale")
