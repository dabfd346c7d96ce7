"""The coordinator's side of coarse units, which working_set/coarse_units.py explains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Indices
from rsnag_common.errors import ProtocolError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.methods.working_set import coarse_units
from rsnag_common.replies.totals import TOTALS
from rsnag_server import queries
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.options import Options
from rsnag_server.queries import FitQuery, Steps
from rsnag_server.setup import scaling
from rsnag_server.setup.scaling import PooledTotals, Units

_WIDE = 1000
"""With fewer features, exact units cost less than the round trips that refine coarse ones."""


def suits(cluster: Cluster, options: Options, features: int) -> bool:
    """A site's bits do not add up under masks, and a start would need its features' units."""
    model = options.model
    is_wide_lasso = model.l1_ratio > 0 and not model.is_unpenalised and features >= _WIDE
    is_able = cluster.masks is None and cluster.roster.revision >= releases.COARSE_UNITS
    needs_exact = options.start_from is not None or options.solver.constants == "exact"
    return model.standardize and is_wide_lasso and is_able and not needs_exact


def with_moments(cluster: Cluster, pooled: PooledTotals, features: int) -> tuple[m.Totals, Indices]:
    """Totals whose variances are bounds from below, and the features for which those are exact,
    since their bounds were too loose. A constant feature is always among them."""
    sites = [coarse_units.unpack_moments(each, features) for each in pooled.coarse]
    means, least, most = coarse_units.pooled(sites, pooled.shares)
    variances, loose = least**2, np.flatnonzero(most > coarse_units.LOOSEST * least)
    if len(loose):
        exact = queries.alone(cluster, _exact(cluster, loose))
        means[loose], variances[loose] = exact.means, exact.variances
    return replace(pooled.totals, means=means, variances=variances), loose


def request(units: Units, exact: Indices) -> m.Define:
    """The units, rounded. The `exact` features keep their shifts, so that a constant becomes 0."""
    assert units.scale is not None
    shift = np.zeros(len(units.scale)) if units.shift is None else units.shift.copy()
    centred = exact[shift[exact] != 0]
    centres, shift[centred] = shift[centred], 0.0
    return replace(
        units.request(),
        shift=None,
        scale=None,
        coarse=coarse_units.pack_units(shift, units.scale),
        centred=tuple(centred.tolist()),
        centres=centres,
    )


def refine(cluster: Cluster, units: Units, half: CoordinatorHalf) -> Steps[None]:
    """Give their exact scales to the features that the half's next round is the first to use."""
    if units.is_coarse is None or units.scale is None:
        return
    features = np.unique(half.next_coordinates() // half.problem.outputs)
    features = features[features < len(units.scale)]
    if len(features := features[units.is_coarse[features]]):
        exact = yield from _exact(cluster, features)
        assert exact.means is not None and exact.variances is not None
        scales = scaling.scales(exact.means, np.sqrt(exact.variances))
        rescale = m.Rescale(tuple(features.tolist()), units.scale[features] / scales)
        cluster.rescale(rescale)
        units.follow(rescale)


def _exact(cluster: Cluster, features: Indices) -> Steps[m.Totals]:
    def read(site: int, totals: m.Totals) -> m.Totals:
        sized(totals.means, len(features))
        if not (0 <= totals.weight < np.inf and sized(totals.variances, len(features)).min() >= 0):
            raise ProtocolError("totals that are impossible")
        return totals

    def pool(replies: Sequence[m.Totals]) -> m.Totals:
        return TOTALS.pool(replies, ())

    requests = [m.Refine(tuple(features.tolist()))] * cluster.roster.size
    pooled: m.Totals = yield FitQuery(requests, m.Totals, read, pool)
    return pooled
