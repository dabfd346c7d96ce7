"""Judging a model on rows that stay where they are: a summary from each site, then the measures.

AUC and calibration need more than means, so a site sorts each class's margins into bins, and sends
each bin's mean, deviation and weight.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.coding import floats
from rsnag_common.errors import ProtocolError
from rsnag_common.losses.base import Loss, Target
from rsnag_common.messages import Evaluation, Payload

BINS = 64
_TENTHS = np.log(np.arange(1, 10) / np.arange(9, 0, -1))
"""The margins at which the probability is 0.1, 0.2 and so on."""
_SPREAD = np.linspace(-1, 1, 6) / np.linspace(-1, 1, 6).std()
_ROC_POINTS = 100
_LARGEST = 1e30
_ROUND_OFF = 1e-13
_RANKABLE = 1e-5
"""Bins have 32 bits, so margins must spread over this share of their size."""


def summarise(
    loss: Loss,
    margins: Vector,
    targets: Vector,
    weights: Vector,
    least_rows: int = 1,
    bins: int = BINS,
) -> Evaluation:
    """`targets` are class indices or numbers. No bin holds fewer than `least_rows` rows."""
    margins, targets, weights = (each[weights > 0] for each in (margins, targets, weights))
    if not len(weights):
        return Evaluation()
    shares, recoded = weights / weights.sum(), loss.recode(targets)
    mean = 0.0 if loss.is_classifier else float(shares @ targets)
    binned: tuple[Payload, ...] = ()
    notes: tuple[str, ...] = ()
    size = np.abs(margins).max()
    if loss.target is Target.TWO_CLASSES and _ROUND_OFF * size < np.ptp(margins) < _RANKABLE * size:
        notes = ("its scores differ too little to be ranked, so the AUC is not reliable",)
    if loss.target is Target.TWO_CLASSES and bins:
        if any(0 < (targets == k).sum() < least_rows for k in (0, 1)):
            notes = ("it has too few scored rows in a class to add to AUC and calibration",)
        else:
            binned = _packed(margins, targets, weights, least_rows, bins)
    return Evaluation(
        len(weights),
        float(weights.sum()),
        float(shares @ loss.values(margins, recoded)),
        float(shares @ loss.scores(margins, recoded)),
        mean,
        0.0 if loss.is_classifier else float(shares @ (targets - mean) ** 2),
        binned,
        notes,
    )


def check(summary: Evaluation) -> Evaluation:
    """A summary from a worker, once it has passed inspection."""
    if not (
        summary.weight >= 0 <= (summary.unknown_weight or 0) and len(summary.bins) in (0, 2)
    ) or np.isnan(summary.loss):
        raise ProtocolError("an evaluation that is impossible")
    for payload in summary.bins:
        if (_unbinned(payload)[1:] < 0).any() or not np.isfinite(payload.numbers).all():
            raise ProtocolError("bins of scores that are impossible")
    return summary


def measures(loss: Loss, summaries: Sequence[Evaluation]) -> dict[str, Any]:
    """Over all these summaries' rows: loss, accuracy, AUC, ROC and calibration, or RMSE and R²."""
    unknown = sum(summary.unknown_weight or 0.0 for summary in summaries)
    summaries = [summary for summary in summaries if summary.weight]
    if not summaries:
        return {"rows": 0, "accuracy": 0.0} if unknown else {"rows": 0}
    table = np.array([[s.loss, s.score, s.target_mean, s.target_variance] for s in summaries])
    shares = np.array([summary.weight for summary in summaries])
    shares /= shares.sum()
    mean_loss, score, mean, variance = (shares @ table).tolist()
    found: dict[str, Any] = {"rows": sum(summary.rows for summary in summaries), "loss": mean_loss}
    if not loss.is_classifier:
        variance += float(shares @ (table[:, 2] - mean) ** 2)
        varies = variance > (_ROUND_OFF * mean) ** 2
        return found | {"rmse": score**0.5, "r2": 1 - score / variance if varies else None}
    found["accuracy"] = score / (1 + unknown / sum(summary.weight for summary in summaries))
    if loss.target is not Target.TWO_CLASSES:
        return found
    binned = [summary.bins for summary in summaries if summary.bins]
    if not binned:
        return found | {"auc": None}
    return found | _ranking(binned) | _calibration(loss, binned)


def _packed(
    margins: Vector, targets: Vector, weights: Vector, least_rows: int, bins: int
) -> tuple[Payload, Payload]:
    """The bins of each class. The second payload's number is these rows' exact AUC."""
    rounded = np.clip(margins, -_LARGEST, _LARGEST).astype(np.float32).astype(np.float64)
    classes = [np.array([rounded[targets == k], weights[targets == k]]) for k in (0, 1)]
    negative, positive = (
        floats.pack(_binned(each[0], each[1], least_rows, bins).ravel(), 32)
        if each.size
        else Payload()
        for each in classes
    )
    if negative.count and positive.count:
        positive.numbers = (_area(_rates(*classes)),)
    return negative, positive


def _binned(margins: Vector, weights: Vector, least_rows: int, bins: int) -> Vector:
    """Each bin's mean, deviation and weight, in three rows.

    A margin that many rows share has a bin to itself, so that ties stay ties. The others are cut
    into runs of about equal weight, which end where a tenth of the probabilities does if they can.
    """
    values, places, counts = np.unique(margins, return_inverse=True, return_counts=True)
    masses, size = np.bincount(places, weights), weights.sum() / bins
    is_tie = (counts >= max(least_rows, 2)) & (2 * masses >= size)
    ties = np.array([values[is_tie], np.zeros(is_tie.sum()), masses[is_tie]])
    values, counts, masses = values[~is_tie], counts[~is_tie], masses[~is_tie]
    if counts.sum() < least_rows:
        np.add.at(ties[2], np.abs(values[:, None] - ties[0]).argmin(axis=1), masses)
        return ties
    runs = []
    for run in _runs(values, counts, masses, least_rows, size):
        offsets, shares = values[run] - values[run.start], masses[run] / masses[run].sum()
        mean = shares @ offsets
        deviation = np.sqrt(shares @ (offsets - mean) ** 2)
        runs.append((values[run.start] + mean, deviation, masses[run].sum()))
    return np.hstack([ties, np.transpose(runs)])


def _runs(
    values: Vector, counts: Indices, masses: Vector, least_rows: int, size: float
) -> Iterator[slice]:
    rows, mass = (np.append(0, np.cumsum(each)) for each in (counts, masses))
    borders = np.append(np.searchsorted(values, _TENTHS), len(values))
    first = 0
    while first < len(values):
        shortest = int(np.searchsorted(rows, rows[first] + least_rows))
        border = int(borders[np.searchsorted(borders, shortest)])
        end = min(max(int(np.searchsorted(mass, mass[first] + size)), shortest), border)
        for limit in (border, len(values)):
            end = limit if rows[limit] - rows[end] < least_rows else end
        yield slice(first, end)
        first = end


def _unbinned(payload: Payload) -> Vector:
    return floats.unpack(payload, payload.count // 3 * 3, 32).reshape(3, -1)


def _spread_out(bins: Vector) -> Vector:
    """Margins and weights, in two rows. At their means alone, the classes would overlap less."""
    margins = bins[0][:, None] + bins[1][:, None] * _SPREAD
    return np.array([margins.ravel(), np.repeat(bins[2] / len(_SPREAD), len(_SPREAD))])


def _rates(negative: Vector, positive: Vector) -> Vector:
    """The ROC curve of two classes' margins and weights: false and true positive rates."""
    margins, places = np.unique(np.append(negative[0], positive[0]), return_inverse=True)
    pairs = zip(np.split(places, [negative.shape[1]]), (negative[1], positive[1]), strict=True)
    found = [np.append(0, np.bincount(at, each, len(margins))[::-1]) for at, each in pairs]
    return np.array([np.cumsum(each) / each.sum() for each in found])


def _area(rates: Vector) -> float:
    return float(np.trapezoid(rates[1], rates[0]))


def _ranking(binned: Sequence[tuple[Payload, ...]]) -> dict[str, Any]:
    """Only pairs of rows from different summaries are judged by their bins."""
    each = [[_spread_out(_unbinned(payload)) for payload in pair] for pair in binned]
    negative, positive = (np.hstack([pair[k] for pair in each]) for k in (0, 1))
    if not (negative[1].any() and positive[1].any()):
        return {"auc": None}
    rates = _rates(negative, positive)
    area = _area(rates)
    for pair, own in zip(binned, each, strict=True):
        share = own[0][1].sum() / negative[1].sum() * own[1][1].sum() / positive[1].sum()
        if pair[1].numbers and share:
            area += share * (pair[1].numbers[0] - _area(_rates(*own)))
    along = np.searchsorted(rates.sum(axis=0), np.linspace(0, 2, _ROC_POINTS + 1))
    false, true = rates[:, np.unique(np.minimum(along, rates.shape[1] - 1))].round(5).tolist()
    return {
        "auc": float(np.clip(area, 0, 1)),
        "roc": {"false_positive_rate": false, "true_positive_rate": true},
    }


def _calibration(loss: Loss, binned: Sequence[tuple[Payload, ...]]) -> dict[str, Any]:
    """For each tenth of the range of probabilities that holds any rows."""
    negative, positive = (np.hstack([_unbinned(pair[k]) for pair in binned]) for k in (0, 1))
    margins, _, weights = np.hstack([negative, positive])
    chances, tenths = loss.predict(margins)[:, 1], np.searchsorted(_TENTHS, margins, "right")
    is_positive = np.arange(len(margins)) >= negative.shape[1]
    weight, predicted, observed = (
        np.bincount(tenths, weights * each) for each in (1.0, chances, is_positive)
    )
    used = weight > 0
    return {
        "calibration": {
            "predicted": (predicted[used] / weight[used]).tolist(),
            "observed": (observed[used] / weight[used]).tolist(),
            "weight": weight[used].tolist(),
        }
    }
