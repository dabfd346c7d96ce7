"""Cross-entropy over a margin for each class. Targets are the classes' indices."""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.losses.base import Loss, Target, Terms


def softmax(margins: Vector) -> Vector:
    odds = np.exp(margins - margins.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def _log_totals(odds: Vector) -> Vector:
    """Of rows whose largest entry is 1. It is left out of the sum, so that the tiny loss of a
    well-fitted row keeps its digits."""
    rest = odds.copy()
    rest[np.arange(len(odds)), odds.argmax(axis=1)] = 0.0
    return np.asarray(np.log1p(rest.sum(axis=1)))


class Softmax(Loss):
    target = Target.CLASSES
    curvature_bound = 0.5
    is_likelihood = True

    def predict(self, margins: Vector) -> Vector:
        return softmax(margins)

    def values(self, margins: Vector, targets: Vector) -> Vector:
        shifted = margins - margins.max(axis=1, keepdims=True)
        own = shifted[np.arange(len(targets)), targets.astype(np.intp)]
        return np.asarray(_log_totals(np.exp(shifted)) - own)

    def derivatives(self, margins: Vector, targets: Vector) -> Vector:
        derivatives = softmax(margins)
        derivatives[np.arange(len(targets)), targets.astype(np.intp)] -= 1
        return derivatives

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        probabilities = softmax(margins)
        return probabilities * (1 - probabilities)

    def terms(self, margins: Vector, targets: Vector) -> Terms:
        own = np.arange(len(targets)), targets.astype(np.intp)
        shifted = margins - margins.max(axis=1, keepdims=True)
        odds = np.exp(shifted)
        derivatives = odds / odds.sum(axis=1, keepdims=True)
        curvatures = derivatives * (1 - derivatives)
        derivatives[own] -= 1
        return Terms(_log_totals(odds) - shifted[own], derivatives, curvatures)

    def conjugates(self, derivatives: Vector, targets: Vector) -> Vector:
        from scipy.special import entr

        probabilities = derivatives.copy()
        probabilities[np.arange(len(targets)), targets.astype(np.intp)] += 1
        return np.asarray(-entr(probabilities).sum(axis=1))

    def whiten(self, margins: Vector, targets: Vector, changes: Vector) -> Vector:
        probabilities = softmax(margins)
        means = np.einsum("...nk,nk->...n", changes, probabilities)
        whitened: Vector = changes - means[..., None]
        whitened *= np.sqrt(probabilities)
        return whitened

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        return np.asarray(margins.argmax(axis=1) == targets, np.float64)
