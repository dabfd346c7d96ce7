"""The change of units between a user's data and the problem that is solved, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.losses.base import Loss
from rsnag_common.messages import Encode, Totals
from rsnag_common.schema.columns import Schema
from rsnag_server.membership.cluster import Cluster, sized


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

    def coefficients(self, x: Vector, outputs: int) -> tuple[Vector, Vector]:
        """The coefficients (outputs × features) and intercepts of x, in the data's own units."""
        table = x.reshape(-1, outputs).T.copy()
        coef, intercept = table, np.zeros(outputs)
        if self.intercept_height:
            coef, intercept = (
                table[:, :-1],
                self.intercept_height * table[:, -1] + self.target_shift,
            )
        if self.scale is not None:
            coef = coef / self.scale
        if self.shift is not None:
            intercept = intercept - coef @ self.shift
        if outputs > 1:  # softmax ignores a common offset; scikit-learn's intercepts sum to zero
            intercept = intercept - intercept.mean()
        return np.ascontiguousarray(coef), intercept


def gather_totals(cluster: Cluster, schema: Schema, with_moments: bool) -> list[Totals]:
    """Have the sites encode their rows."""

    def check(site: int, totals: Totals) -> Totals:
        if not (0 <= totals.weight < math.inf and totals.loss_curvature > 0 and totals.outputs):
            raise ProtocolError("totals that are impossible")
        moments = with_moments and totals.mean_square_norm < math.inf
        for vector in (totals.means, totals.variances) if moments else ():
            sized(vector, schema.features)
        return totals

    totals: list[Totals] = cluster.set_up(Encode(schema, with_moments), Totals, check)
    if not any(total.weight for total in totals):
        raise InputError("Every row has a weight of zero. Give some rows a positive weight.")
    return totals


def pooled_units(
    totals: Sequence[Totals],
    shares: Sequence[float],
    loss: Loss,
    penalty_curvature: float,
    intercept: bool,
) -> Units:
    """The units for all sites. They are standardised if the totals carry moments."""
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
        means = np.array([total.means for total in totals])
        mean = np.asarray(shares) @ means
        spreads = np.array([total.variances for total in totals]) + (means - mean) ** 2
        deviation = np.sqrt(np.asarray(shares) @ spreads)
        scale = np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)
        # With an intercept, centring changes the conditioning and not the optimum. So only columns
        # that sit far from zero are centred; those are half full, so sparse data stays sparse.
        shift = np.where(np.abs(mean) > deviation, mean, 0.0) if intercept else None
        offset = mean if shift is None else mean - shift
        norm2 = float(((deviation**2 + offset**2) / scale**2).sum())
    # A column of ones could leave the intercept far flatter than the features, or than μ.
    height = (
        math.sqrt(max(norm2 / 16, penalty_curvature / (curvature or loss.curvature_bound))) or 1.0
    )
    if shift is not None and not shift.any():
        shift = None
    if not intercept:
        return Units(0.0, 0.0, math.sqrt(norm2), shift, scale, curvature)
    return Units(height, centre, math.sqrt(norm2), shift, scale, curvature)
