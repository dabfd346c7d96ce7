"""Top-k with error feedback, a baseline for the benchmarks.

This is EF21 (Richtárik, Sokolov and Fatkhullin 2021) in both directions: what was not sent stays in
the difference, and goes once it is among the k largest. Unlike the older form of error feedback, it
converges with a fixed step when the sites' data differ.

The values are followed by the gaps between their indices, entropy-coded one byte plane at a time.
"""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import floats, quantiser
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload
from rsnag_common.methods.baselines.sparsified import Entries, Sparsifier, method


class TopK(Sparsifier):
    name = "topk"
    index_bytes = 1.0
    boost = 1.0

    def pack(self, vector: Vector, seed: int) -> Payload:
        indices = np.sort(np.argpartition(-np.abs(vector), self.count - 1)[: self.count])
        if not np.isfinite(vector).all():
            raise floats.Overflow
        gaps = (np.diff(indices, prepend=-1) - 1).astype("<u4").view(np.uint8).reshape(-1, 4)
        coded = quantiser.deflate(gaps[:, 0].tobytes(), gaps[:, 1:].T.tobytes())
        return Payload(floats.pack(vector[indices], self.bits).values + coded, self.count)

    def unpack(self, payload: Payload, seed: int) -> Entries:
        split = self.count * self.bits // 8
        values = floats.unpack(
            Payload(payload.values[:split], payload.count), self.count, self.bits
        )
        planes = quantiser.inflate(payload.values[split:], 4 * self.count)
        if len(planes) != 4 * self.count:
            raise ProtocolError(f"a message without {self.count} indices")
        gaps = planes.reshape(4, -1).T.copy().view("<u4").ravel()
        indices = np.cumsum(gaps.astype(np.intp) + 1) - 1
        if indices[-1] >= self.dimension:
            raise ProtocolError("an index beyond the model's parameters")
        return indices, values


TOPK = method(TopK)
