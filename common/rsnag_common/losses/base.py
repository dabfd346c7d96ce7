"""What every loss of a linear model provides, as functions of the margins.

Margins have one entry a row, or a row of K for several outputs. Targets are as `recode` gives them.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Vector


class Target(Enum):
    """What a loss takes its labels to be."""

    NUMBER = auto()
    TWO_CLASSES = auto()
    CLASSES = auto()


class Terms(NamedTuple):
    values: Vector
    derivatives: Vector
    curvatures: Vector


class Loss(ABC):
    target: Target
    curvature_bound: float
    """On the second derivative in the margins; math.inf if there is none."""

    valid_labels = ""
    """What `invalid` asks of a label, in words that follow "must be"."""

    has_log_link = False
    """Whether the margin is the log of the expected value, which an exposure then multiplies."""

    is_residual = False
    """Whether it depends on margin − target alone, so that an intercept can absorb a shift."""

    is_quadratic = False
    """Whether its curvature is the same at every margin."""

    is_likelihood = False
    """Whether it is a negative log-likelihood, so that its Hessian gives standard errors."""

    has_dispersion = False
    """Whether that likelihood has a variance of its own, to be estimated from the residuals."""

    @property
    def can_separate(self) -> bool:
        """Whether a row's loss can fall for ever, so that there may be no optimum."""
        return self.is_classifier or self.has_log_link

    @property
    def has_conjugate(self) -> bool:
        """Whether it has `conjugates`, which an L1 penalty needs."""
        return type(self).conjugates is not Loss.conjugates

    @property
    def is_classifier(self) -> bool:
        return self.target is not Target.NUMBER

    def outputs(self, classes: int) -> int:
        """How many margins a row has."""
        return classes if self.target is Target.CLASSES else 1

    def invalid(self, labels: Vector) -> NDArray[np.bool_]:
        """Which of these finite numbers cannot be a label."""
        return np.zeros(len(labels), bool)

    def recode(self, targets: Vector) -> Vector:
        """Class indices or real values, in the form that the other methods take."""
        return targets

    def predict(self, margins: Vector) -> Vector:
        """The inverse link: expected values, or for a classifier each class's probability."""
        return margins

    @abstractmethod
    def values(self, margins: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def derivatives(self, margins: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        """The second derivative in each margin."""

    def terms(self, margins: Vector, targets: Vector) -> Terms:
        """All three at once, for a loss to override if they share work."""
        parts = self.values, self.derivatives, self.curvatures
        return Terms(*(part(margins, targets) for part in parts))

    def conjugates(self, derivatives: Vector, targets: Vector) -> Vector:
        """Each row's convex conjugate at these derivatives, for a duality gap."""
        raise NotImplementedError

    def whiten(self, margins: Vector, targets: Vector, changes: Vector) -> Vector:
        """Each of several changes of the margins, times a square root of the Hessian."""
        return changes * np.sqrt(self.curvatures(margins, targets))

    def scores(self, margins: Vector, targets: Vector) -> Vector:
        """Each row's squared error, or for a classifier 1 if it is right and 0 if it is wrong."""
        return (self.predict(margins) - targets) ** 2
