"""The change of units between a user's data and the problem that is solved, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.losses.base import Loss
from rsnag_common.messages import ColumnSums, Define, Encode, HoldOut, Impute, Totals
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.meter import SETUP


class NoWeight(InputError):
    """No row is left to train on."""


@dataclass(frozen=True)
class Units:
    """Sites use (a − shift)/scale for a feature a, and a constant column for the intercept."""

    intercept_height: float = 0.0
    target_shift: float = 0.0
    """The intercept of a regression with no features. It is taken out, so that a large one cannot
    swamp the stopping rule."""
    row_norm: float = 0.0
    """The root-mean-square norm of a row, in the new units."""
    shift: Vector | None = None
    scale: Vector | None = None
    loss_curvature: float | None = None
    """For a loss with no bound on its second derivative, the mean one at the start."""

    @classmethod
    def of(cls, define: Define, row_norm: float, features: int) -> "Units":
        height, shift = define.intercept_height, define.whole_shift(features)
        return cls(
            height, define.target_shift, row_norm, shift, define.scale, define.loss_curvature
        )

    def request(self) -> Define:
        """What tells the sites of these units."""
        height, centre, curvature = self.intercept_height, self.target_shift, self.loss_curvature
        if self.shift is None or self.scale is not None:
            return Define(height, centre, self.shift, self.scale, None, curvature)
        centred = tuple(np.flatnonzero(self.shift).tolist())
        return Define(height, centre, None, None, None, curvature, centred, self.shift[[*centred]])

    def coefficients(self, x: Vector, outputs: int) -> tuple[Vector, Vector]:
        """The coefficients (outputs × features) and intercepts of x, in the data's own units."""
        coef, intercept = self.changes(x.reshape(-1, outputs).T)
        intercept = intercept + self.target_shift
        if outputs > 1:  # softmax ignores a common offset; scikit-learn's intercepts sum to zero
            intercept = intercept - intercept.mean()
        return np.ascontiguousarray(coef), intercept

    def changes(self, steps: Vector) -> tuple[Vector, Vector]:
        """What each step (a row) in one output's parameters does to its coef and intercept."""
        coef, intercept = steps.copy(), np.zeros(len(steps))
        if self.intercept_height:
            coef, intercept = coef[:, :-1], self.intercept_height * coef[:, -1]
        if self.scale is not None:
            coef = coef / self.scale
        return coef, intercept if self.shift is None else intercept - coef @ self.shift

    def iterate(self, coef: Vector, intercept: Vector) -> Vector:
        """Undo `coefficients`."""
        table = coef if self.scale is None else coef * self.scale
        if self.intercept_height:
            intercept = intercept if self.shift is None else intercept + coef @ self.shift
            table = np.column_stack(
                [table, (intercept - self.target_shift) / self.intercept_height]
            )
        return table.T.flatten()


def gather_totals(
    cluster: Cluster, requests: Encode | list[HoldOut], features: int
) -> list[Totals]:
    """Have the sites encode their rows, or hold some out."""
    request = requests[0] if isinstance(requests, list) else requests

    def check(site: int, totals: Totals) -> Totals:
        if not (0 <= totals.weight < math.inf and totals.loss_curvature > 0 and totals.outputs):
            raise ProtocolError("totals that are impossible")
        if totals.mean_square_norm < math.inf:
            for vector in (totals.means, totals.variances) if request.want_moments else ():
                sized(vector, features)
            if far := totals.far:
                sized(np.array([*far.means, *far.variances]), 2 * len(far.columns))
                if max(far.columns, default=features) >= features:
                    raise ProtocolError("means of features that do not exist")
        return totals

    totals: list[Totals] = cluster.set_up(requests, Totals, check)
    if not any(total.weight for total in totals):
        raise NoWeight("Every row has a weight of zero. Give some rows a positive weight.")
    return totals


def column_means(cluster: Cluster, requests: Sequence[Impute], columns: int) -> Vector:
    """Of each of this many columns of numbers, over the cells that are not empty."""

    def check(reply: ColumnSums) -> None:
        for vector in (reply.sums, reply.counts):
            sized(vector, columns)

    pooled: ColumnSums = cluster.ask(SETUP, requests, ColumnSums, check=check).pooled
    return np.asarray(pooled.sums / np.maximum(pooled.counts, 1))


def pooled_units(
    totals: Sequence[Totals],
    shares: Sequence[float],
    loss: Loss,
    penalty_curvature: float,
    intercept: bool,
    centrable: int,
) -> Units:
    """The units for all sites. They are standardised if the totals carry moments.

    `centrable` is the number of features if those far from zero may be centred, and else 0.
    """
    norm2 = float(np.dot(shares, [total.mean_square_norm for total in totals]))
    centre = float(np.dot(shares, [total.target_mean for total in totals]))
    if not (0 <= norm2 < math.inf and abs(centre) < 1e150):
        raise InputError("The data holds values too large to compute with. Rescale it.")
    curvature = None
    if loss.has_log_link:
        if not centre > 0:
            raise InputError("Every count is zero, so there is no rate to fit. Check --label.")
        exposure = float(np.dot(shares, [total.exposure_mean or 1.0 for total in totals]))
        curvature, centre = centre if intercept else exposure, math.log(centre / exposure)
    shift = scale = None
    if totals[0].means is not None:
        shift, scale, norm2 = _standardised(totals, shares, intercept)
    elif intercept and centrable and any(total.far for total in totals):
        shift, norm2 = _centred(totals, shares, centrable)
    if shift is not None and not shift.any():
        shift = None
    if not intercept:
        return Units(0.0, 0.0, math.sqrt(norm2), shift, scale, curvature)
    # A column of ones could leave the intercept far flatter than the features, or than μ.
    height = math.sqrt(max(norm2 / 16, penalty_curvature / (curvature or loss.curvature_bound)))
    return Units(height or 1.0, centre, math.sqrt(norm2), shift, scale, curvature)


def _standardised(
    totals: Sequence[Totals], shares: Sequence[float], intercept: bool
) -> tuple[Vector | None, Vector, float]:
    means = np.array([total.means for total in totals])
    anchor = means[np.argmax(shares)]  # so that a constant column's mean is exact
    mean = anchor + np.asarray(shares) @ (means - anchor)
    spreads = np.array([total.variances for total in totals]) + (means - mean) ** 2
    deviation = np.sqrt(np.asarray(shares) @ spreads)
    scale = np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)
    # With an intercept, centring changes the conditioning and not the optimum. So only columns
    # that sit far from zero are centred; those are half full, so sparse data stays sparse.
    shift = np.where(np.abs(mean) > deviation, mean, 0.0) if intercept else None
    offset = mean if shift is None else mean - shift
    return shift, scale, float(((deviation**2 + offset**2) / scale**2).sum())


def _centred(
    totals: Sequence[Totals], shares: Sequence[float], features: int
) -> tuple[Vector, float]:
    """Centre the features that lie far from zero in most rows. Also bounds the mean square norm."""
    shift, seen = np.zeros((2, features))
    for share, total in zip(shares, totals, strict=True):
        if total.far and share:
            columns = list(total.far.columns)
            seen[columns] += share
            shift[columns] += share / seen[columns] * (total.far.means - shift[columns])
    shift[seen <= 0.5] = 0.0
    norm2 = 0.0
    for share, total in zip(shares, totals, strict=True):
        columns = list(total.far.columns) if total.far else []
        others = total.far.other_norm2 if total.far else total.mean_square_norm
        norm2 += share * (math.sqrt(others) + float(np.linalg.norm(np.delete(shift, columns)))) ** 2
        if total.far:
            norm2 += share * (total.far.variances + (total.far.means - shift[columns]) ** 2).sum()
    return shift, norm2
