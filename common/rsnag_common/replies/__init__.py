"""Every kind of reply that a site sends, with its statement. To add one, write its file and list
it here; docs/extending.md has the recipe."""

from rsnag_common import messages as m
from rsnag_common.replies import (
    curvature,
    description,
    fine_tuning,
    residuals,
    scores,
    tabulation,
    totals,
)
from rsnag_common.replies.statement import Statement

REPLIES: dict[type, Statement] = {
    statement.kind: statement
    for statement in (
        description.HELLO,
        description.KEYS,
        description.FAILURE,
        description.DESCRIPTION,
        totals.COLUMN_SUMS,
        totals.TOTALS,
        curvature.CURVATURE,
        curvature.WORKER_INIT,
        curvature.ANSWER,
        curvature.AUDIT_RESULT,
        curvature.PRODUCT,
        curvature.DIAGONAL,
        curvature.FACTORISATION,
        curvature.PROBE_RESULT,
        residuals.RESIDUAL_SUMS,
        scores.EVALUATION,
        tabulation.INVENTORY,
        tabulation.TABULATION,
        fine_tuning.PROPOSAL,
        fine_tuning.FIRST_LOSS,
        fine_tuning.FINAL_SCORES,
        Statement(m.Done, {}),
        Statement(m.Pong, {}),
    )
}
