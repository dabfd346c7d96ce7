"""A model as it is stored, and as it travels."""

import logging
import os
from dataclasses import replace

from rsnag.results.model import Model
from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.messages import FittedModel
from rsnag_common.schema.columns import Selection

log = logging.getLogger("rsnag")

Stored = str | os.PathLike[str] | Model


def as_model(fitted: FittedModel) -> Model:
    coef = fitted.coef.reshape(len(fitted.intercept), -1)
    return Model(coef, fitted.intercept, fitted.schema, fitted.selection, recipe=fitted.recipe)


def stored_model(stored: Stored) -> FittedModel:
    """From a model, its file, or a run's folder."""
    if not isinstance(stored, str | os.PathLike | Model):
        raise InputError(f"A model is a model.npz or a run's folder, not {type(stored).__name__}.")
    model = stored if isinstance(stored, Model) else Model.load(stored)
    return FittedModel(
        model.schema, model.selection, model.coef.ravel(), model.intercept, model.recipe
    )


def for_scoring(model: FittedModel, asked: Selection) -> FittedModel:
    """It reads the sites' files as it did its own, but for the columns and rule asked for."""
    if model.schema is None:
        raise InputError("Only a linear model can be scored, and this holds an objective's vector.")
    own = model.selection
    if asked.formula not in (None, own.formula):
        log.warning("A model is scored by its own terms, so the formula is ignored.")
    if own.formula is not None:
        Formula(own.formula).check_label(asked.label)
    if asked.missing == "mean" and not model.schema.means:
        raise InputError("The model holds no means to fill cells with. Pass --missing drop.")
    schema = replace(
        model.schema,
        label=model.schema.label or own.label or "",
        weights=asked.weights or model.schema.weights,
        exposure=asked.exposure or model.schema.exposure,
    )
    missing = own.missing if asked.missing == "error" else asked.missing
    selection = replace(
        own,
        label=asked.label,
        drop=asked.drop or own.drop,
        missing=missing,
        na=asked.na or own.na,
        index_base=asked.index_base,
        sheet=asked.sheet,
        where=asked.where or own.where,
    )
    return replace(model, schema=schema, selection=selection)
