"""The parameters that every estimator hands to its job under the same name."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

from rsnag.estimators.parameters import parameters


@parameters
class ReadingOptions:
    """With any of these, data in memory is read as a file would be, and not as a matrix."""

    _: KW_ONLY
    formula: str | None = None
    where: str | None = None
    missing: str | None = None
    drop: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    numeric: Sequence[str] | None = None
    na: Sequence[str] | None = None


@parameters
class JobOptions(ReadingOptions):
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
    secure_aggregation: bool = False
    sheet: str | None = None

    backend: str = "inprocess"
    simulate_link: bool = False
    ray_address: str | None = None
    ray_options: dict[str, Any] | None = None
    join_timeout: float | None = None
    worker_timeout: float | None = None
