"""Histograms of two classes' margins, from which AUC and calibration are had under masks.

A site's own bins would be its data, so all sites use the same edges. Those follow from the pooled
mean and deviation of the margins, and include one for every fiftieth of the probabilities.
An outlier inflates the deviation, so the edges may be drawn in again around the quartiles.
"""

from dataclasses import replace

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import floats
from rsnag_common.losses.base import Loss, Target
from rsnag_common.messages import Binning, Evaluation, Payload
from rsnag_common.problem import evaluation

_DEVIATIONS = np.sinh(np.linspace(-4, 4, 160)) / 4
"""Close together near the mean, and out to about seven deviations."""
_FIFTIETHS = np.log(np.arange(1, 50) / np.arange(49, 0, -1))
_BINS = len(_DEVIATIONS) + len(_FIFTIETHS) + 1
SIZE = 2 * _BINS


def summarise(
    loss: Loss, margins: Vector, targets: Vector, weights: Vector, binning: Binning | None
) -> Evaluation:
    """As `evaluation.summarise`, with the margins' moments or their histogram in place of bins.

    That has each bin's share of the weight of all sites' rows, for one class and then the other.
    """
    summary = evaluation.summarise(loss, margins, targets, weights, bins=0)
    if loss.target is not Target.TWO_CLASSES or not summary.rows:
        return summary
    if binning is None:
        mean = float(np.average(margins, weights=weights))
        variance = float(np.average((margins - mean) ** 2, weights=weights))
        return replace(summary, margin_mean=mean, margin_variance=variance)
    places = np.searchsorted(_edges(binning), margins, "right") + _BINS * targets.astype(np.intp)
    shares = np.bincount(places, weights / binning.weight, SIZE)
    return replace(summary, histogram=np.asarray(shares, np.float64))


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


def closer(binning: Binning, histogram: Vector) -> Binning | None:
    """Narrower bins around the middle half of the rows, if those crowd into few of these."""
    edges, below = _edges(binning), np.cumsum(histogram.reshape(2, -1).sum(axis=0))
    first, last = np.searchsorted(below, [0.25, 0.75])
    low, high = edges.take([first - 1, last], mode="clip").tolist()
    if not 0 < high - low < binning.deviation / 3:
        return None
    return replace(binning, mean=(low + high) / 2, deviation=high - low)


def tied(histogram: Vector) -> float:
    """The weight of the pairs of rows, one from each class, that these bins cannot rank."""
    return round(float(histogram[:_BINS] @ histogram[_BINS:]), 7)


def _edges(binning: Binning) -> Vector:
    near_the_mean = np.clip(binning.mean + binning.deviation * _DEVIATIONS, -1e30, 1e30)
    return np.sort(np.concatenate([near_the_mean, _FIFTIETHS]))
