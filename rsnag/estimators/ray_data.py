"""A Ray Dataset, or a list of ObjectRefs, as what an estimator is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rsnag import session
from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.backends.ray import is_running
from rsnag.backends.ray.objects import ReferenceSource, dataset_sources, is_dataset, is_reference
from rsnag.backends.ray.resources import bundle_of
from rsnag.estimators.data import OPTION_OF, Fit, RemoteData, column_options, scores_on
from rsnag.estimators.parameters import listed
from rsnag.job import Job
from rsnag.results import folder
from rsnag.results.model import Model
from rsnag_common.errors import InputError
from rsnag_worker.sources import Source


def is_in_ray(X: Any) -> bool:
    shards = X if isinstance(X, list | tuple) else [X]
    firsts = (shard[0] if isinstance(shard, tuple) and shard else shard for shard in shards)
    return is_dataset(X) or any(map(is_reference, firsts))


@dataclass(frozen=True)
class RayData(RemoteData):
    sources: Sequence[Source]
    placement: dict[str, Any]
    """The keywords of a job that say where its workers go, and how long they may take."""

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> Self:
        """A Dataset is run here, once for all the jobs of a fit."""
        if not is_running():
            raise InputError("The Ray that held these rows is not running. Make them again on one.")
        if estimator.ray_address or estimator.backend == "grpc":
            raise InputError(
                "Rows in Ray are fitted on the Ray that holds them. Leave out ray_address, and "
                "pass backend='ray'."
            )
        settings = ("ray_options", "join_timeout", "worker_timeout")
        placement = {"backend": "ray", **{name: getattr(estimator, name) for name in settings}}
        bundle_of(estimator.ray_options)  # so that a mistake shows before the Dataset is run
        if is_dataset(X):
            options = column_options(y, per_row, "a Dataset")
            return cls(options, dataset_sources(X, estimator.workers, DEFAULT_WORKERS), placement)
        given = {OPTION_OF.get(k, k): v for k, v in {"y": y, **per_row}.items() if v is not None}
        names = {option: value for option, value in given.items() if isinstance(value, str)}
        values = {option: value for option, value in given.items() if option not in names}
        return cls(names, _reference_sources(X, values, estimator.workers), placement)

    def evaluate(self, model: Model) -> dict[str, Any]:
        return scores_on(self.sources, model, **self.placement, **self.options)

    def _fit(self, keywords: dict[str, Any]) -> Fit:
        if "cv" not in keywords and (groups := keywords.pop("groups", None)) is not None:
            keywords["drop"] = (*listed(keywords.get("drop")), groups)  # which is no feature
        job = Job.of(**keywords | self.placement)
        outcome = session.fit(job, self.sources)
        model = folder.model_of(outcome, job.options.model.selection)
        if [str(name).lower() for name in model.classes] == ["false", "true"]:  # booleans, spelled
            model = replace(model, labels=np.array([False, True]))
        return Fit(model, outcome.report)


def _reference_sources(X: Any, values: dict[str, Any], workers: int | None) -> list[Source]:
    """Each entry of X is a shard, and so is a lone reference."""
    if is_reference(X):
        X, values = [X], {option: [value] for option, value in values.items()}
    if workers not in (None, len(X)):
        raise InputError(f"workers={workers} does not fit {len(X)} shards. Leave it at None.")
    for option, parts in values.items():
        if not (isinstance(parts, list | tuple) and len(parts) == len(X)):
            raise InputError(f"X is a list of {len(X)} shards, so the {option} must be one too.")
    return [
        ReferenceSource(f"shard {k}", shard, {option: v[k] for option, v in values.items()})
        for k, shard in enumerate(X)
    ]
