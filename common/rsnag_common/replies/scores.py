"""What a site tells of the rows that it has scored."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.coding.precision import Absolute, Digits, Precision, Total
from rsnag_common.problem import histogram
from rsnag_common.replies.description import MESSAGE, ROWS
from rsnag_common.replies.statement import (
    Disclosure,
    FieldRule,
    Mean,
    Own,
    Statement,
    Sum,
    Summands,
)

_SCORED = ("--cv", "--test", "--evaluate")
_MEASURES = Disclosure(
    "the weight, mean loss and accuracy or squared error of the rows that it scores", _SCORED
)
_SPREAD = Disclosure("the mean and variance of those rows' outcomes, or of their scores", _SCORED)
_BINS = Disclosure(
    "for two classes, those rows' AUC and binned scores of each class, whose bins may hold one row "
    "each if there is no policy",
    _SCORED,
)
_HISTOGRAM = Disclosure("a histogram of each class's scores, on edges that all share", _SCORED)
_MOMENTS = ("weight", "loss", "score", "target", "target squared", "margin", "margin squared")
_ROUND_OFF = 1e-14
"""A variance below this share of the mean square is lost in taking the difference."""


class _EvaluationStatement(Statement):
    """Without masks each site's is wanted, for the scores by site, and `evaluation.measures` pools
    any choice of them. Under masks there is one for all sites, and its bins take a second request.
    """

    def summands(self, request: m.Evaluate, reply: m.Evaluation, share: float) -> Summands:
        if request.binning is not None:
            counts = reply.histogram
            vectors = [np.zeros(histogram.SIZE) if counts is None else counts]
        else:
            target, margin = reply.target_mean - request.centre, reply.margin_mean
            means = [1.0, reply.loss, reply.score, target, reply.target_variance + target * target]
            means += [margin, reply.margin_variance + margin * margin]
            vectors = [np.array([reply.weight * mean]) for mean in means]
            vectors.append(np.array([reply.unknown_weight or 0.0]))
        return Summands(self.visible(reply), vectors, is_empty=not reply.rows)

    def precisions(self, request: m.Evaluate) -> Sequence[Precision]:
        if request.binning is not None:
            return [Absolute("Evaluation.histogram", 1e-8, reach=1.0)]
        return [Digits(f"Evaluation.{name}") for name in (*_MOMENTS, "unknown weight")]

    def from_totals(
        self, request: m.Evaluate, totals: Sequence[Total], visible: Sequence[m.Evaluation]
    ) -> m.Evaluation:
        pooled = m.Evaluation(sum(each.rows for each in visible))
        if request.binning is not None:
            return replace(pooled, histogram=totals[0].values)
        weight, *sums, unknown_weight = (float(total.values[0]) for total in totals)
        loss, score, target, target2, margin, margin2 = (each / weight for each in sums)
        return replace(
            pooled,
            weight=weight,
            loss=loss,
            score=score,
            target_mean=target + request.centre,
            target_variance=_variance(target, target2),
            margin_mean=margin,
            margin_variance=_variance(margin, margin2),
            unknown_weight=unknown_weight or None,
        )


def _variance(mean: float, mean_square: float) -> float:
    variance = mean_square - mean * mean
    return variance if variance > _ROUND_OFF * mean_square else 0.0


EVALUATION = _EvaluationStatement(
    m.Evaluation,
    {
        "rows": Own(ROWS),
        "notes": Own(MESSAGE),
        **dict.fromkeys(("weight", "loss", "score"), Mean(_MEASURES)),
        **dict.fromkeys(("target_mean", "target_variance"), Mean(_SPREAD)),
        **dict.fromkeys(("margin_mean", "margin_variance"), Mean(_SPREAD)),
        "unknown_weight": Sum(_MEASURES),
        "bins": FieldRule(_BINS),
        "is_pooled": Own(None),
        "histogram": Sum(_HISTOGRAM),
    },
)
