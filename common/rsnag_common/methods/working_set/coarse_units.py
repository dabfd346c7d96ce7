"""Standardising a lasso from a few bits of each feature's mean and deviation.

Exact moments and units cost four dense rounds, many times the fit itself. But a feature that is
divided by too small a scale only looks stronger than it is. So sites begin with scales that are
certainly not above the pooled deviations, and a feature gets its exact scale when it joins the
working set, while its coefficient is still zero. A dual point that is feasible for the enlarged
columns is feasible for the exact ones, so the duality gap bounds the exactly standardised problem.
A shift need never be exact, since the intercept takes up the difference.

A scale travels as the leading bits of its double, which rounds it down alike on every machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Define, Payload
from rsnag_common.methods.working_set.bits import Integers, Reader, Writer

LOOSEST = 2.5
"""A feature whose bounds are further apart than this factor has its exact moments asked for."""
MOST_EXCESS = (1 + 2**-4) * LOOSEST
"""By which coarse units can enlarge a gradient, once the scale has been rounded down too."""

_DROPPED_BITS = 52 - 4
_INFINITY = 0x7FF << (52 - _DROPPED_BITS)
_FAR = 1024
"""A mean is sent in units of the deviation, but as no more than about this many."""


class MomentBounds(NamedTuple):
    """Of each feature: about its mean, and the least and the most that its deviation can be."""

    means: Vector
    least: Vector
    most: Vector


def pack_moments(means: Vector, variances: Vector) -> Payload:
    """A site's. Features that are zero in all its rows are only listed."""
    radii, out = np.maximum(np.sqrt(variances), np.abs(means) / _FAR), Writer()
    is_held = _codes(radii) > 0
    lists_held = 2 * np.count_nonzero(is_held) < len(means)
    out.flag(bool(lists_held))
    out.subset(np.flatnonzero(is_held == lists_held))
    _write(out, means[is_held], radii[is_held])
    return Payload(out.finish(), 2 * int(is_held.sum()))


def unpack_moments(payload: Payload, features: int) -> MomentBounds:
    source = Reader(payload.values)
    lists_held = source.flag()
    is_held = np.full(features, not lists_held)
    is_held[source.subset(features)] = lists_held
    codes, levels = _read(source, int(is_held.sum()))
    bounds = MomentBounds(*np.zeros((3, features)))
    bounds.means[is_held] = levels * _values(codes)
    bounds.least[is_held] = np.where(np.abs(levels) < _FAR, _values(codes), 0.0)
    bounds.most[is_held] = _values(codes + 1)
    return bounds


def pooled(sites: Sequence[MomentBounds], shares: Sequence[float]) -> MomentBounds:
    """A variance is that within the sites plus that between their means. The root of the latter
    is a seminorm of the means, so their rounding moves it by at most the norm of their errors."""
    weights = np.asarray(shares)
    means, least, most = np.array(sites).transpose(1, 0, 2)
    mean, within = weights @ means, weights @ most**2
    between, error = np.sqrt(weights @ (means - mean) ** 2), np.sqrt(within) / 2
    lower = np.sqrt(weights @ least**2 + np.maximum(between - error, 0.0) ** 2)
    return MomentBounds(mean, lower, np.sqrt(within + (between + error) ** 2))


def pack_units(shift: Vector, scale: Vector) -> Payload:
    """With each scale rounded down, and each shift to a whole number of scales."""
    out = Writer()
    _write(out, shift, scale)
    return Payload(out.finish(), 2 * len(scale))


def units_of(define: Define, features: int) -> tuple[Vector | None, Vector | None]:
    """Each feature's shift and scale, whichever way they were sent."""
    shift = define.whole_shift(features)
    if define.coarse is None:
        return shift, define.scale
    codes, levels = _read(Reader(define.coarse.values), features)
    shift = levels * _values(codes) + (0.0 if shift is None else shift)
    return shift if shift.any() else None, _values(codes)


def _write(out: Writer, centres: Vector, radii: Vector) -> None:
    codes = _codes(radii)
    usual = int(np.median(codes)) if len(codes) else 0
    out.natural(usual)
    out.integers(codes - usual)
    out.integers(np.rint(centres / _values(codes)).astype(np.int64))


def _read(source: Reader, count: int) -> tuple[Integers, Integers]:
    codes = source.natural() + source.integers(count)
    levels = source.integers(count)
    source.finish()
    if not np.all((codes > 0) & (codes + 1 < _INFINITY)):
        raise ProtocolError("a scale beyond the range of floats")
    return codes, levels


def _codes(values: Vector) -> Integers:
    return np.ascontiguousarray(values, np.float64).view(np.int64) >> _DROPPED_BITS


def _values(codes: Integers) -> Vector:
    return (codes << _DROPPED_BITS).view(np.float64)
