"""The end of fine-tuning: the sites take up the result, and score their held-out rows."""

import math
from typing import Any

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.limits import MIN_MASKED_SITES
from rsnag_common.notices import Notice
from rsnag_common.replies.fine_tuning import FirstLoss, RecallFirstLoss
from rsnag_server.masking.summation import TooFewSites
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import MONITORING


def finish(cluster: Cluster, shares: list[float], loss: float) -> dict[str, Any]:
    """Entries for the report. `loss` is the last, on the same sample as the sites' first."""
    first = cluster.ask(MONITORING, RecallFirstLoss(), FirstLoss, shares).pooled.loss
    warnings: list[Notice] = []
    entries: dict[str, Any] = {"first_loss": first, "warnings": warnings}
    if loss > first:
        text = f"Fine-tuning raised the training loss from {first:.4g} to {loss:.4g}."
        warnings.append(Notice("loss_rose", f"{text} Lower --learning-rate."))
    seats = cluster.roster.seats
    try:
        pooled, each = cluster.ask(MONITORING, m.Finish(), m.FinalScores, shares, _check)
    except TooFewSites:  # the sites have taken up the result all the same
        if any(seat.has_test for seat in seats):
            text = f"Not scored, since masks need test rows at {MIN_MASKED_SITES} sites or more."
            warnings.append(Notice("scoring", text))
        return entries
    if pooled.rows:
        named = zip(seats, each, strict=True)
        by_site = {seat.name: _measures(scores) for seat, scores in named if scores.rows}
        entries["evaluation"] = {"scored": "test", **_measures(pooled), "by_site": by_site}
    return entries


def _check(scores: m.FinalScores) -> None:
    is_finite = math.isfinite(scores.loss + scores.weight)
    if not is_finite or scores.weight < 0 or scores.correct > scores.classified:
        raise ProtocolError("scores that are impossible")


def _measures(scores: m.FinalScores) -> dict[str, Any]:
    loss = scores.loss / scores.weight if scores.weight else None
    accuracy = {"accuracy": scores.correct / scores.classified} if scores.classified else {}
    return {"rows": scores.rows, "loss": loss, **accuracy}
