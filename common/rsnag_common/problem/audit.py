"""The two summaries behind an audit, which both ends compute from the audit's seed."""

import math
from collections.abc import Callable

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import State, Vector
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


def checksum(state: State, seed: int) -> Vector:
    """A few random projections of each array in a replica."""
    arrays = [state[name].ravel() for name in sorted(state)]
    sums = np.zeros((len(arrays), _PROJECTIONS))
    for first in range(0, max(map(len, arrays), default=0), _CHUNK):
        parts = [array[first : first + _CHUNK] for array in arrays]
        for k in range(_PROJECTIONS):
            probe = rng.signs(rng.word(seed, k + 1), max(map(len, parts)), first)
            sums[:, k] += [probe[: len(part)] @ part for part in parts]
    return sums.ravel()


def has_drifted(seen: Vector, state: State, seed: int) -> bool:
    """Whether a worker's checksum differs from that of `state` by more than round-off."""
    expected = checksum(state, seed)
    norms = np.repeat([np.linalg.norm(state[name]) for name in sorted(state)], _PROJECTIONS)
    if seen.shape != expected.shape:
        return True
    return not np.all(np.abs(seen - expected) <= _DRIFT_TOLERANCE * norms)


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
