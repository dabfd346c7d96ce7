"""What the regressors share."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from rsnag.estimators.base import LinearEstimator
from rsnag.estimators.shards import Shards
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.schema.columns import Schema, Selection


class Regressor(RegressorMixin, LinearEstimator):  # type: ignore[misc]
    """Several targets take a run each."""

    _losses: ClassVar[tuple[str, ...]] = ("squared",)

    def predict(self, X: Any) -> Vector:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². With `Sites` or a raw frame, the other arguments may name columns."""
        if remote := self._remote(X, y, sample_weight=sample_weight):
            r2 = remote.evaluate(self._stored())["r2"]
            return np.nan if r2 is None else float(r2)
        y, predicted, weights = self._scored(X, y, self.predict(X), sample_weight)
        return float(r2_score(y, predicted, sample_weight=weights))

    def _scored(self, X: Any, y: Any, predicted: Vector, weights: Any) -> tuple[Any, Vector, Any]:
        """Without the raw rows that have no label or no prediction."""
        y, weights = self._column(X, y), self._column(X, weights)
        if self._encoding is None or np.shape(y) != predicted.shape:
            return y, predicted, weights
        y = np.asarray(y, np.float64)
        used = ~np.isnan(y + predicted)
        return y[used], predicted[used], None if weights is None else np.asarray(weights)[used]

    def _targets(self, shards: Shards) -> list[Shards]:
        columns = shards.y.reshape(len(shards.y), -1).T.astype(np.float64)
        return [replace(shards, y=column) for column in columns]

    def _adopt(self, models: list[Model]) -> None:
        pick = 0 if len(models) == 1 else slice(None)
        self.coef_ = np.vstack([model.coef for model in models])[pick]
        self.intercept_ = np.concatenate([model.intercept for model in models])[pick]

    def _models(self, schema: Schema, selection: Selection) -> list[Model]:
        pairs = zip(np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_), strict=True)
        return [Model(coef[None], np.array([offset]), schema, selection) for coef, offset in pairs]
