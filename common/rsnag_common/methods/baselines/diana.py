"""Rand-k DIANA (Mishchenko, Gorbunov, Takáč and Richtárik 2019), a baseline for the benchmarks.

Sites send k random entries of the difference from their shift h_i. The step uses that times d/k,
which is unbiased, and the shifts move at DIANA's largest rate, α = k/d.

All sites take the entries from the round's seed. So no index is sent and the downlink is k values
too, where independent choices would lower the variance but send up to k for each site.
"""

from functools import lru_cache

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.coding import floats
from rsnag_common.messages import Payload
from rsnag_common.methods.baselines.sparsified import Entries, Sparsifier, method

_subset = lru_cache(maxsize=2)(rng.subset)
"""A round's subset is wanted for each of its messages, and again for the next round's step."""


class RandK(Sparsifier):
    name = "diana"
    index_bytes = 0.0

    @property
    def boost(self) -> float:
        return self.dimension / self.count

    def pack(self, vector: Vector, seed: int) -> Payload:
        return floats.pack(vector[_subset(seed, self.dimension, self.count)], self.bits)

    def unpack(self, payload: Payload, seed: int) -> Entries:
        values = floats.unpack(payload, self.count, self.bits)
        return _subset(seed, self.dimension, self.count), values


DIANA = method(RandK)
