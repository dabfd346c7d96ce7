"""The two summaries behind an audit, which both ends compute from the audit's seed."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.sketches.base import Sketch
from rsnag_common.sketches.identity import Identity
from rsnag_common.sketches.sign import Sign

_PROJECTIONS = 2
_DRIFT_TOLERANCE = 1e-9
_CHUNK = 2**16
"""The signs that are drawn at once, few enough to stay in the CPU's cache."""
# Several sketches, so that two large entries that cancel in one bucket cannot hide the norm.
_SKETCHES = 4
_RANK = 24


@dataclass(frozen=True)
class Sparse:
    """Stands for rows of `dimension` values, zero outside `kept`, which are never written out."""

    rows: Vector
    """With the kept entries alone, or with all, of which the others are then ignored."""
    kept: Indices
    dimension: int


Audited = Mapping[str, Vector | Sparse]
"""A replica's state, as its checksum needs it."""


def checksum(state: Audited, seed: int) -> Vector:
    """A few random projections of each array in a replica."""
    return _project(state, seed)[:, :-1].ravel()


def has_drifted(seen: Vector, state: Audited, seed: int) -> bool:
    """Whether a worker's checksum differs from that of `state` by more than round-off."""
    sums = _project(state, seed)
    expected, norms = sums[:, :-1].ravel(), np.repeat(np.sqrt(sums[:, -1]), _PROJECTIONS)
    if seen.shape != expected.shape:
        return True
    return not np.all(np.abs(seen - expected) <= _DRIFT_TOLERANCE * norms)


def _project(state: Audited, seed: int) -> Vector:
    """For each array, its projections and then its squared norm."""
    seeds = [rng.word(seed, k + 1) for k in range(_PROJECTIONS)]
    sums = np.zeros((len(state), _PROJECTIONS + 1))
    for total, name in zip(sums, sorted(state), strict=True):
        for first, count, places, values in _pieces(state[name]):
            spare = first % 64
            for k, each in enumerate(seeds):
                total[k] += rng.signs(each, count + spare, first - spare)[spare:][places] @ values
            total[-1] += values @ values
    return sums


def _pieces(array: Vector | Sparse) -> Iterator[tuple[int, int, Indices | slice, Vector]]:
    """Runs of the flattened array: their start and length, and the places and values in them."""
    if not isinstance(array, Sparse):
        flat = array.ravel()
        for first in range(0, len(flat), _CHUNK):
            values = flat[first : first + _CHUNK].astype(np.float64, copy=False)
            yield first, len(values), slice(None), values
        return
    for first in range(0, array.dimension, _CHUNK):
        count = min(_CHUNK, array.dimension - first)
        run = slice(*array.kept.searchsorted((first, first + count)))
        places = array.kept[run] - first
        for number, row in enumerate(array.rows):
            values = row[run] if len(row) == len(array.kept) else row.take(array.kept[run])
            yield number * array.dimension + first, count, places, values


def summary_size(dimension: int, intercepts: int) -> int:
    """The length of what `summarise` returns."""
    return min(dimension - intercepts, _SKETCHES * _RANK) + intercepts


def summarise(gradient: Vector, intercepts: int, seed: int) -> Vector:
    """A short linear summary: a sketch of nearly the same norm, then the intercepts' entries."""
    split = len(gradient) - intercepts
    head = norm_sketch(lambda sketch: sketch.project(gradient[:split]), split, seed)
    return np.concatenate([head, gradient[split:]])


def norm_sketch(project: Callable[[Sketch], Vector], size: int, seed: int) -> Vector:
    """A short vector of nearly the norm of the one that `project` applies sketches to."""
    if size <= _SKETCHES * _RANK:
        return project(Identity(size, size, seed))
    sketches = (Sign(size, _RANK, rng.word(seed, 100 + k)) for k in range(_SKETCHES))
    return np.concatenate([project(sketch) for sketch in sketches]) / math.sqrt(_SKETCHES)
