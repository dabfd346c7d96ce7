"""Asking for the sums of the sites' residuals, and what those say of the standard errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.losses import LOSSES
from rsnag_common.notices import Notice
from rsnag_common.replies.residuals import ResidualSums, SumResiduals
from rsnag_common.text import counted
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster, sized
from rsnag_server.meter import MONITORING
from rsnag_server.options import ModelOptions
from rsnag_server.setup.classes import event_of
from rsnag_server.setup.phases import ProblemSetup

_FEW_CLUSTERS = 30
_OVERDISPERSED, _UNLIKELY = 1.1, 1e-3
"""A dispersion is worth a warning if it is above the first, and less likely than the second."""


def wants_events(model: ModelOptions, setup: ProblemSetup) -> bool:
    """Whether a job without standard errors counts them. Others spare the bytes."""
    is_study = model.selection.formula or model.selection.where or model.event is not None
    return bool(is_study) and _has_events(setup)


def ask(
    cluster: Cluster, setup: ProblemSetup, loss: float, request: SumResiduals
) -> tuple[ResidualSums, dict[str, Any]]:
    """Also gives the report's `events`, and adds each site's to its exclusions if it may be shown.

    Older workers cannot be asked. The deviance and the total weight then tell what they can.
    """
    if cluster.roster.revision < releases.RESIDUAL_SUMS:
        is_reweighted, is_fractional = setup.weight != setup.rows, setup.weight % 1 > 1e-6
        deviance = 2 * loss * setup.weight
        return ResidualSums(setup.rows, is_reweighted, is_fractional, pearson=deviance), {}

    def check(sums: ResidualSums) -> None:
        if not all(isinstance(v, int | float) for k, v in vars(sums).items() if k != "products"):
            raise ProtocolError("sums of residuals that are not numbers")
        if request.whitening is not None:
            sized(sums.products, len(request.whitening))

    pooled, each = cluster.ask(MONITORING, request, ResidualSums, check=check)
    if not _has_events(setup):
        return pooled, {}
    # With one site's count held back, the total less the others' would give it away.
    if cluster.masks is None and not pooled.has_few_events:
        for seat, sums in zip(cluster.roster.seats, each, strict=True):
            seat.exclusions = seat.exclusions | {"events": _count(sums.events)}
    is_one_sites = pooled.has_few_events and len(each) == 1
    return pooled, {} if is_one_sites else {"events": _count(pooled.events)}


def sandwich(sums: ResidualSums, size: int, parameters: int, is_clustered: bool) -> Vector:
    """The covariance in whitened coordinates: White's HC0 (1980), or Liang and Zeger's (1986) with
    the factor for small samples that Stata and statsmodels apply."""
    assert sums.products is not None
    covariance = np.zeros((size, size))
    covariance[np.triu_indices(size)] = sums.products
    covariance += np.triu(covariance, 1).T
    if is_clustered:
        covariance *= sums.clusters / (sums.clusters - 1)
        covariance *= (sums.rows - 1) / (sums.rows - parameters)
    return covariance


def description(model: ModelOptions, sums: ResidualSums) -> dict[str, Any]:
    """The report's `standard_errors`."""
    found: dict[str, Any] = {"kind": "robust" if model.robust else "model"}
    if (column := model.selection.cluster) is not None:
        found = {"kind": "clustered", "cluster": column, "clusters": sums.clusters}
    if sums.reweighted_rows:
        found["weights"] = "sampling weights" if model.robust else "repeated rows"
    return found


def cautions(
    model: ModelOptions, setup: ProblemSetup, sums: ResidualSums, parameters: int, imputed: int
) -> Iterator[Notice]:
    """What makes the intervals narrower or wider than they should be."""
    from scipy.special import chdtrc

    if imputed:
        text = (
            f"The standard errors take {counted(imputed, 'imputed cell')} as observed, so they may "
            "be too small, and the estimates biased. Compare with --missing drop."
        )
        yield Notice("imputed_cells", text, cells=imputed)
    if model.selection.cluster is not None and sums.clusters < _FEW_CLUSTERS:
        text = (
            f"There are only {sums.clusters} clusters. With fewer than {_FEW_CLUSTERS}, clustered "
            "standard errors tend to be too small."
        )
        yield Notice("few_clusters", text, clusters=sums.clusters)
    if model.robust:
        return
    if sums.fractional_rows:
        text = (
            "Fractional weights were counted as repeats of their rows, so the standard errors are "
            f"those of {setup.weight:,.0f} rows. For sampling weights, pass --robust."
        )
        yield Notice("fractional_weights", text)
    rows = sums.rows if sums.fractional_rows else setup.weight
    if LOSSES[setup.problem.loss].has_log_link and (freedom := rows - parameters) > 0:
        dispersion = sums.pearson / setup.weight * rows / freedom
        if dispersion > _OVERDISPERSED and chdtrc(freedom, dispersion * freedom) < _UNLIKELY:
            text = (
                f"The counts are overdispersed, with a dispersion of {dispersion:.3g}, so the "
                f"standard errors are about {dispersion**0.5:.2g} times too small. Pass --robust."
            )
            yield Notice("overdispersion", text, dispersion=dispersion)


def _has_events(setup: ProblemSetup) -> bool:
    schema = setup.schema
    return schema is not None and (event_of(schema) is not None or LOSSES[schema.loss].has_log_link)


def _count(events: float) -> Any:
    """Under masks a whole number comes back with round-off."""
    return round(events) if abs(events - round(events)) < 1e-6 else events
