"""The change of units between a user's data and the problem that is solved, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import Mask, Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.losses.base import Loss
from rsnag_common.messages import (
    ColumnSums,
    Define,
    Encode,
    HoldOut,
    Impute,
    Payload,
    Recentre,
    Rescale,
    Totals,
)
from rsnag_common.methods.working_set import coarse_units
from rsnag_common.replies.totals import FAR, centred
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.meter import SETUP

_LOSES_DIGITS = 1e-4
"""A variance below this share of the squared mean is asked for again, about that mean."""
_ALL_ROUND_OFF = 1e-12


class NoWeight(InputError):
    """No row is left to train on."""


class PooledTotals(NamedTuple):
    totals: Totals
    shares: list[float]
    """Of each site, by weight. Under masks those are hidden, and these go by the rows."""
    coarse: Sequence[Payload] = ()
    """Each site's moments, if coarse ones were asked for."""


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
    is_coarse: Mask | None = None
    """If the scales were sent coarsely: those that are still too small."""

    @classmethod
    def of(cls, define: Define, row_norm: float, features: int) -> "Units":
        shift, scale = coarse_units.units_of(define, features)
        height, curvature = define.intercept_height, define.loss_curvature
        is_coarse = None if define.coarse is None else np.ones(features, bool)
        return cls(height, define.target_shift, row_norm, shift, scale, curvature, is_coarse)

    def follow(self, rescale: Rescale) -> None:
        """In place, as at the sites."""
        assert self.scale is not None and self.is_coarse is not None
        self.scale[list(rescale.features)] /= rescale.factors
        self.is_coarse[list(rescale.features)] = False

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
    cluster: Cluster, requests: Encode | list[HoldOut], features: int, rows: Sequence[int]
) -> PooledTotals:
    """Have the sites, which have this many rows, encode them or hold some out."""
    request = requests[0] if isinstance(requests, list) else requests

    def check(totals: Totals) -> None:
        if not (0 <= totals.weight < math.inf and totals.loss_curvature > 0 and totals.outputs):
            raise ProtocolError("totals that are impossible")
        if totals.mean_square_norm < math.inf:
            for vector in (totals.means, totals.variances) if request.want_moments else ():
                sized(vector, features)
            if request.coarse:
                coarse_units.unpack_moments(totals.coarse or Payload(), features)
            if far := totals.far:
                sized(np.array([*far.means, *far.variances]), 2 * len(far.columns))
                if far.columns and max(far.columns) >= features:
                    raise ProtocolError("means of features that do not exist")

    pooled, each = cluster.ask(SETUP, requests, Totals, check=check)
    if not pooled.weight:
        raise NoWeight("Every row has a weight of zero. Give some rows a positive weight.")
    if cluster.masks is None:
        shares = [totals.weight / pooled.weight for totals in each]
        is_coarse = request.coarse and pooled.mean_square_norm < math.inf
        return PooledTotals(pooled, shares, [totals.coarse for totals in each if is_coarse])
    return PooledTotals(_recentred(cluster, pooled), [count / sum(rows) for count in rows])


def _recentred(cluster: Cluster, totals: Totals) -> Totals:
    """Under masks: with moments to the last digit, also of features that lie far from zero."""
    if not totals.mean_square_norm < math.inf or (totals.means is None and totals.far is None):
        return totals
    first = totals if totals.means is not None else cluster.ask(SETUP, Recentre(), Totals).pooled
    means, variances = first.means, first.variances
    assert means is not None and variances is not None
    if (variances < _LOSES_DIGITS * means**2).any():
        second = cluster.ask(SETUP, Recentre(means), Totals).pooled
        is_constant = second.variances < _ALL_ROUND_OFF * second.means**2
        means, variances = means + second.means, np.where(is_constant, 0.0, second.variances)
    if totals.means is not None:
        return replace(totals, means=means, variances=variances)
    shift = np.where(means**2 > FAR**2 * variances, means, 0.0)
    return replace(totals, far=centred(shift, float((variances + (means - shift) ** 2).sum())))


def column_means(cluster: Cluster, requests: Sequence[Impute], columns: int) -> Vector:
    """Of each of this many columns of numbers, over the cells that are not empty."""

    def check(reply: ColumnSums) -> None:
        for vector in (reply.sums, reply.counts):
            sized(vector, columns)

    pooled: ColumnSums = cluster.ask(SETUP, requests, ColumnSums, check=check).pooled
    return np.asarray(pooled.sums / np.maximum(pooled.counts, 1))


def pooled_units(
    totals: Totals,
    loss: Loss,
    penalty_curvature: float,
    intercept: bool,
    centrable: int,
) -> Units:
    """The units for all sites. They are standardised if the totals carry moments.

    `centrable` is the number of features if those far from zero may be centred, and else 0.
    """
    norm2, centre = totals.mean_square_norm, totals.target_mean
    if not (0 <= norm2 < math.inf and abs(centre) < 1e150):
        raise InputError("The data holds values too large to compute with. Rescale it.")
    curvature = None
    if loss.has_log_link:
        if not centre > 0:
            raise InputError("Every count is zero, so there is no rate to fit. Check --label.")
        exposure = totals.exposure_mean or 1.0
        curvature, centre = centre if intercept else exposure, math.log(centre / exposure)
    shift = scale = None
    if totals.means is not None and totals.variances is not None:
        shift, scale, norm2 = _standardised(totals.means, np.sqrt(totals.variances), intercept)
    elif intercept and centrable and totals.far:
        shift, norm2 = np.zeros(centrable), totals.far.other_norm2
        shift[list(totals.far.columns)] = totals.far.means
    if shift is not None and not shift.any():
        shift = None
    if not intercept:
        return Units(0.0, 0.0, math.sqrt(norm2), shift, scale, curvature)
    # A column of ones could leave the intercept far flatter than the features, or than μ.
    height = math.sqrt(max(norm2 / 16, penalty_curvature / (curvature or loss.curvature_bound)))
    return Units(height or 1.0, centre, math.sqrt(norm2), shift, scale, curvature)


def scales(mean: Vector, deviation: Vector) -> Vector:
    """A feature that is constant but for round-off is left as it is."""
    return np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)


def _standardised(
    mean: Vector, deviation: Vector, intercept: bool
) -> tuple[Vector | None, Vector, float]:
    scale = scales(mean, deviation)
    # With an intercept, centring changes the conditioning and not the optimum. So only columns
    # that sit far from zero are centred; those are half full, so sparse data stays sparse.
    shift = np.where(np.abs(mean) > deviation, mean, 0.0) if intercept else None
    offset = mean if shift is None else mean - shift
    return shift, scale, float(((deviation**2 + offset**2) / scale**2).sum())
