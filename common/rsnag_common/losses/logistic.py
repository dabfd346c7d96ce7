"""log(1 + exp(−target·margin)), for targets of ±1."""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.losses.base import Loss, Target, Terms
from rsnag_common.losses.softmax import softmax

_WORST_MARGIN = 700.0
"""Whose exponential is still finite."""


class Logistic(Loss):
    target = Target.TWO_CLASSES
    curvature_bound = 0.25
    is_likelihood = True

    def recode(self, targets: Vector) -> Vector:
        return 2 * targets - 1

    def predict(self, margins: Vector) -> Vector:
        return softmax(np.column_stack([np.zeros_like(margins), margins]))

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return np.log1p(np.exp(-np.abs(margins))) - np.minimum(targets * margins, 0)

    def derivatives(self, margins: Vector, targets: Vector) -> Vector:
        # Written with the label's sign, so that the tiny derivative of a well-fitted row keeps its
        # digits. An overflow in exp gives the right limit, zero.
        return np.asarray(targets / (-1.0 - np.exp(targets * margins)))

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        tail = np.exp(-np.abs(margins))
        return np.asarray(tail / (1 + tail) ** 2)

    def terms(self, margins: Vector, targets: Vector) -> Terms:
        against = np.negative(targets, dtype=np.float64)
        odds = against * margins
        if not odds.max(initial=0.0) < _WORST_MARGIN:
            return super().terms(margins, targets)
        np.exp(odds, out=odds)
        values, right = np.log1p(odds), 1 + odds
        wrong = np.multiply(odds, np.divide(1, right, out=right), out=odds)
        against *= wrong
        right *= wrong
        return Terms(values, against, right)

    def conjugates(self, derivatives: Vector, targets: Vector) -> Vector:
        from scipy.special import entr

        wrong = -targets * derivatives
        return np.asarray(-entr(wrong) - entr(1 - wrong))

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        return np.asarray((margins > 0) == (targets > 0), np.float64)
