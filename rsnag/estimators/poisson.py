"""Regression of counts, with a log link and exposures."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.metrics import mean_poisson_deviance

from rsnag.estimators import notices
from rsnag.estimators.data import column_options
from rsnag.estimators.dealing import row_values
from rsnag.estimators.parameters import number, parameters
from rsnag.estimators.regressor import Regressor
from rsnag.estimators.shards import Shards
from rsnag.estimators.single import WithStandardErrors
from rsnag.sites import Sites
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError


@parameters
class PoissonRegressor(Regressor, WithStandardErrors):
    """scikit-learn's PoissonRegressor, fitted across workers.

    `alpha`, `fit_intercept` and `warm_start` mean what they do there. The other options are the
    flags of `rsnag fit`. A row's expected count is its `exposure` times exp(X·coef_ + intercept_).
    """

    _losses = ("poisson",)

    alpha: float = 1.0

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, exposure: Any = None) -> Self:
        """Fit on a matrix, on lists with an entry a site, on (X, y) pairs, or on `Sites`.

        With `Sites`, the other arguments are the names of columns.
        """
        return self._fit(X, y, sample_weight=sample_weight, exposure=exposure)

    def predict(self, X: Any, exposure: Any = None) -> Vector:
        """Expected counts. Unless given, exposures are those in the fit's column of X, or 1."""
        rates, exposures = self._rates_and_exposures(X, exposure)
        return rates * exposures

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """D², the share of the deviance of one rate for all rows that the model explains."""
        if isinstance(X, Sites):
            per_row = {"sample_weight": sample_weight, "exposure": exposure}
            return self._score_on_sites(X, column_options(y, per_row))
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

    def _penalty(self) -> dict[str, Any]:
        return self._unless_standard_errors({"l2": number("alpha", self.alpha)}, alpha=0)

    def _targets(self, shards: Shards) -> list[Shards]:
        if (shards.y < 0).any():
            row = int(shards.y.argmin())
            raise InputError(f"y[{row}] is {shards.y[row]:g}, and a count cannot be negative.")
        return super()._targets(shards)

    def _rates_and_exposures(self, X: Any, exposure: Any) -> tuple[Vector, Vector]:
        scores, found = self._scores_and_exposures(X)
        if exposure is not None or found is None:
            if exposure is None and self._encoding and (name := self._encoding[0].exposure):
                notices.warn(f"X has no column {name!r}, so each row has an exposure of 1.")
            found = row_values("exposure", self._column(X, exposure), len(scores))
        return np.exp(scores), found

    def _score_on_sites(self, sites: Sites, options: dict[str, str]) -> float:
        """The loss of one log rate b for all rows is A·exp(b) − B·b + K. Three values fix it."""
        model = self._stored()
        steps = np.array([-1.0, 0.0, 1.0])
        constants = [replace(model, coef=0 * model.coef, intercept=np.array([b])) for b in steps]
        own, *losses = (sites._evaluate(each, options)["loss"] for each in (model, *constants))
        A, B, K = np.linalg.solve(np.column_stack([np.exp(steps), -steps, np.ones(3)]), losses)
        return float(1 - own / (B - B * np.log(B / A) + K))
