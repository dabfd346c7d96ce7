"""What an estimator is fitted on: `Data`, which is shards in memory or the files of sites."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rsnag.backends import Placement
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag.sites import Sites
from rsnag_common.errors import InputError

_PLACEMENT = ("workers", *(field.name for field in fields(Placement)))


class Fit(NamedTuple):
    model: Model
    report: dict[str, Any]


class Data(ABC):
    @abstractmethod
    def fit(self, keywords: dict[str, Any]) -> Fit:
        """Run one job. The keywords are `Job.of`'s, but name columns as the estimator does."""

    @abstractmethod
    def in_folds(self, cv: Any) -> Self:
        """The same rows, for jobs that cross-validate."""


@dataclass(frozen=True)
class SiteData(Data):
    """`options` name the label's column and the others that say how a row counts."""

    sites: Sites
    options: dict[str, Any]
    cv: Any = None

    @classmethod
    def of(cls, estimator: Any, sites: Sites, y: Any, per_row: dict[str, Any]) -> Self:
        for name in _PLACEMENT:
            if getattr(estimator, name) != getattr(type(estimator), name):
                raise InputError(
                    f"{name} is for workers that the estimator starts, and Sites have their own. "
                    "Leave it out."
                )
        if getattr(estimator, "class_weight", None) is not None:
            raise InputError(
                "class_weight needs the labels here, and with Sites they stay at the sites. Give "
                "their files a column of weights, and name it as sample_weight."
            )
        return cls(sites, column_options(y, per_row))

    def fit(self, keywords: dict[str, Any]) -> Fit:
        if not all(isinstance(name, str) for name in keywords["unpenalised"]):
            raise InputError("With Sites, unpenalised takes the names of columns, as text.")
        keywords = {name: value for name, value in keywords.items() if name not in _PLACEMENT}
        if is_search(keywords):
            keywords["cv"] = self.cv
        outcome, job = self.sites._fit(keywords | self.options)
        return Fit(folder.model_of(outcome, job.options.model.selection), outcome.report)

    def in_folds(self, cv: Any) -> Self:
        if not (cv is None or isinstance(cv, int | np.integer | str)):
            raise InputError(
                "A splitter in cv needs the rows here, and with Sites they stay at the sites. Pass "
                "a number of folds or 'sites'. groups= names a column that keeps rows together."
            )
        return replace(self, cv=5 if cv is None else cv)


def is_search(keywords: dict[str, Any]) -> bool:
    return isinstance(keywords.get("C") or keywords.get("l2"), tuple | str)


def column_options(y: Any, per_row: dict[str, Any]) -> dict[str, str]:
    """The options of a job for the arguments that name the sites' columns."""
    given = {name: value for name, value in {"y": y, **per_row}.items() if value is not None}
    for name, value in given.items():
        if not isinstance(value, str):
            raise InputError(
                f"With Sites, {name} is the name of a column in their files, not "
                f"{type(value).__name__}: the rows stay at the sites."
            )
    options = {"y": "label", "sample_weight": "weights"}
    return {options.get(name, name): value for name, value in given.items()}
