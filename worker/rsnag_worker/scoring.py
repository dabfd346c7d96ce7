"""The one way to line up a fitted model's margins with a file's labels, for every kind of score."""

from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.normalise import value_key
from rsnag_worker.readers import Query


class ScoredRows(NamedTuple):
    """A row of a class that the model lacks has no finite loss, and counts only as wrong."""

    margins: Vector
    targets: Vector
    weights: Vector
    """These three are of the rows whose label the model knows."""
    unknown_rows: int
    unknown_weight: float
    unlabelled_rows: int

    @classmethod
    def of(cls, query: Query, schema: Schema, coef: Vector, intercept: Vector) -> "ScoredRows":
        if len({value_key(name) for name in schema.classes}) < len(schema.classes):
            text = "some classes differ only in spelling, which files do not keep."
            raise InputError(text, redacted=text)
        usable, targets = query.targets(schema)
        weights = np.ones(len(usable)) if query.weights is None else query.weights
        margins = np.asarray(query.matrix @ coef.reshape(len(intercept), -1).T) + intercept
        margins = margins[:, 0] if len(intercept) == 1 else margins
        if query.exposures is not None:
            margins += np.log(query.exposures)
        labelled = ~query.labels.is_empty if schema.classes and query.labels else usable
        unknown = weights[labelled & ~usable]
        left_out = len(unknown), float(unknown.sum()), int((~labelled).sum())
        return cls(margins[usable], targets, weights[usable], *left_out)
