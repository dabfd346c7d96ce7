"""Reading a run's report, for the summary, the pages and the benchmarks."""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]
SCORED = {"test": "test rows", "folds": "held-out folds", "data": "the sites' rows"}
"""An evaluation's `scored`, in words."""


def total(traffic: Report, what: str) -> int:
    """Up and down together."""
    return int(traffic[f"{what}_up"] + traffic[f"{what}_down"])
