"""Least squares with an L2 penalty."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin

from rsnag.estimators.data import Data, Fit
from rsnag.estimators.parameters import grid, number, parameters
from rsnag.estimators.regressor import Regressor
from rsnag.estimators.search import ChosenPenalty
from rsnag.estimators.single import WithStandardErrors
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError


@parameters
class Ridge(MultiOutputMixin, Regressor, WithStandardErrors):  # type: ignore[misc]
    """scikit-learn's Ridge, fitted across workers.

    `alpha` and `fit_intercept` mean what they do there. The other options are the flags of
    `rsnag fit`. After `fit` it has `coef_`, `intercept_`, `n_iter_`, and in `report_` the content
    of report.json. Several targets take a run each, and `report_` is then a list.
    """

    alpha: float = 1.0

    def _penalty(self) -> dict[str, Any]:
        alpha = number("alpha", self.alpha)
        C = 1 / alpha if alpha else math.inf  # so that l2 = alpha / total weight
        return self._unless_standard_errors({"C": C}, alpha=0)

    def _count_rounds(self, rounds: list[int]) -> Any:
        return np.array(rounds)


@parameters
class RidgeCV(Regressor, ChosenPenalty):
    """scikit-learn's RidgeCV with folds, fitted across workers. It chooses by squared error.

    `cv="sites"` leaves out one site at a time. Beside what Ridge has, `fit` sets `alpha_`,
    `best_score_`, and `mse_path_` by alpha and fold.
    """

    alphas: Sequence[float] | Vector = (0.1, 1.0, 10.0)
    _: KW_ONLY
    cv: Any = 5
    scoring: str | None = None

    def _solve(self, data: Data, start: Model | None) -> Fit:
        if self.cv is None:
            raise InputError(
                "cv=None means leaving out one row at a time, which would take a fit for each "
                "row. Pass a number of folds, or 'sites'."
            )
        measure = self._measure(self.scoring, {"neg_mean_squared_error": "mean_squared_error"})
        alphas = grid("alphas", self.alphas)
        choice = self._search(data, [{"C": tuple(1 / alpha for alpha in alphas)}], measure)
        self.alpha_, self.mse_path_ = alphas[choice.value], choice.measures[0]
        self.best_score_ = -float(self.mse_path_[choice.value].mean())
        choice.point_out_an_end("alpha", alphas)
        return choice.fit
