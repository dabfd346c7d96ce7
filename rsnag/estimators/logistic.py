"""Logistic regression, and softmax for more than two classes."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from rsnag.estimators.base import LinearEstimator
from rsnag.estimators.shards import deal
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.normalise import normal_number


class LogisticRegression(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    """scikit-learn's L2-penalised LogisticRegression, fitted across workers.

    `C`, `class_weight` and `fit_intercept` mean what they do there; `C=np.inf` drops the penalty.
    The other options are the flags of `rsnag fit`. After `fit` it has `coef_`, `intercept_`,
    `classes_`, and in `report_` the content of report.json.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        class_weight: dict[Any, float] | str | None = None,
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
        self.C = C
        self.class_weight = class_weight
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
        shards = deal(self, X, y, sample_weight)
        check_classification_targets(shards.y)
        classes, targets = np.unique(shards.y, return_inverse=True)
        factors = compute_class_weight(
            self.class_weight, classes=classes, y=shards.y, sample_weight=shards.weights
        )
        # "balanced" gives an infinite factor to a class whose rows all weigh nothing.
        weights = shards.weights * np.where(shards.weights > 0, factors[targets], 0.0)
        if len(np.unique(targets[weights != 0])) < 2:
            raise InputError(
                "The rows that carry weight are all of one class, and a classifier needs two "
                "classes. Check y and the weights."
            )
        sources = shards.sources(targets, weights)
        model, self.report_ = self._run(sources, _loss(classes), self.C)
        self.classes_, self.coef_, self.intercept_ = classes, model.coef, model.intercept
        return self

    def decision_function(self, X: Any) -> Vector:
        """The log odds of the second class, or for more than two classes a column for each."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        best = self._logits(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_log_proba(self, X: Any) -> Vector:
        return np.asarray(log_softmax(self._logits(X), axis=1))

    def predict_proba(self, X: Any) -> Vector:
        return np.exp(self.predict_log_proba(X))

    def _logits(self, X: Any) -> Vector:
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if len(self.classes_) == 2 else scores

    def _model(self, schema: Schema) -> Model:
        labels = np.array(self.classes_.tolist())  # an array of objects could only be pickled
        names = (normal_number(c) if isinstance(c, float) else str(c) for c in labels.tolist())
        schema = replace(schema, loss=_loss(labels), classes=tuple(names))
        return Model(self.coef_, self.intercept_, schema, labels=labels)

    def _adopt(self, model: Model, path: str) -> None:
        if not len(model.classes):
            raise InputError(f"{path} holds a regression. Load it with rsnag.Ridge.load.")
        self.classes_, self.coef_, self.intercept_ = model.classes, model.coef, model.intercept
        if len(model.coef) == 2:  # --loss softmax on two classes
            self.coef_, self.intercept_ = np.diff(model.coef, axis=0), np.diff(model.intercept)


def _loss(classes: NDArray[Any]) -> str:
    return "logistic" if len(classes) == 2 else "softmax"
