"""scikit-learn estimators that fit through the same coordinator and workers as `rsnag fit`."""

from rsnag.estimators.elastic_net import ElasticNet, ElasticNetCV, Lasso
from rsnag.estimators.logistic import LogisticRegression, LogisticRegressionCV
from rsnag.estimators.poisson import PoissonRegressor, PoissonRegressorCV
from rsnag.estimators.ridge import Ridge, RidgeCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "PoissonRegressorCV",
    "Ridge",
    "RidgeCV",
]
