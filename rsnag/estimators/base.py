"""What the estimators share: the options of a run, the course of a fit, and the model file."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from rsnag.estimators import frames, notices
from rsnag.estimators.data import Data, Fit, RemoteData, SiteData, column_options
from rsnag.estimators.dealing import deal
from rsnag.estimators.job_options import JobOptions
from rsnag.estimators.parameters import flag, given, listed, parameters
from rsnag.estimators.raw import RawFrames, needs_reading
from rsnag.estimators.ray_data import RayData, is_in_ray
from rsnag.estimators.shards import Shards
from rsnag.results.model import Model
from rsnag.sites import Sites
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Column, Schema, Selection, are_named

_GAP = 1e-18
"""The default `tol`. A coefficient's error goes as the square root of the gap in the loss."""
_DUALITY_GAP = 1e-14
"""The default `tol` with an L1 penalty, whose bound cannot fall below the loss's round-off."""
_LASSO_GAP = 1e-11
"""That with no L2 part, where the bound is of first order in the coefficients' error."""
_GRADIENT_RATIO = 1e-10
"""The default `tol` without a penalty, where it also bounds the gradient's norm over its first."""
_KINDS = {
    "logistic": ("a classifier", "LogisticRegression"),
    "softmax": ("a classifier", "LogisticRegression"),
    "squared": ("a regression", "Ridge"),
    "poisson": ("a Poisson regression", "PoissonRegressor"),
}


class LinearModel(BaseEstimator, ABC):  # type: ignore[misc]
    """An estimator once it is fitted or loaded."""

    _losses: ClassVar[tuple[str, ...]]
    coef_: Vector
    intercept_: Any
    _encoding: tuple[Schema, Selection] | None = None
    """How the raw columns become features, if the model came from sites or from a file."""
    _names: list[Any] | None = None
    """The names of the columns where they are not all text, since scikit-learn keeps none then."""
    _exposure = ""
    """The name of the fit's exposures, if it had any."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, without pickle, in the format that `rsnag predict` reads."""
        try:
            self._stored().save(path)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted estimator from what `save` or `rsnag fit --out` wrote, with default options."""
        model = Model.load(path)
        if model.schema is None:
            raise InputError(f"{path} holds the parameters of an objective, not a linear model.")
        if model.schema.loss not in cls._losses:
            if model.schema.loss not in _KINDS:
                raise InputError(
                    f"{path} holds a fit of the {model.schema.loss} loss, which no estimator "
                    "has. Use it with `rsnag predict`."
                )
            kind, name = _KINDS[model.schema.loss]
            raise InputError(f"{path} holds {kind}. Load it with rsnag.{name}.load.")
        estimator = cls()
        estimator._adopt([model])
        estimator._keep_encoding(model)
        return estimator

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _adopt(self, models: list[Model]) -> None:
        """Take the coefficients of a model for each target."""

    @abstractmethod
    def _models(self, schema: Schema, selection: Selection) -> list[Model]:
        """A model for each target, under this encoding."""

    def _keep_encoding(self, model: Model) -> None:
        assert model.schema is not None
        self._encoding, self._exposure = (model.schema, model.selection), model.schema.exposure
        self.n_features_in_ = model.schema.features
        if are_named(model.schema.columns):
            self.feature_names_in_ = np.array(frames.dummy_names(model.schema), dtype=object)

    def _each_target(self) -> list[Model]:
        check_is_fitted(self)
        if self._encoding is not None:
            return self._models(*self._encoding)
        names = list(getattr(self, "feature_names_in_", self._names or ()))
        is_numbered = names == list(range(len(names)))
        columns = () if is_numbered else tuple(Column(str(name)) for name in names)
        schema = Schema(self.n_features_in_, self._losses[0], columns=columns)
        selection = (
            Selection(schema.loss, exposure=self._exposure) if self._exposure else Selection()
        )
        return self._models(replace(schema, exposure=self._exposure), selection)

    def _stored(self) -> Model:
        first, *others = self._each_target()
        if others:
            raise InputError("A model file holds one target. Fit and save an estimator for each.")
        return first

    def _scores(self, X: Any) -> Vector:
        return self._scores_and_exposures(X)[0]

    def _scores_and_exposures(self, X: Any) -> tuple[Vector, Vector | None]:
        """NaN for a raw row that the model's rule for empty cells leaves out."""
        check_is_fitted(self)
        if isinstance(X, Sites):
            raise InputError(
                "Predictions for the sites' rows stay at the sites: run `rsnag predict` there. "
                "From here, use sites.evaluate(model) or model.score(sites, label)."
            )
        if is_in_ray(X):
            raise InputError(
                "Rows in Ray are predicted where they lie, as in "
                "rows.map_batches(lambda batch: {'predicted': model.predict(batch)})."
            )
        if isinstance(X, Mapping) and not hasattr(X, "tocsr"):  # a DOK matrix is one too
            X = frames.of_batch(X)
        if self._encoding is None or not frames.is_raw(X, *self._encoding):
            return self._features(X) @ self.coef_.T + self.intercept_, None
        query = frames.encode(X, *self._encoding)
        for concern in frames.concerns(query):
            notices.warn(concern)

        def spread(values: Vector) -> Vector:
            whole = np.full((len(query.kept), *values.shape[1:]), np.nan)
            whole[query.kept] = values
            return whole

        exposures = None if query.exposures is None else spread(query.exposures)
        return spread(query.matrix @ self.coef_.T + self.intercept_), exposures

    def _features(self, X: Any) -> Any:
        if self._names is not None and (own := frames.column_names(X)) is not None:
            if set(own).isdisjoint(self._names):
                notices.warn("X has none of the fit's column names, so they are taken in order.")
                X = frames.lined_up(X, own)
            else:
                X = frames.lined_up(X, self._names)
        indices = () if self._encoding is None else self._encoding[0].indices
        if indices and hasattr(X, "tocsr") and X.shape[1] > indices[-1]:
            X = X.tocsr()[:, list(indices)]  # of a very wide file, the model has the columns in use
        return validate_data(self, X, reset=False, accept_sparse=["csr", "csc"])

    def _remote(self, X: Any, y: Any, **per_row: Any) -> RemoteData | RawFrames | None:
        """The rows to score, if workers do that: they lie elsewhere, or hold their own outcome."""
        if isinstance(X, Sites):
            return SiteData(column_options(y, per_row), X)
        if y is None and self._encoding and not is_in_ray(X):
            return RawFrames.of(self, X, y, per_row)
        return RayData.of(self, X, y, per_row) if is_in_ray(X) else None

    @staticmethod
    def _column(X: Any, value: Any) -> Any:
        """The values themselves, or the column of the frame X that they name."""
        if not isinstance(value, str):
            return value
        if value not in (frames.column_names(X) or ()):
            raise InputError(f"X has no column {value!r}. Pass the values, or a column's name.")
        return X[value]


@parameters
class LinearEstimator(JobOptions, LinearModel):
    """The course of a fit, and the parameters that a job does not take as they are."""

    _: KW_ONLY
    fit_intercept: bool = True
    unpenalised: Sequence[Any] = ()
    workers: int | None = None
    tol: float | None = None

    @abstractmethod
    def _targets(self, shards: Shards) -> list[Shards]:
        """The shards as their workers take them, for each target."""

    @abstractmethod
    def _solve(self, data: Data, start: Model | None) -> Fit:
        """Fit one target, and set the fitted attributes that are this estimator's own."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing in ("drop", "mean")
        return tags

    def _starts(self) -> list[Model]:
        """The model to start from, for each target or for none."""
        return []

    def _count_rounds(self, rounds: list[int]) -> Any:
        return rounds[0] if len(rounds) == 1 else rounds

    def _fit(self, X: Any, y: Any, **per_row: Any) -> Self:
        """A fit that fails or is interrupted leaves the estimator as it was."""
        starts, before = self._starts(), dict(vars(self))
        for name in before:
            if name.endswith("_") or name in ("_encoding", "_names", "_exposure"):
                delattr(self, name)
        try:
            fits = self._fit_afresh(X, y, per_row, starts)
        except BaseException:
            self.__dict__ = before
            raise
        for fit in fits:
            notices.pass_on(fit.report, type(self).__name__)
        return self

    def _fit_afresh(
        self, X: Any, y: Any, per_row: dict[str, Any], starts: list[Model]
    ) -> list[Fit]:
        targets: Sequence[Data]
        if isinstance(X, Sites) or is_in_ray(X):
            if getattr(self, "class_weight", None) is not None:
                raise InputError(
                    "class_weight needs the labels here, and they stay at the sites or in Ray. "
                    "Give the rows a column of weights, and name it as sample_weight."
                )
            targets = [(SiteData if isinstance(X, Sites) else RayData).of(self, X, y, per_row)]
        elif needs_reading(self, X, y, per_row):
            targets = [RawFrames.of(self, X, y, per_row)]
        else:
            shards = deal(self, X, y, per_row)
            self._exposure = "" if shards.exposures is None else "(exposure)"
            targets = self._targets(shards)
            if shards.names is not None and not frames.are_text(shards.names):
                self._names = shards.names
        if starts and len(starts) != len(targets):
            raise InputError(
                f"y has {len(targets)} targets, and the model to start from has {len(starts)}. "
                "Leave out start_from and warm_start."
            )
        fits = [self._solve(data, starts[k] if starts else None) for k, data in enumerate(targets)]
        self._adopt([fit.model for fit in fits])
        if not isinstance(targets[0], Shards):
            self._keep_encoding(fits[0].model)
        reports = [fit.report for fit in fits]
        self.report_: Any = reports[0] if len(reports) == 1 else reports
        self.n_iter_ = self._count_rounds([report["rounds"] for report in reports])
        return fits

    def _run(self, data: Data, **keywords: Any) -> Fit:
        """One job, with this estimator's options and these for the penalty."""
        is_unpenalised = keywords.get("C") == math.inf or keywords.get("l2") == 0
        gap = {0: _GAP, 1: _LASSO_GAP}.get(keywords.get("l1_ratio") or 0, _DUALITY_GAP)
        default = _GRADIENT_RATIO if is_unpenalised else gap
        options = {
            **given(self, JobOptions),
            "intercept": flag("fit_intercept", self.fit_intercept),
            "unpenalised": listed(self.unpenalised),
            "tol": default if self.tol is None else self.tol,
            "loss": self._losses[0] if len(self._losses) == 1 else "auto",
        }
        return data.fit(options | {"needs_classes": len(self._losses) > 1} | keywords)
