"""The losses of linear models, as functions of the margins. To add one, list it in LOSSES.

Margins have one entry a row, or for softmax a row of K. Targets are as `recode` gives them.
"""

from abc import ABC, abstractmethod

import numpy as np

from rsnag_common.arrays import Vector


class Loss(ABC):
    curvature: float
    """A bound on the second derivative in the margins."""

    is_residual = False
    """Whether it depends on margin − target alone, so that an intercept can absorb a shift."""

    def outputs(self, classes: int) -> int:
        """How many margins a row has."""
        return 1

    def recode(self, targets: Vector) -> Vector:
        """Class indices or real values, in the form that the other methods take."""
        return targets

    @abstractmethod
    def values(self, margins: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def slopes(self, margins: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def bends(self, margins: Vector) -> Vector:
        """The second derivative in each margin."""

    def whiten(self, margins: Vector, changes: Vector) -> Vector:
        """Each of several changes of the margins, times a square root of the Hessian."""
        return changes * np.sqrt(self.bends(margins))

    @abstractmethod
    def scores(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, 1 for a right prediction and 0 for a wrong one, or the squared error."""


class Logistic(Loss):
    curvature = 0.25

    def recode(self, targets: Vector) -> Vector:
        return 2 * targets - 1

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return np.log1p(np.exp(-np.abs(margins))) - np.minimum(targets * margins, 0)

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        # Written with the label's sign, so that the tiny slope of a well-fitted row keeps its
        # digits. An overflow in exp gives the right limit, zero.
        return np.asarray(targets / (-1.0 - np.exp(targets * margins)))

    def bends(self, margins: Vector) -> Vector:
        tail = np.exp(-np.abs(margins))
        return np.asarray(tail / (1 + tail) ** 2)

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        return np.asarray((margins > 0) == (targets > 0), np.float64)


class Squared(Loss):
    curvature = 1.0
    is_residual = True

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return self.scores(margins, targets) / 2

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        return margins - targets

    def bends(self, margins: Vector) -> Vector:
        return np.ones_like(margins)

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        return (margins - targets) ** 2


class Softmax(Loss):
    curvature = 0.5

    def outputs(self, classes: int) -> int:
        return classes

    def values(self, margins: Vector, targets: Vector) -> Vector:
        shifted = margins - margins.max(axis=1, keepdims=True)
        own = shifted[np.arange(len(targets)), targets.astype(np.intp)]
        return np.asarray(np.log(np.exp(shifted).sum(axis=1)) - own)

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        slopes = self._probabilities(margins)
        slopes[np.arange(len(targets)), targets.astype(np.intp)] -= 1
        return slopes

    def bends(self, margins: Vector) -> Vector:
        probabilities = self._probabilities(margins)
        return probabilities * (1 - probabilities)

    def whiten(self, margins: Vector, changes: Vector) -> Vector:
        probabilities = self._probabilities(margins)
        means = (changes * probabilities).sum(axis=-1, keepdims=True)
        return np.asarray((changes - means) * np.sqrt(probabilities))

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        return np.asarray(margins.argmax(axis=1) == targets, np.float64)

    @staticmethod
    def _probabilities(margins: Vector) -> Vector:
        odds = np.exp(margins - margins.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


LOSSES: dict[str, Loss] = {"logistic": Logistic(), "squared": Squared(), "softmax": Softmax()}
