"""Fit a model on data that stays at several sites, for as few bytes as possible.

The public interface is the names in `__all__`, `rsnag.torch`, and the command line. Every other
module, here and in the `rsnag_*` packages, is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rsnag_common.errors import InputError, RunError

if TYPE_CHECKING:
    from rsnag.api import Result, minimize
    from rsnag.estimators import (
        ElasticNet,
        ElasticNetCV,
        Lasso,
        LogisticRegression,
        LogisticRegressionCV,
        PoissonRegressor,
        PoissonRegressorCV,
        Ridge,
        RidgeCV,
    )
    from rsnag.sites import Sites
    from rsnag_server.state import Progress
    from rsnag_worker.objectives.custom import Objective, Smoothness

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "InputError",
    "Lasso",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Objective",
    "PoissonRegressor",
    "PoissonRegressorCV",
    "Progress",
    "Result",
    "Ridge",
    "RidgeCV",
    "RunError",
    "Sites",
    "Smoothness",
    "minimize",
]

# Imported on first use, so that the command line and the workers start quickly.
# The names that are not listed are estimators.
_HOMES = {
    "Objective": "rsnag_worker.objectives.custom",
    "Progress": "rsnag_server.state",
    "Result": "rsnag.api",
    "Sites": "rsnag.sites",
    "Smoothness": "rsnag_worker.objectives.custom",
    "minimize": "rsnag.api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("rsnag")
    if name == "torch":
        return importlib.import_module("rsnag.torch")
    if name not in __all__:
        raise AttributeError(f"module 'rsnag' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES.get(name, "rsnag.estimators")), name)


def __dir__() -> list[str]:
    return __all__
