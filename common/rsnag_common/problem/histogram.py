"""Histograms of two classes' margins, from which AUC and calibration are had under masks.

A site's own bins would be its data, so all sites use the same edges. Those follow from the pooled
mean and deviation of the margins, and include one for every fiftieth of the probabilities.
"""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import floats
from rsnag_common.messages import Binning, Payload

_DEVIATIONS = np.sinh(np.linspace(-4, 4, 160)) / 4
"""Close together near the mean, and out to about seven deviations."""
_FIFTIETHS = np.log(np.arange(1, 50) / np.arange(49, 0, -1))
_BINS = len(_DEVIATIONS) + len(_FIFTIETHS) + 1
SIZE = 2 * _BINS


def of_rows(binning: Binning, margins: Vector, targets: Vector, weights: Vector) -> Vector:
    """For one class and then the other, each bin's share of the weight of all sites' rows."""
    places = np.searchsorted(_edges(binning), margins, "right") + _BINS * targets.astype(np.intp)
    return np.asarray(np.bincount(places, weights / binning.weight, SIZE), np.float64)


def as_bins(binning: Binning, histogram: Vector) -> tuple[Payload, ...]:
    """In the form of `Evaluation.bins`, with every row at the middle of its bin."""
    edges = _edges(binning)
    middles = np.concatenate([edges[:1] - 1e-3, (edges[:-1] + edges[1:]) / 2, edges[-1:] + 1e-3])
    if not binning.deviation:
        middles = np.full(_BINS, binning.mean)
    found = []
    for shares in histogram.reshape(2, -1):
        table = np.array([middles, np.zeros(_BINS), binning.weight * shares])
        found.append(floats.pack(table[:, shares > 0].ravel(), 32))
    return tuple(found)


def _edges(binning: Binning) -> Vector:
    near_the_mean = np.clip(binning.mean + binning.deviation * _DEVIATIONS, -1e30, 1e30)
    return np.sort(np.concatenate([near_the_mean, _FIFTIETHS]))
