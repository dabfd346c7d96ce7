"""Asking the sites to score a model, and handing it to those that keep a copy."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.errors import printable
from rsnag_common.limits import MIN_MASKED_SITES
from rsnag_common.losses import LOSSES
from rsnag_common.losses.base import Loss, Target
from rsnag_common.notices import Notice
from rsnag_common.problem import evaluation, histogram
from rsnag_server.masking.summation import TooFewSites
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import MONITORING

BySite = Mapping[str, Sequence[m.Evaluation]]

_COUNTED_AS_WRONG = "rows of a class that the model lacks were counted as wrong"
_MOST_HISTOGRAMS = 4
_LOSES_DIGITS = 1e-6
"""A summed variance below this share of the squared mean is asked for again, about that mean."""


def ask(cluster: Cluster, request: m.Evaluate, loss: str) -> list[m.Evaluation]:
    """Each site's summary. Under masks the first stands for all, and the others hold only notes."""
    if cluster.masks is None:
        return _from_each_site(cluster, request)
    pooled, each = cluster.ask(MONITORING, request, m.Evaluation, check=evaluation.check)
    again = replace(request, keep=False)
    if LOSSES[loss].target is Target.TWO_CLASSES:
        pooled = replace(pooled, bins=_summed_bins(cluster, again, pooled))
    elif pooled.target_variance < _LOSES_DIGITS * pooled.target_mean**2:
        again = replace(again, centre=pooled.target_mean)
        pooled = cluster.ask(MONITORING, again, m.Evaluation).pooled
    summaries = [pooled, *[m.Evaluation()] * (len(each) - 1)]
    pairs = zip(summaries, each, strict=True)
    return [replace(summary, notes=own.notes, is_pooled=True) for summary, own in pairs]


def _summed_bins(
    cluster: Cluster, request: m.Evaluate, pooled: m.Evaluation
) -> tuple[m.Payload, ...]:
    """Of ever narrower bins, those that rank the most pairs of rows."""
    binning: m.Binning | None
    binning = m.Binning(pooled.margin_mean, pooled.margin_variance**0.5, pooled.weight)
    found: list[tuple[m.Binning, Any]] = []
    while binning is not None and len(found) < _MOST_HISTOGRAMS:
        summed = cluster.ask(MONITORING, replace(request, binning=binning), m.Evaluation).pooled
        found.append((binning, summed.histogram))
        binning = histogram.closer(*found[-1])
    return histogram.as_bins(*min(found, key=lambda each: histogram.tied(each[1])))


def _from_each_site(
    cluster: Cluster, requests: m.Evaluate | Sequence[m.Evaluate | None]
) -> list[Any]:
    return cluster.exchange(
        MONITORING, requests, m.Evaluation, lambda site, summary: evaluation.check(summary)
    )


def publish(cluster: Cluster, model: m.FittedModel) -> BySite:
    """Send a finished model to the sites that keep one or have test rows. Returns their scores."""
    seats = cluster.roster.seats
    is_scored = model.schema is not None and any(seat.has_test for seat in seats)
    if cluster.masks is not None and is_scored:
        return _publish_masked(cluster, model)
    kinds = [("test" if is_scored and seat.has_test else "", seat.keeps_models) for seat in seats]
    requests = {kind: m.Evaluate(kind[0], model, kind[1]) for kind in set(kinds) if any(kind)}
    if not requests:
        return {}
    found = _from_each_site(cluster, [requests.get(kind) for kind in kinds])
    return {seat.name: [each] for seat, each in zip(seats, found, strict=True) if seat.has_test}


def _publish_masked(cluster: Cluster, model: m.FittedModel) -> BySite:
    """Every site adds to the sums, if only zeros. Too few test files do not cost the model."""
    assert model.schema is not None
    seats = cluster.roster.seats
    try:
        found = ask(cluster, m.Evaluate("test", model, keep=True), model.schema.loss)
    except TooFewSites:
        note = f"not scored, since masks need test rows at {MIN_MASKED_SITES} sites or more"
        return {seat.name: [m.Evaluation(notes=(note,))] for seat in seats if seat.has_test}
    return {seat.name: [each] for seat, each in zip(seats, found, strict=True)}


def evaluate(cluster: Cluster, model: m.FittedModel) -> tuple[str, BySite]:
    """Score the test rows if any site has some, and else the sites' data. Also says which."""
    seats = cluster.roster.seats
    rows = "test" if any(seat.has_test for seat in seats) else "data"
    request = m.Evaluate(rows, model)
    if cluster.masks is not None and model.schema is not None:
        found = ask(cluster, request, model.schema.loss)
    else:
        asked = [request if rows == "data" or seat.has_test else None for seat in seats]
        found = _from_each_site(cluster, asked)
    return rows, {seat.name: [each] for seat, each in zip(seats, found, strict=True) if each}


def entry(loss: str, rows: str, by_site: BySite) -> dict[str, Any]:
    """The report's `evaluation`. `rows` says which were scored: test, data or folds."""
    function = LOSSES[loss]
    pooled = evaluation.measures(function, [each for some in by_site.values() for each in some])
    if ranks_folds := rows == "folds" and "auc" in pooled:
        pooled.pop("roc", None)
        pooled |= _within_folds(function, zip(*by_site.values(), strict=True))
    if any(each.is_pooled for some in by_site.values() for each in some):
        by_site = {}
    sites = {name: evaluation.measures(function, some) for name, some in by_site.items()}
    for name, measures in sites.items():
        if ranks_folds and measures["rows"]:
            measures.update(_within_folds(function, zip(by_site[name])))
        measures.pop("roc", None)
    return {"scored": rows, **pooled, "by_site": sites}


def _within_folds(loss: Loss, folds: Iterable[Sequence[m.Evaluation]]) -> dict[str, Any]:
    """The mean AUC and ROC curve of the folds that have both classes.

    Each fold has its own model, whose scores do not rank with another's.
    """
    found = [evaluation.measures(loss, fold) for fold in folds]
    if not (found := [each for each in found if each.get("auc") is not None]):
        return {"auc": None}
    false = np.linspace(0, 1, 101).round(2)
    curves = (each["roc"] for each in found)
    true = [np.interp(false, c["false_positive_rate"], c["true_positive_rate"]) for c in curves]
    roc = {
        "false_positive_rate": [0.0, *false.tolist()],
        "true_positive_rate": [0.0, *np.mean(true, axis=0).round(5).tolist()],
    }
    return {"auc": float(np.mean([each["auc"] for each in found])), "roc": roc}


def warnings(by_site: BySite) -> list[Notice]:
    scored = [(name, each) for name, some in by_site.items() for each in some]
    notes = [(name, note) for name, each in scored for note in each.notes]
    notes += [(name, _COUNTED_AS_WRONG) for name, each in scored if each.unknown_weight]
    return [
        Notice("scoring", f"Scoring at {name}: {printable(note, 2000).rstrip('.')}.", site=name)
        for name, note in dict.fromkeys(notes)
    ]
