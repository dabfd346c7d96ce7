"""Regression of counts, with a log link and exposures."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from sklearn.metrics import mean_poisson_deviance

from rsnag.estimators import notices
from rsnag.estimators.data import Data, Fit, RemoteData
from rsnag.estimators.dealing import row_values
from rsnag.estimators.elastic_net import PenaltyPaths
from rsnag.estimators.parameters import number, parameters
from rsnag.estimators.raw import RawFrames
from rsnag.estimators.regressor import Regressor
from rsnag.estimators.shards import Shards
from rsnag.estimators.single import WithStandardErrors
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError


class CountRegressor(Regressor):
    """A row's expected count is its `exposure` times exp(X·coef_ + intercept_)."""

    _losses = ("poisson",)

    def predict(self, X: Any, exposure: Any = None) -> Vector:
        """Expected counts. Unless given, exposures are those in the fit's column of X, or 1."""
        rates, exposures = self._rates_and_exposures(X, exposure)
        return rates * exposures

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """D², the share of the deviance of one rate for all rows that the model explains."""
        if remote := self._remote(X, y, sample_weight=sample_weight, exposure=exposure):
            return self._score_remotely(remote)
        rates, exposures = self._rates_and_exposures(X, exposure)
        predicted = rates * exposures
        _, exposures, _ = self._scored(X, y, exposures + 0 * rates, None)
        y, predicted, weights = self._scored(X, y, predicted, sample_weight)
        deviance = mean_poisson_deviance(y, predicted, sample_weight=weights)
        rate = np.average(np.ravel(y), weights=weights) / np.average(exposures, weights=weights)
        if not rate:
            return -np.inf
        null = mean_poisson_deviance(y, rate * exposures, sample_weight=weights)
        return float(1 - np.divide(deviance, null))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _targets(self, shards: Shards) -> list[Shards]:
        if (shards.y < 0).any():
            row = int(shards.y.argmin())
            raise InputError(f"y[{row}] is {shards.y[row]:g}, and a count cannot be negative.")
        return super()._targets(shards)

    def _rates_and_exposures(self, X: Any, exposure: Any) -> tuple[Vector, Vector]:
        scores, found = self._scores_and_exposures(X)
        if exposure is not None or found is None:
            name = self._encoding[0].exposure if self._encoding else self._exposure
            if exposure is None and name:
                notices.warn(
                    f"The model was fitted with {name!r}, which X lacks, so each row has an "
                    "exposure of 1. Pass exposure=, within a search by metadata routing."
                )
            found = row_values("exposure", self._column(X, exposure), len(scores))
        return np.exp(scores), found

    def _score_remotely(self, rows: RemoteData | RawFrames) -> float:
        """The loss of one log rate b for all rows is A·exp(b) − B·b + K. Three values fix it."""
        model = self._stored()
        steps = np.array([-1.0, 0.0, 1.0])
        constants = [replace(model, coef=0 * model.coef, intercept=np.array([b])) for b in steps]
        own, *losses = (rows.evaluate(each)["loss"] for each in (model, *constants))
        A, B, K = np.linalg.solve(np.column_stack([np.exp(steps), -steps, np.ones(3)]), losses)
        return float(1 - own / (B - B * np.log(B / A) + K))


@parameters
class PoissonRegressor(CountRegressor, WithStandardErrors):
    """scikit-learn's PoissonRegressor, fitted across workers. With `l1_ratio=1` it is a lasso.

    `alpha`, `fit_intercept` and `warm_start` mean what they do there. The other options are the
    flags of `rsnag fit`.
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.0

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        exposure: Any = None,
        *,
        cluster: Any = None,
    ) -> Self:
        """As Ridge's, with the exposures that multiply the rows' expected counts."""
        return self._fit(X, y, sample_weight=sample_weight, exposure=exposure, cluster=cluster)

    def _penalty(self) -> dict[str, Any]:
        penalty = {
            "l2": number("alpha", self.alpha),
            "l1_ratio": number("l1_ratio", self.l1_ratio, 1),
        }
        return self._unless_standard_errors(penalty, alpha=0, l1_ratio=0)


@parameters
class PoissonRegressorCV(CountRegressor, PenaltyPaths):
    """PoissonRegressor with `alpha` and `l1_ratio` chosen by held-out deviance, as in ElasticNetCV.

    Beside what PoissonRegressor has, `fit` sets `alpha_`, `l1_ratio_`, `alphas_`, and
    `deviance_path_` by alpha and fold.
    """

    _: KW_ONLY
    l1_ratio: float | Sequence[float] = 0.0
    alphas: int | Sequence[float] | Vector = 20

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        exposure: Any = None,
    ) -> Self:
        """As RidgeCV's, with the exposures that multiply the rows' expected counts."""
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, exposure=exposure)

    def _solve(self, data: Data, start: Model | None) -> Fit:
        choice = self._choose(data, "loss")
        self.deviance_path_ = 2 * np.squeeze(choice.measures)
        return choice.fit
