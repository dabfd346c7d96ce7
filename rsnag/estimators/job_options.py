"""The parameters that every estimator hands to its job under the same name."""

from dataclasses import KW_ONLY, fields
from typing import Any

from rsnag.estimators.parameters import flag, parameters


@parameters
class JobOptions:
    """One line here gives all estimators a keyword of `Job.of`. None means that it is not given."""

    _: KW_ONLY
    standardize: bool = False
    method: str = "auto"
    sketch: str = "auto"
    rank: int | None = None
    bits: int | str = "auto"
    constants: str = "bound"
    seed: int = 0
    target_loss: float | None = None
    max_rounds: int = 100_000
    link: str | None = None

    backend: str = "inprocess"
    simulate_link: bool = False
    ray_address: str | None = None

    def _job_options(self) -> dict[str, Any]:
        options = {}
        for field in fields(JobOptions):
            value = getattr(self, field.name)
            options[field.name] = flag(field.name, value) if field.type is bool else value
        return options
