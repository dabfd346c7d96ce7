"""Saying that the loss has no minimum, and which columns are the cause."""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.notices import Notice
from rsnag_common.problem.task import Problem
from rsnag_common.schema.columns import Schema
from rsnag_common.text import listing
from rsnag_server.setup.terms import terms
from rsnag_server.stopping.audits import Inspection


def is_complete(schema: Schema | None, problem: Problem, seen: Inspection) -> bool:
    """Whether a classifier with no penalty has every row right."""
    if schema is None or not schema.classes or problem.mu or problem.l1:
        return False
    return seen.score is not None and seen.score >= 1 - 1e-12


def warning(
    schema: Schema | None, problem: Problem, seen: Inspection, effects: Vector | None
) -> str:
    """Empty if there is no separation. `effects` are the features' parts in an escape, if any."""
    complete = is_complete(schema, problem, seen)
    if schema is None or not (complete or effects is not None):
        return ""
    columns = []
    if effects is not None:
        features = np.flatnonzero(effects > (0.2 if complete else 0.02) * effects.max())
        spared = {coordinate // problem.outputs for coordinate in problem.unpenalised}
        if (problem.mu or problem.l1) and not spared.issuperset(features.tolist()):
            return ""
        names = terms(schema)
        ranked = features[np.argsort(-effects[features], kind="stable")]
        columns = [names[feature] for feature in ranked]
    what = "every row" if complete else "some rows"
    text = (
        f"Separation: {listing(columns) if columns else 'the features'} can predict {what} "
        "perfectly, so the loss has no minimum. Such coefficients grow without limit, and their "
        "size means nothing. Add a penalty with --C, or drop or merge the columns."
    )
    return Notice("separation", text, terms=columns)
