"""One masked request: asking until every vector of the reply is summed as precisely as needed."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.coding import fixed_point
from rsnag_common.coding.fixed_point import CHECKS, PRIME, Layout, Levels, Rounding
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.errors import InputError, ProtocolError, RunError
from rsnag_common.limits import MAX_PARAMETERS, MIN_MASKED_SITES
from rsnag_proto import wire
from rsnag_server.masking.gauges import Gauge, Sizes, gauge_for

_SKIP = m.Scale(Rounding.SKIP)
_NOTHING = Total(np.zeros(0))
_MOST_ATTEMPTS = 20


class TooFewSites(InputError):
    """So few sites have rows for a request that its sum would give one of them away."""


class Summation:
    """Call `request` and `take` in turn until it `is_over`."""

    def __init__(
        self, kind: type, precisions: Sequence[Precision], sizes: Sizes, sites: int
    ) -> None:
        self.attempts = 0
        self.visible: list[Any] = [None] * sites
        """Each site's reply, of this kind, with only the fields that are not masked."""
        self._kind = kind
        self._sites = self._contributors = sites
        self._gauges = [gauge_for(precision, sizes, sites) for precision in precisions]
        self._totals: list[Total | None] = [None] * len(precisions)
        self._with_empty = False

    @property
    def is_over(self) -> bool:
        is_summed = self.attempts > 0 and all(total is not None for total in self._totals)
        return is_summed or self._contributors < MIN_MASKED_SITES

    def totals(self) -> list[Total]:
        if self._contributors < MIN_MASKED_SITES:
            raise TooFewSites(
                f"Only {self._contributors} of the sites would add rows to a sum, and "
                f"--secure-aggregation needs {MIN_MASKED_SITES}, or a site's own numbers could be "
                "worked out. Use a wider --where or fewer folds, check the weights, or go without "
                "masks."
            )
        return [total for total in self._totals if total is not None]

    def request(self, frame: bytes) -> m.SumRequest:
        """The serialised request, with the scales of this attempt."""
        return m.SumRequest(frame, self._scales(), self.attempts, self._with_empty)

    def check(self, site: int, reply: m.Masked) -> m.Masked:
        """Refuse a reply that does not fit the request."""
        self.visible[site] = wire.decode_up(reply.visible)[1] if reply.visible else None
        if self._kind is not m.Answer and not isinstance(self.visible[site], self._kind):
            raise ProtocolError(f"a masked reply where {self._kind.__name__} was due")
        if reply.is_empty and not self._with_empty:
            return reply
        scales = self._scales()
        if len(reply.sizes) != len(scales) or max(reply.sizes, default=0) > 2 * MAX_PARAMETERS:
            raise ProtocolError(f"a masked reply without the {len(scales)} vectors that were due")
        size = Layout(scales, reply.sizes, self._sites).size
        if len(reply.payload.values) != size or len(reply.checksums) != 4 * CHECKS * (
            len(scales) + 1
        ):
            raise ProtocolError("a masked reply of the wrong size")
        return reply

    def take(self, replies: Sequence[m.Masked]) -> None:
        scales = self._scales()
        self.attempts += 1
        if self.attempts > _MOST_ATTEMPTS:
            raise _unsummable()
        if any(reply.is_empty for reply in replies) and not self._with_empty:
            # A site with no rows holds back its masks at first, so that nothing can be decoded.
            self._contributors = sum(not reply.is_empty for reply in replies)
            self._with_empty = True
            return
        sizes = np.array([reply.sizes for reply in replies]).reshape(len(replies), -1)
        is_uneven = (sizes != sizes[0]).any(axis=0) & [scale != _SKIP for scale in scales]
        if is_uneven.any():  # as without masks, what some site cannot give is not known
            for part in np.flatnonzero(is_uneven).tolist():
                self._totals[part] = _NOTHING
            return
        layout = Layout(scales, replies[0].sizes, self._sites)
        messages = (int.from_bytes(reply.payload.values, "little") for reply in replies)
        *runs, counters = layout.unpack(functools.reduce(layout.add, messages))
        checksums = np.sum([np.frombuffer(each.checksums, "<u4") for each in replies], 0, np.int64)
        checksums = checksums.reshape(-1, CHECKS) % PRIME
        if fixed_point.checksum(counters) != checksums[-1].tolist():  # these cannot wrap round
            raise _unsummable()
        for part, gauge in enumerate(self._gauges):
            if self._totals[part] is None:
                size, found = replies[0].sizes[part], checksums[part].tolist()
                counts = counters[2 * part : 2 * part + 2]
                self._totals[part] = _decode(gauge, size, runs[part], counts, found)

    def _scales(self) -> tuple[m.Scale, ...]:
        pairs = zip(self._gauges, self._totals, strict=True)
        return tuple(gauge.scale if total is None else _SKIP for gauge, total in pairs)


def _decode(
    gauge: Gauge, size: int, residues: Levels, counts: Levels, checksum: list[int]
) -> Total | None:
    """None if the vector must be asked for again, on the scale that the gauge then has."""
    scale, (infinite, inexact) = gauge.scale, counts
    if not size:
        return _NOTHING
    if scale.rounding == Rounding.BOUNDS:
        if fixed_point.checksum(residues) != checksum:
            raise _unsummable()
        gauge.bound(*fixed_point.exponents_of(residues))
        return None
    if infinite:
        return Total(np.full(size, np.nan))
    guess = np.zeros_like(residues)
    if gauge.centre is not None and np.isfinite(gauge.centre).all():
        guess = fixed_point.levels_of(gauge.centre, scale)
    levels = fixed_point.nearest(residues, guess, scale.bits)
    if fixed_point.checksum(levels) != checksum:
        if gauge.is_certain:
            raise _unsummable()
        gauge.widen()
        return None
    if not gauge.accept(fixed_point.values_of(levels - guess, scale), is_exact=not inexact):
        return None
    values = fixed_point.values_of(levels, scale)
    return Total(fixed_point.unrotate(values, size) if scale.is_rotated else values, gauge.error)


def _unsummable() -> RunError:
    return RunError(
        "The sites' masks do not cancel, so their sum cannot be read. A site has other keys or "
        "was told something else than the rest, or its replies are damaged. Check that every site "
        "runs the coordinator's release of rsnag, and start the job again."
    )
