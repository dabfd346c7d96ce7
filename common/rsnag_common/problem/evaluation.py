"""Judging a model on rows that stay where they are: a summary from each site, then the measures.

AUC and calibration need more than means, so a site sorts each class's margins into bins of about
equal counts, and sends each bin's margin and weight.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import floats
from rsnag_common.errors import ProtocolError
from rsnag_common.losses.base import Loss, Target
from rsnag_common.messages import Evaluation, Payload

BINS = 128
_CALIBRATION_BINS = 10
_ROC_POINTS = 100
_LARGEST = 1e30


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
    if loss.target is Target.TWO_CLASSES:
        classes = [targets == 0, targets == 1]
        if any(0 < rows.sum() < least_rows for rows in classes):
            notes = ("it has too few scored rows in a class to add to AUC and calibration",)
        else:
            binned = tuple(_binned(margins[k], weights[k], least_rows, bins) for k in classes)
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
    if not (summary.weight >= 0 and len(summary.bins) in (0, 2)) or np.isnan(summary.loss):
        raise ProtocolError("an evaluation that is impossible")
    for payload in summary.bins:
        _unbinned(payload)
    return summary


def measures(loss: Loss, summaries: Sequence[Evaluation]) -> dict[str, Any]:
    """Over all these summaries' rows: loss, accuracy, AUC, ROC and calibration, or RMSE and R²."""
    summaries = [summary for summary in summaries if summary.weight]
    if not summaries:
        return {"rows": 0}
    table = np.array([[s.loss, s.score, s.target_mean, s.target_variance] for s in summaries])
    shares = np.array([summary.weight for summary in summaries])
    shares /= shares.sum()
    mean_loss, score, mean, variance = (shares @ table).tolist()
    found: dict[str, Any] = {"rows": sum(summary.rows for summary in summaries), "loss": mean_loss}
    if not loss.is_classifier:
        variance += float(shares @ (table[:, 2] - mean) ** 2)
        return found | {"rmse": score**0.5, "r2": 1 - score / variance if variance else None}
    found["accuracy"] = score
    if loss.target is not Target.TWO_CLASSES:
        return found
    binned = [summary.bins for summary in summaries if summary.bins]
    if not binned:
        return found | {"auc": None}
    classes = [np.hstack([_unbinned(pair[k]) for pair in binned]) for k in (0, 1)]
    margins, places = np.unique(np.append(classes[0][0], classes[1][0]), return_inverse=True)
    negative, positive = (
        np.bincount(at, weights, len(margins))
        for at, (_, weights) in zip(np.split(places, [classes[0].shape[1]]), classes, strict=True)
    )
    chances = loss.predict(margins)[:, 1]
    return found | _ranking(negative, positive) | _calibration(chances, negative, positive)


def _binned(margins: Vector, weights: Vector, least_rows: int, bins: int) -> Payload:
    """Equal margins stay together, and a bin of mostly one value keeps it, so ties stay ties."""
    rounded = np.clip(margins, -_LARGEST, _LARGEST).astype(np.float32).astype(np.float64)
    values, places, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    masses, ends = np.bincount(places, weights), np.cumsum(counts)
    size = max(least_rows, -(-len(margins) // bins))
    centres, totals, first = [], [], 0
    while first < len(values):
        last = int(np.searchsorted(ends, ends[first] - counts[first] + size))
        if last >= len(values) or ends[-1] - ends[last] < least_rows:
            last = len(values) - 1
        run = slice(first, last + 1)
        most = first + int(counts[run].argmax())
        is_tie = counts[most] >= max(least_rows, 2) and 2 * counts[most] >= counts[run].sum()
        centres.append(values[most] if is_tie else np.average(values[run], weights=masses[run]))
        totals.append(masses[run].sum())
        first = last + 1
    return floats.pack(np.array([*centres, *totals]), 32)


def _unbinned(payload: Payload) -> Vector:
    return floats.unpack(payload, payload.count // 2 * 2, 32).reshape(2, -1)


def _ranking(negative: Any, positive: Any) -> dict[str, Any]:
    if not (negative.any() and positive.any()):
        return {"auc": None}
    false, true = (
        np.append(0, np.cumsum(each[::-1]) / each.sum()) for each in (negative, positive)
    )
    along = np.searchsorted(false + true, np.linspace(0, 2, _ROC_POINTS + 1))
    shown = np.unique(np.minimum(along, len(false) - 1))
    curve = {"false_positive_rate": false[shown], "true_positive_rate": true[shown]}
    return {
        "auc": float(np.trapezoid(true, false)),
        "roc": {name: rates.round(5).tolist() for name, rates in curve.items()},
    }


def _calibration(chances: Vector, negative: Any, positive: Any) -> dict[str, Any]:
    """For each tenth of the range of probabilities that holds any rows."""
    tenths = np.minimum(chances * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(np.intp)
    weight, predicted, observed = (
        np.bincount(tenths, each)
        for each in (negative + positive, (negative + positive) * chances, positive)
    )
    used = weight > 0
    return {
        "calibration": {
            "predicted": (predicted[used] / weight[used]).tolist(),
            "observed": (observed[used] / weight[used]).tolist(),
            "weight": weight[used].tolist(),
        }
    }
