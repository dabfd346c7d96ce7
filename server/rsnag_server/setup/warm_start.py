"""A first iterate from an earlier model, whose columns, categories and classes may differ."""

import logging

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.messages import FittedModel
from rsnag_common.schema.normalise import name_key, value_key
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.setup.terms import terms

log = logging.getLogger("rsnag")

_LONG = 1000
"""From this many parameters, the start is rounded, or it would cost more to send than it saves."""
_KEPT_BITS = np.uint64(2**64 - 2**46)
"""A double's sign, its exponent, and six bits more."""


def warm_start(model: FittedModel, setup: ProblemSetup) -> Vector:
    old, new, problem = model.schema, setup.schema, setup.problem
    if model.recipe:
        raise InputError("--start-from holds a fine-tuned network. Use rsnag.torch.apply instead.")
    if old is None or new is None:
        if old is not new or len(model.coef) != problem.dimension:
            raise InputError("--start-from holds a model of another kind or size. Leave it out.")
        return model.coef
    old_classes, new_classes = (list(map(value_key, each.classes)) for each in (old, new))
    known = model.coef.reshape(len(model.intercept), -1)
    is_alike = old.loss == new.loss and (problem.outputs > 1 or old_classes == new_classes)
    if not is_alike and not (old_classes and set(old_classes) <= set(new_classes)):
        raise InputError(
            f"--start-from holds a model with {old.loss} loss, of the label {old.label!r}, and "
            "this job's loss or classes are others. Leave --start-from out."
        )
    offsets = model.intercept
    if len(known) == 1 and problem.outputs > 1:  # two classes have become more
        known, offsets = np.outer([-0.5, 0.5], known), np.array([-0.5, 0.5]) * offsets
    elif len(known) > problem.outputs == 1:
        known, offsets = np.diff(known, axis=0), np.diff(offsets)
    if problem.outputs == 1 and old_classes != new_classes:  # the other class is the event now
        known, offsets = -known, -offsets
    places = {name_key(term): place for place, term in enumerate(terms(old))}
    found = np.array([places.get(name_key(term), -1) for term in terms(new)], int)
    if old.features and new.features and not (found >= 0).any():
        raise InputError("--start-from shares no column with this data. Leave it out.")
    if lacking := int((found < 0).sum()):
        log.info("%s of the features are new since --start-from, and start at 0.", f"{lacking:,}")
    coef, intercept = np.zeros((problem.outputs, new.features)), np.zeros(problem.outputs)
    for output in range(problem.outputs):
        if problem.outputs == 1 or new_classes[output] in old_classes:
            row = 0 if problem.outputs == 1 else old_classes.index(new_classes[output])
            coef[output], intercept[output] = np.append(known[row], 0.0)[found], offsets[row]
    x = setup.units.iterate(coef, intercept)
    if len(x) >= _LONG:
        x = ((x.view(np.uint64) + np.uint64(2**45)) & _KEPT_BITS).view(np.float64)
    return x
