"""The end of fine-tuning: the sites take up the result, and score their held-out rows."""

import math
from typing import Any

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.notices import Notice
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import MONITORING


def finish(cluster: Cluster, shares: list[float], loss: float) -> dict[str, Any]:
    """Entries for the report. `loss` is the last, on the same sample as the sites' first."""
    pooled, each = cluster.ask(MONITORING, m.Finish(), m.FinalScores, shares, _check)
    entries: dict[str, Any] = {"first_loss": pooled.first_loss, "warnings": []}
    if loss > pooled.first_loss:
        text = (
            f"Fine-tuning raised the training loss from {pooled.first_loss:.4g} to {loss:.4g}. "
            "Lower --learning-rate."
        )
        entries["warnings"].append(Notice("loss_rose", text))
    if pooled.rows:
        named = zip(cluster.roster.seats, each, strict=True)
        by_site = {seat.name: _measures(scores) for seat, scores in named if scores.rows}
        entries["evaluation"] = {"scored": "test", **_measures(pooled), "by_site": by_site}
    return entries


def _check(scores: m.FinalScores) -> None:
    is_finite = math.isfinite(scores.loss + scores.weight + scores.first_loss)
    if not is_finite or scores.weight < 0 or scores.correct > scores.classified:
        raise ProtocolError("scores that are impossible")


def _measures(scores: m.FinalScores) -> dict[str, Any]:
    loss = scores.loss / scores.weight if scores.weight else None
    accuracy = {"accuracy": scores.correct / scores.classified} if scores.classified else {}
    return {"rows": scores.rows, "loss": loss, **accuracy}
