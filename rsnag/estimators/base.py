"""What the estimators share: the run, the scores, and the model file."""

import os
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from rsnag import session
from rsnag.job import Job
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Column, Schema, Selection, are_named
from rsnag_worker.sources import TableSource

_RUN_OPTIONS = (
    *("backend", "method", "sketch", "rank", "bits", "constants", "standardize", "seed"),
    *("target_loss", "max_rounds", "link", "simulate_link", "ray_address"),
)
_GAP = 1e-18
"""The default `tol`. A coefficient's error goes as the square root of the gap in the loss."""
_GRADIENT_RATIO = 1e-10
"""The default `tol` without a penalty, where it bounds the gradient's norm over its first."""


class LinearEstimator(BaseEstimator, ABC):  # type: ignore[misc]
    coef_: Vector
    intercept_: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, without pickle, in the format that `rsnag predict` reads."""
        check_is_fitted(self)
        columns = tuple(Column(name) for name in getattr(self, "feature_names_in_", ()))
        model = self._model(Schema(self.n_features_in_, "squared", columns=columns))
        try:
            model.save(path)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted estimator from what `save` or `rsnag fit --out` wrote, with default options."""
        model = Model.load(path)
        if model.schema is None:
            raise InputError(f"{path} holds the parameters of an objective, not a linear model.")
        estimator = cls()
        estimator._adopt(model, str(path))
        estimator.n_features_in_ = model.schema.features
        if are_named(model.schema.columns):
            estimator.feature_names_in_ = np.array(_feature_names(model.schema), dtype=object)
        return estimator

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _model(self, schema: Schema) -> Model:
        """The fitted model, given the schema of a regression on its features."""

    @abstractmethod
    def _adopt(self, model: Model, path: str) -> None:
        """Take a stored model's coefficients, or refuse one of another kind."""

    def _run(self, sources: list[TableSource], loss: str, C: Any) -> tuple[Model, dict[str, Any]]:
        for name in ("fit_intercept", "standardize", "simulate_link"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if C is None:
            raise InputError("C must be a positive number. For no penalty, pass C=np.inf.")
        default = _GRADIENT_RATIO if np.inf == C else _GAP
        job = Job.of(
            loss=loss,
            C=C,
            intercept=bool(self.fit_intercept),
            tol=default if self.tol is None else self.tol,
            **{name: getattr(self, name) for name in _RUN_OPTIONS},
        )
        outcome = session.fit(job, sources)
        if outcome.report["status"] == "max_rounds":
            message = f"{type(self).__name__}: {' '.join(outcome.report['warnings'])}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return folder.model_of(outcome, Selection()), outcome.report

    def _scores(self, X: Any) -> Vector:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse=["csr", "csc"])
        scores: Vector = X @ self.coef_.T + self.intercept_
        return scores


def _feature_names(schema: Schema) -> list[str]:
    """A text column becomes one name for each category, as `pandas.get_dummies` spells them."""
    names = []
    for column in schema.columns:
        names += [f"{column.name}_{category}" for category in column.categories] or [column.name]
    return names
