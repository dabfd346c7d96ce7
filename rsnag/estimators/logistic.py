"""Logistic regression, and softmax for more than two classes."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import log_loss
from sklearn.utils.multiclass import check_classification_targets

from rsnag.estimators.base import LinearEstimator
from rsnag.estimators.data import Data, Fit
from rsnag.estimators.dealing import row_values
from rsnag.estimators.parameters import flag, grid, grid_length, number, parameters, ratios
from rsnag.estimators.search import ChosenPenalty
from rsnag.estimators.shards import Shards, class_weighted
from rsnag.estimators.single import WithStandardErrors
from rsnag.results.model import Model
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema, Selection
from rsnag_common.schema.labels import loss_for_classes
from rsnag_common.schema.normalise import fold, normal_number
from rsnag_worker.readers.arrays import label_cells


@parameters
class Classifier(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    _losses = ("logistic", "softmax")

    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None
    event: Any = None

    _is_reversed = False
    """Whether the event is the first of `classes_`, which scikit-learn's scorers need in order."""

    @property
    def event_(self) -> Any:
        """Of two classes, the one whose log odds `coef_` and `intercept_` give."""
        return self._model_classes[1] if len(self.classes_) == 2 else None

    def decision_function(self, X: Any) -> Vector:
        """The log odds of the second class, or for more than two classes a column for each."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict(self, X: Any) -> NDArray[Any]:
        """None for a raw row that the model's rule for empty cells leaves out."""
        logits = self._logits(X)
        best, is_left_out = self.classes_[logits.argmax(axis=1)], np.isnan(logits[:, -1])
        if is_left_out.any():
            best = best.astype(object)
            best[is_left_out] = None
        return np.asarray(best)

    def predict_log_proba(self, X: Any) -> Vector:
        return np.asarray(log_softmax(self._logits(X), axis=1))

    def predict_proba(self, X: Any) -> Vector:
        return np.exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. With `Sites` or a raw frame, the other arguments may name columns."""
        return self._mean(X, y, sample_weight, "accuracy")

    def _mean(self, X: Any, y: Any, sample_weight: Any, measure: str) -> float:
        """The accuracy or the log loss, over the rows that have a label and a prediction."""
        if remote := self._remote(X, y, sample_weight=sample_weight):
            return float(remote.evaluate(self._stored())[measure])
        y, sample_weight = self._column(X, y), self._column(X, sample_weight)
        if self._encoding is None and measure == "accuracy":
            return float(super().score(X, y, sample_weight))
        chances = self.predict_proba(X)
        if self._encoding is None:
            return float(log_loss(y, chances, sample_weight=sample_weight, labels=self.classes_))
        labels = np.asarray(y, object).ravel()
        codes = {label: code for code, label in enumerate(self.classes_.tolist())}
        cells = label_cells(labels, len(chances), "score")  # as a file spells them: True is "true"
        truth = np.array(list(map(codes.get, labels, cells.positions(_spelled(self.classes_)))))
        used = ~np.isnan(chances[:, -1]) & ~cells.is_empty
        weights = row_values("sample_weight", sample_weight, len(chances))[used]
        if not weights.any():
            raise InputError("No row has both a label and a prediction, so there is no score.")
        truth, chances = truth[used], chances[used]
        if measure == "accuracy":
            return float(np.average(chances.argmax(axis=1) == truth, weights=weights))
        return float(log_loss(truth, chances, sample_weight=weights, labels=range(len(codes))))

    @property
    def _model_classes(self) -> NDArray[Any]:
        """With the event second."""
        return np.asarray(self.classes_[::-1] if self._is_reversed else self.classes_)

    def _logits(self, X: Any) -> Vector:
        scores = self._scores(X)
        if len(self.classes_) > 2:
            return scores
        return np.hstack([np.zeros_like(scores), -scores if self._is_reversed else scores])

    def _targets(self, shards: Shards) -> list[Shards]:
        check_classification_targets(shards.y)
        classes, targets = np.unique(shards.y, return_inverse=True)
        weights = class_weighted(self.class_weight, shards.y, shards.weights)
        if len(np.unique(targets[weights != 0])) < 2:
            raise InputError(
                "The rows that carry weight are all of one class, and a classifier needs two "
                "classes. Check y and the weights."
            )
        return [replace(shards, y=targets, weights=weights, classes=classes)]

    def _count_rounds(self, rounds: list[int]) -> Any:
        return np.array(rounds)

    def _adopt(self, models: list[Model]) -> None:
        (model,) = models
        self.classes_, self.coef_, self.intercept_ = model.classes, model.coef, model.intercept
        if len(model.coef) == 2:  # --loss softmax on two classes
            self.coef_, self.intercept_ = np.diff(model.coef, axis=0), np.diff(model.intercept)
        self._is_reversed = False
        if len(model.classes) == 2 and model.classes[0] > model.classes[1]:
            first, second = (fold(c) if isinstance(c, str) else c for c in model.classes.tolist())
            # Files order their classes whatever the capitals, and that is no choice of an event.
            self._is_reversed = self.event is not None or first > second
        self.classes_ = self._model_classes

    def _run(self, data: Data, **keywords: Any) -> Fit:
        return super()._run(data, event=self.event, **keywords)

    def _models(self, schema: Schema, selection: Selection) -> list[Model]:
        labels = np.array(self._model_classes.tolist())  # objects could only be pickled
        loss = loss_for_classes(len(labels))
        schema = replace(schema, loss=loss, classes=schema.classes or _spelled(labels))
        return [Model(self.coef_, self.intercept_, schema, selection, labels)]


@parameters
class LogisticRegression(Classifier, WithStandardErrors):
    """scikit-learn's LogisticRegression, fitted across workers.

    `C`, `l1_ratio`, `class_weight`, `fit_intercept` and `warm_start` mean what they do there, and
    `C=np.inf` drops the penalty. `alpha` is 1/C, as from its release 1.10. The other options are
    the flags of `rsnag fit`. After `fit` it has `coef_`, `intercept_`, `classes_`, `n_iter_`, and
    in `report_` the content of report.json.
    """

    C: float = 1.0
    _: KW_ONLY
    alpha: float | None = None
    l1_ratio: float = 0.0

    def _penalty(self) -> dict[str, Any]:
        C: Any = self.C
        if self.alpha is not None:
            _refuse_both(self, "C", "alpha")
            C = 1 / self.alpha if number("alpha", self.alpha) else math.inf
        if not (isinstance(C, int | float | np.integer | np.floating) and C > 0):
            raise InputError(
                f"C must be a positive number, not {C!r}. For no penalty, pass C=np.inf. To choose "
                "among several, use LogisticRegressionCV."
            )
        penalty = {"C": C, "l1_ratio": number("l1_ratio", self.l1_ratio, 1)}
        return self._unless_standard_errors(penalty, C=math.inf, alpha=0, l1_ratio=0)


@parameters
class LogisticRegressionCV(Classifier, ChosenPenalty):
    """scikit-learn's LogisticRegressionCV, fitted across workers. It chooses by held-out log loss.

    `Cs="auto"` suits the values to the data, and `cv="sites"` leaves out one site at a time. Beside
    what LogisticRegression has, `fit` sets `C_`, `Cs_`, their inverses `alpha_` and `alphas_`,
    `l1_ratio_`, `l1_ratios_` and `scores_`.
    """

    _: KW_ONLY
    Cs: int | Sequence[float] | Vector | str = 10
    alphas: int | Sequence[float] | Vector | str | None = None
    l1_ratios: Sequence[float] | None = None
    scoring: str | None = None
    use_legacy_attributes: bool = True

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """What `scoring` names, or else the accuracy."""
        if self.scoring == "neg_log_loss":
            return -self._mean(X, y, sample_weight, "loss")
        return super().score(X, y, sample_weight)

    def _solve(self, data: Data, start: Model | None) -> Fit:
        measure = self._measure(self.scoring, {"neg_log_loss": "loss", "accuracy": "accuracy"})
        is_legacy = flag("use_legacy_attributes", self.use_legacy_attributes)
        l1_ratios = [0.0] if self.l1_ratios is None else ratios("l1_ratios", self.l1_ratios)
        values = self._grid(len(l1_ratios))
        choice = self._search(data, [{"C": values, "l1_ratio": r} for r in l1_ratios], measure)
        scores = choice.measures.transpose(2, 0, 1) * (1 if measure == "accuracy" else -1)
        self.Cs_, self.l1_ratios_ = choice.grids[0], np.array(l1_ratios)
        self.C_: Any = float(self.Cs_[choice.value])
        self.alpha_, self.alphas_ = 1 / self.C_, 1 / self.Cs_
        self.l1_ratio_: Any = l1_ratios[choice.ratio]
        self.scores_: Any = scores
        if is_legacy:
            classes = choice.fit.model.classes
            classes = classes[1:] if len(classes) == 2 else classes
            scores = scores[:, 0] if self.l1_ratios is None else scores.transpose(0, 2, 1)
            self.scores_ = dict.fromkeys(classes, scores)
            self.C_ = np.full(len(classes), self.C_)
            self.l1_ratio_ = np.full(len(classes), self.l1_ratio_)
        if self.alphas is None:
            choice.point_out_an_end("C", self.Cs_)
        else:
            choice.point_out_an_end("alpha", self.alphas_)
        return choice.fit

    def _grid(self, paths: int) -> tuple[float, ...] | str:
        name = "Cs" if self.alphas is None else "alphas"
        if self.alphas is not None:
            _refuse_both(self, "Cs", "alphas")
        if isinstance(values := getattr(self, name), str) and values == "auto":
            if paths > 1:
                raise InputError(f"{name}='auto' suits one L1 ratio. For several, give the values.")
            return values
        if (length := grid_length(name, values)) is not None:
            return grid(name, np.logspace(-4, 4, length))
        return tuple(value if name == "Cs" else 1 / value for value in grid(name, values))


def _spelled(classes: NDArray[Any]) -> tuple[str, ...]:
    """As a file spells them."""
    return tuple(normal_number(c) if isinstance(c, float) else str(c) for c in classes.tolist())


def _refuse_both(estimator: Classifier, inverse: str, strength: str) -> None:
    if not np.array_equal(getattr(estimator, inverse), getattr(type(estimator), inverse)):
        raise InputError(f"{inverse} and {strength} both set the penalty (alpha = 1/C). Give one.")
