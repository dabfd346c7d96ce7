"""What an estimator is fitted on: `Data`, which is shards in memory or rows that lie elsewhere."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rsnag import session
from rsnag.backends import Placement, launch
from rsnag.estimators import notices
from rsnag.job import Job
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag.sites import Sites
from rsnag_common.errors import InputError
from rsnag_worker.sources import Source

OPTION_OF = {"y": "label", "sample_weight": "weights"}
"""A job's names for the arguments of `fit`, where they differ."""
_PLACEMENT = ("workers", *(each.name for each in fields(Placement)))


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
class RemoteData(Data):
    """Rows that stay where they are. `options` name the label's column and others, as for files."""

    options: dict[str, Any]
    cv: Any = field(default=None, kw_only=True)

    @abstractmethod
    def evaluate(self, model: Model) -> dict[str, Any]:
        """The model's scores on these rows, as in a report."""

    @abstractmethod
    def _fit(self, keywords: dict[str, Any]) -> Fit: ...

    def fit(self, keywords: dict[str, Any]) -> Fit:
        if not all(isinstance(name, str) for name in keywords["unpenalised"]):
            raise InputError("With Sites or Ray, unpenalised takes the names of columns, as text.")
        return self._fit(keywords | self.options | ({"cv": self.cv} if is_search(keywords) else {}))

    def in_folds(self, cv: Any) -> Self:
        if not (cv is None or isinstance(cv, int | np.integer | str)):
            raise InputError(
                "A splitter in cv needs the rows here, and they stay at the sites or in Ray. Pass "
                "a number of folds or 'sites'. groups= names a column that keeps rows together."
            )
        return replace(self, cv=5 if cv is None else cv)


@dataclass(frozen=True)
class SiteData(RemoteData):
    sites: Sites

    @classmethod
    def of(cls, estimator: Any, sites: Sites, y: Any, per_row: dict[str, Any]) -> Self:
        for name in _PLACEMENT:
            if getattr(estimator, name) != getattr(type(estimator), name):
                raise InputError(
                    f"{name} is for workers that the estimator starts, and Sites have their own. "
                    "Leave it out."
                )
        return cls(column_options(y, per_row), sites)

    def evaluate(self, model: Model) -> dict[str, Any]:
        return self.sites._evaluate(model, self.options)

    def _fit(self, keywords: dict[str, Any]) -> Fit:
        keywords = {name: value for name, value in keywords.items() if name not in _PLACEMENT}
        outcome, job = self.sites._fit(keywords)
        return Fit(folder.model_of(outcome, job.options.model.selection), outcome.report)


def scores_on(sources: Sequence[Source], model: Model, **keywords: Any) -> dict[str, Any]:
    """A report's `evaluation`, from workers of our own."""
    job = Job.of(**keywords, loss=model.schema and model.schema.loss)
    connect = functools.partial(launch, sources, job.placement, job.options)
    report = session.evaluate(job, model, len(sources), connect)
    for warning in report["warnings"]:
        notices.warn(warning)
    return dict(report["evaluation"])


def is_search(keywords: dict[str, Any]) -> bool:
    return isinstance(keywords.get("C") or keywords.get("l2"), tuple | str)


def column_options(y: Any, per_row: dict[str, Any], holder: str = "Sites") -> dict[str, str]:
    """The options of a job for the arguments that name columns."""
    given = {name: value for name, value in {"y": y, **per_row}.items() if value is not None}
    for name, value in given.items():
        if not isinstance(value, str):
            raise InputError(
                f"With {holder}, {name} is the name of a column, not {type(value).__name__}: the "
                "rows stay where they are."
            )
    return {OPTION_OF.get(name, name): value for name, value in given.items()}
