"""The moments of a site's encoded rows, from which the coordinator chooses the units."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import Digits, Precision, Total
from rsnag_common.replies.description import EMPTY_CELLS, SUMS, WEIGHT
from rsnag_common.replies.statement import (
    Disclosure,
    FieldRule,
    Mean,
    Own,
    Statement,
    Sum,
    Summands,
)

FAR = 100
"""In deviations: how far from zero a feature must lie to be centred."""

_SIZES = Disclosure("the mean size of a row, and a regression's mean outcome and exposure")
_MOMENTS = Disclosure(
    "each feature's mean and variance", ("--standardize", "no penalty", "a feature far from zero")
)
_FAR = Disclosure(
    "the mean and variance of each feature that lies far from zero", ("a feature far from zero",)
)
_ABSENT = Disclosure("which classes a fold's training rows lack", ("--cv",))
_SCALARS = ("weight", "mean_square_norm", "target_mean", "exposure_mean")


class _TotalsStatement(Statement):
    """The shares are not known before this reply, so it is weighted by its own `weight`.

    Under masks, variances come from mean squares, and lose digits if a feature lies far from zero.
    `far` then only says that some do, and the coordinator asks again with `Recentre`.
    """

    def pool(self, replies: Sequence[m.Totals], shares: Sequence[float]) -> m.Totals:
        weight = sum(each.weight for each in replies)
        if not weight:
            return replies[0]
        shares = [each.weight / weight for each in replies]
        pooled = replace(
            replies[0],
            weight=weight,
            mean_square_norm=float(np.dot(shares, [each.mean_square_norm for each in replies])),
            target_mean=float(np.dot(shares, [each.target_mean for each in replies])),
            exposure_mean=float(np.dot(shares, [each.exposure_mean or 1.0 for each in replies])),
            absent_classes=tuple(set.intersection(*(set(each.absent_classes) for each in replies))),
        )
        if not pooled.mean_square_norm < math.inf:
            return pooled
        if pooled.means is None:
            return replace(pooled, far=_far(replies, shares))
        means = np.array([each.means for each in replies])
        anchor = means[np.argmax(shares)]  # so that a constant column's mean is exact
        mean = anchor + np.asarray(shares) @ (means - anchor)
        spreads = np.array([each.variances for each in replies]) + (means - mean) ** 2
        return replace(pooled, means=mean, variances=np.asarray(shares) @ spreads)

    def summands(self, request: m.Down, reply: m.Totals, share: float) -> Summands:
        weight = reply.weight
        scalars = (1.0, reply.mean_square_norm, reply.target_mean, reply.exposure_mean or 1.0)
        has_class = ~np.isin(np.arange(max(reply.outputs, 2)), reply.absent_classes)
        means = squares = np.zeros(0)
        if reply.means is not None and reply.variances is not None:
            means, squares = weight * reply.means, weight * (reply.variances + reply.means**2)
        vectors = [np.array([weight * scalar]) for scalar in (*scalars, reply.far is not None)]
        vectors += [has_class.astype(np.float64), means, squares]
        return Summands(self.visible(reply), vectors, is_empty=not weight)

    def precisions(self, request: m.Down) -> Sequence[Precision]:
        scalars = [Digits(f"Totals.{name}") for name in (*_SCALARS, "far")]
        moments = [Digits(f"{type(request).__name__}.{k}", is_short=False) for k in (1, 2)]
        return [*scalars, Digits("Totals.classes", 1), *moments]

    def from_totals(
        self, request: m.Down, totals: Sequence[Total], visible: Sequence[m.Totals]
    ) -> m.Totals:
        *scalars, classes, means, squares = (total.values for total in totals)
        weight, *sums = (float(each[0]) for each in scalars)
        norm2, target, exposure, far = (each / weight for each in sums)
        pooled = replace(
            visible[0],
            weight=weight,
            mean_square_norm=norm2,
            target_mean=target,
            exposure_mean=exposure,
            far=m.FarColumns((), np.zeros(0), np.zeros(0), norm2) if far > 0.25 else None,
            absent_classes=tuple(np.flatnonzero(classes < 0.5).tolist()),
        )
        if not len(means) and not getattr(request, "want_moments", False):
            return pooled
        means = means / weight
        return replace(pooled, means=means, variances=np.maximum(squares / weight - means**2, 0.0))


def _far(replies: Sequence[m.Totals], shares: Sequence[float]) -> m.FarColumns | None:
    """The features that lie far from zero in most rows. `other_norm2` bounds the mean square norm
    of a whole row once they are centred."""
    if not (listed := [max(each.far.columns) for each in replies if each.far]):
        return None
    shift, seen = np.zeros((2, max(listed) + 1))
    for share, each in zip(shares, replies, strict=True):
        if each.far and share:
            columns = list(each.far.columns)
            seen[columns] += share
            shift[columns] += share / seen[columns] * (each.far.means - shift[columns])
    shift[seen <= 0.5] = 0.0
    norm2 = 0.0
    for share, each in zip(shares, replies, strict=True):
        columns = list(each.far.columns) if each.far else []
        others = each.far.other_norm2 if each.far else each.mean_square_norm
        norm2 += share * (math.sqrt(others) + float(np.linalg.norm(np.delete(shift, columns)))) ** 2
        if each.far:
            norm2 += share * (each.far.variances + (each.far.means - shift[columns]) ** 2).sum()
    return centred(shift, norm2)


def centred(shift: Vector, norm2: float) -> m.FarColumns:
    """The pooled `far`: the features with a shift, and a row's mean square norm without it."""
    columns = np.flatnonzero(shift)
    return m.FarColumns(tuple(columns.tolist()), shift[columns], np.zeros(len(columns)), norm2)


COLUMN_SUMS = Statement(m.ColumnSums, {"sums": Sum(SUMS), "counts": Sum(EMPTY_CELLS)})
TOTALS = _TotalsStatement(
    m.Totals,
    {
        "weight": Sum(WEIGHT),
        **dict.fromkeys(_SCALARS[1:], Mean(_SIZES)),
        **dict.fromkeys(("loss_curvature", "outputs"), Own(None)),
        **dict.fromkeys(("means", "variances"), Mean(_MOMENTS)),
        "coarse": FieldRule(_MOMENTS),
        "far": Mean(_FAR),
        "absent_classes": Sum(_ABSENT),
    },
)
