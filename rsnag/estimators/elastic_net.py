"""Least squares with an L1 penalty, alone or beside an L2 penalty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import MultiOutputMixin

from rsnag.estimators.data import Data, Fit
from rsnag.estimators.parameters import grid, grid_length, listed, number, parameters, ratios
from rsnag.estimators.regressor import Regressor
from rsnag.estimators.search import Choice, ChosenPenalty
from rsnag.estimators.shards import Shards
from rsnag.estimators.single import GivenPenalty
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError


class SparseRegressor(Regressor):
    @property
    def sparse_coef_(self) -> Any:
        return sp.csr_matrix(self.coef_)

    @property
    def dual_gap_(self) -> Any:
        """The proven bound on how far the loss is above the optimum, for each target."""
        if isinstance(self.report_, list):
            return np.array([report["gap"] for report in self.report_], np.float64)
        return np.float64(self.report_["gap"])


@parameters
class Lasso(MultiOutputMixin, SparseRegressor, GivenPenalty):  # type: ignore[misc]
    """scikit-learn's Lasso, fitted across workers. Coefficients that are left out are exactly 0.

    `alpha`, `fit_intercept` and `warm_start` mean what they do there. The other options are the
    flags of `rsnag fit`. Beside what Ridge has, `fit` sets `sparse_coef_` and `dual_gap_`.
    """

    alpha: float = 1.0

    def _penalty(self) -> dict[str, Any]:
        return {"l2": number("alpha", self.alpha), "l1_ratio": 1.0}


@parameters
class ElasticNet(MultiOutputMixin, SparseRegressor, GivenPenalty):  # type: ignore[misc]
    """scikit-learn's ElasticNet, fitted across workers. It is Lasso with an `l1_ratio`."""

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5

    def _penalty(self) -> dict[str, Any]:
        return {"l2": number("alpha", self.alpha), "l1_ratio": number("l1_ratio", self.l1_ratio, 1)}


@parameters
class PenaltyPaths(ChosenPenalty):
    """A path of `alphas` for each L1 ratio."""

    _: KW_ONLY
    l1_ratio: float | Sequence[float] = 0.5
    alphas: int | Sequence[float] | Vector = 100
    eps: float = 1e-3

    def _choose(self, data: Data, measure: str) -> Choice:
        l1_ratios = ratios("l1_ratio", self.l1_ratio)
        paths = [{"l1_ratio": ratio, **self._path(data, ratio)} for ratio in l1_ratios]
        choice = self._search(data, paths, measure)
        self.l1_ratio_ = l1_ratios[choice.ratio]
        self.alpha_ = float(choice.grids[choice.ratio, choice.value])
        is_one_grid = len(paths) == 1 or grid_length("alphas", self.alphas) is None
        self.alphas_ = choice.grids[0] if is_one_grid else choice.grids
        choice.point_out_an_end("alpha", choice.grids[choice.ratio])
        return choice

    def _path(self, data: Data, l1_ratio: float) -> dict[str, Any]:
        """Given only their number, the job finds the values."""
        if (length := grid_length("alphas", self.alphas)) is None:
            return {"l2": tuple(sorted(grid("alphas", self.alphas), reverse=True))}
        if not (eps := number("eps", self.eps, 1)):
            raise InputError("eps is the smallest alpha over the largest, and must be above 0.")
        return {"l2": "auto", "path_length": length, "path_ratio": eps}


@parameters
class ElasticNetCV(SparseRegressor, PenaltyPaths):
    """scikit-learn's ElasticNetCV, fitted across workers. With `l1_ratio=1` it is LassoCV.

    `cv="sites"` leaves out one site at a time. Beside what ElasticNet has, `fit` sets `alpha_`,
    `l1_ratio_`, `alphas_` and `mse_path_`.
    """

    def _solve(self, data: Data, start: Model | None) -> Fit:
        choice = self._choose(data, "mean_squared_error")
        self.mse_path_ = np.squeeze(choice.measures)
        return choice.fit

    def _path(self, data: Data, l1_ratio: float) -> dict[str, Any]:
        """scikit-learn's values, where the rows here tell them."""
        if (path := super()._path(data, l1_ratio))["l2"] != "auto":
            return path
        if not l1_ratio:
            raise InputError(
                "With l1_ratio=0 no penalty is the largest. Give the values of alphas."
            )
        if not isinstance(data, Shards) or self.standardize or listed(self.unpenalised):
            return path
        centre = np.average(data.y, weights=data.weights) if self.fit_intercept else 0.0
        gradient = data.pooled().T @ ((data.y - centre) * data.weights) / data.weights.sum()
        top = max(np.abs(gradient).max() / l1_ratio, np.finfo(np.float64).resolution)
        values = np.geomspace(top, top * path["path_ratio"], path["path_length"])
        return {"l2": tuple(values.tolist())}
