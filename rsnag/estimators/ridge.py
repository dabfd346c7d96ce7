"""Least squares with an L2 penalty."""

import math
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from rsnag.estimators.base import LinearEstimator
from rsnag.estimators.shards import deal
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema


class Ridge(MultiOutputMixin, RegressorMixin, LinearEstimator):  # type: ignore[misc]
    """scikit-learn's Ridge, fitted across workers.

    `alpha` and `fit_intercept` mean what they do there. The other options are the flags of
    `rsnag fit`. After `fit` it has `coef_`, `intercept_`, and in `report_` the content of
    report.json. Several targets take a run each, and `report_` is then a list.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        standardize: bool = False,
        workers: int | None = None,
        backend: str = "inprocess",
        method: str = "auto",
        sketch: str = "auto",
        rank: int | None = None,
        bits: int | str = "auto",
        constants: str = "bound",
        tol: float | None = None,
        target_loss: float | None = None,
        max_rounds: int = 100_000,
        link: str | None = None,
        simulate_link: bool = False,
        ray_address: str | None = None,
        seed: int = 0,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.workers = workers
        self.backend = backend
        self.method = method
        self.sketch = sketch
        self.rank = rank
        self.bits = bits
        self.constants = constants
        self.tol = tol
        self.target_loss = target_loss
        self.max_rounds = max_rounds
        self.link = link
        self.simulate_link = simulate_link
        self.ray_address = ray_address
        self.seed = seed

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on one matrix, on lists with an entry a site, or on a list of (X, y) pairs."""
        alpha: Any = self.alpha
        if not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < math.inf):
            raise InputError(f"alpha must be one finite number of at least 0, not {alpha!r}.")
        shards = deal(self, X, y, sample_weight, multi_output=True, y_numeric=True)
        C = 1 / self.alpha if self.alpha else math.inf  # so that l2 = alpha / total weight
        models, reports = [], []
        for targets in shards.y.reshape(len(shards.y), -1).T.astype(np.float64):
            model, report = self._run(shards.sources(targets, shards.weights), "squared", C)
            models.append(model)
            reports.append(report)
        pick = 0 if len(models) == 1 else slice(None)
        self.coef_ = np.vstack([model.coef for model in models])[pick]
        self.intercept_ = np.concatenate([model.intercept for model in models])[pick]
        self.report_ = reports[pick]
        return self

    def predict(self, X: Any) -> Vector:
        return self._scores(X)

    def _model(self, schema: Schema) -> Model:
        if self.coef_.ndim > 1:
            raise InputError("A model file holds one target. Fit and save a Ridge for each.")
        return Model(self.coef_[None, :], np.array([self.intercept_]), schema)

    def _adopt(self, model: Model, path: str) -> None:
        if len(model.classes):
            raise InputError(
                f"{path} holds a classifier. Load it with rsnag.LogisticRegression.load."
            )
        self.coef_, self.intercept_ = model.coef[0], model.intercept[0]
