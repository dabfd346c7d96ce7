"""Half the Poisson deviance, with a log link: exp(margin) − target·margin, less its least value."""

import math

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Vector
from rsnag_common.losses.base import Loss, Target

_LARGEST_MARGIN = 300.0
"""Beyond it the loss goes on as a line, so that a bold step gives a large loss and no overflow."""


class Poisson(Loss):
    target = Target.NUMBER
    curvature_bound = math.inf
    valid_labels = "a count, and so not negative"
    has_log_link = True
    is_likelihood = True

    def invalid(self, labels: Vector) -> NDArray[np.bool_]:
        return labels < 0

    def predict(self, margins: Vector) -> Vector:
        return np.exp(np.minimum(margins, _LARGEST_MARGIN))

    def values(self, margins: Vector, targets: Vector) -> Vector:
        means = self.predict(margins) * (1 + np.maximum(margins - _LARGEST_MARGIN, 0))
        logs = np.log(targets, out=np.zeros_like(targets), where=targets > 0)
        return np.asarray(means - targets + targets * (logs - margins))

    def derivatives(self, margins: Vector, targets: Vector) -> Vector:
        return self.predict(margins) - targets

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return self.predict(margins)

    def conjugates(self, derivatives: Vector, targets: Vector) -> Vector:
        from scipy.special import entr

        return np.asarray(entr(targets) - entr(targets + derivatives) - derivatives)
