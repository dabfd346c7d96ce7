"""Estimators whose penalty is given: warm starts and standard errors."""

import math
import os
from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from rsnag.estimators.base import LinearEstimator, LinearModel
from rsnag.estimators.data import Data, Fit
from rsnag.estimators.parameters import flag, parameters
from rsnag.estimators.ray_data import is_in_ray
from rsnag.results.model import Model
from rsnag_common.errors import InputError
from rsnag_server.inference import WALD


@parameters
class GivenPenalty(LinearEstimator):
    _: KW_ONLY
    warm_start: bool = False
    start_from: str | os.PathLike[str] | LinearModel | None = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on a matrix, on lists with an entry a site, on (X, y) pairs, on `Sites` or in Ray.

        With `Sites` or a Ray Dataset, the other arguments are the names of columns.
        """
        return self._fit(X, y, sample_weight=sample_weight)

    @abstractmethod
    def _penalty(self) -> dict[str, Any]:
        """As keywords of a job."""

    def _solve(self, data: Data, start: Model | None) -> Fit:
        return self._run(data, start_from=start, **self._penalty())

    def _starts(self) -> list[Model]:
        earlier = self.start_from
        if flag("warm_start", self.warm_start) and self.__sklearn_is_fitted__():
            earlier = self
        if isinstance(earlier, str | os.PathLike):
            return [Model.load(earlier)]
        if earlier is None:
            return []
        if not (isinstance(earlier, LinearModel) and earlier.__sklearn_is_fitted__()):
            raise InputError(
                "start_from must be a model.npz, a run's folder or a fitted estimator of rsnag's. "
                "Cloning unfits an estimator, so inside a search, save it and pass the file."
            )
        return earlier._each_target()


@parameters
class WithStandardErrors(GivenPenalty):
    _: KW_ONLY
    standard_errors: bool = False
    robust: bool = False
    cluster: str | None = None

    _is_clustered = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, cluster: Any = None) -> Self:
        """Fit on a matrix, on lists with an entry a site, on (X, y) pairs, or on `Sites`.

        With `Sites` or a DataFrame, the other arguments may be the names of columns.
        """
        return self._fit(X, y, sample_weight=sample_weight, cluster=cluster)

    def _fit(self, X: Any, y: Any, **per_row: Any) -> Self:
        cluster = self.cluster if per_row["cluster"] is None else per_row["cluster"]
        if not (cluster is None or isinstance(cluster, str)) and is_in_ray(X):
            raise InputError("With rows in Ray, cluster is the name of a column.")
        self._is_clustered = cluster is not None
        return super()._fit(X, y, **per_row | {"cluster": cluster})

    @property
    def coef_table_(self) -> Any:
        """The terms, estimates and tests by column, or a list of such for several targets."""
        reports = getattr(self, "report_", {})
        each = reports if isinstance(reports, list) else [reports]
        if "coefficients" not in each[0]:
            raise AttributeError("coef_table_ needs a fit with standard_errors=True.")
        tables = [_by_column(report["coefficients"]) for report in each]
        return tables if isinstance(reports, list) else tables[0]

    def _unless_standard_errors(self, penalty: dict[str, Any], **none: float) -> dict[str, Any]:
        """`none` has the values of this estimator's parameters that mean no penalty."""
        robust = flag("robust", self.robust) or self._is_clustered
        if not (flag("standard_errors", self.standard_errors) or robust):
            return penalty
        for name, value in none.items():
            if getattr(self, name) not in (value, getattr(type(self), name)):
                raise InputError(
                    f"standard_errors cannot go with {name}={getattr(self, name)}: a penalty "
                    "shrinks the estimates, so p-values and intervals around them would be wrong. "
                    f"Leave {name} out."
                )
        has_class_weights = getattr(self, "class_weight", None) is not None  # which are no repeats
        return {"C": math.inf, "standard_errors": True, "robust": robust or has_class_weights}


def _by_column(rows: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {name: [row[name] for row in rows] for name in ("term", *WALD)}
    return {name: v if name == "term" else np.array(v, np.float64) for name, v in columns.items()}
