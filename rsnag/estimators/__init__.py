"""scikit-learn estimators that fit through the same coordinator and workers as `rsnag fit`."""

from rsnag.estimators.logistic import LogisticRegression
from rsnag.estimators.ridge import Ridge

__all__ = ["LogisticRegression", "Ridge"]
