"""Reading a run's report, for the summary, the pages and the benchmarks."""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]
SCORED = {"test": "test rows", "folds": "held-out folds", "data": "the sites' rows"}
"""An evaluation's `scored`, in words."""
_COUNTS = {
    "read": "rows read",
    "filtered": "filtered out",
    "dropped": "incomplete",
    "used": "rows used",
    "events": "events",
    "imputed_cells": "imputed cells",
}
_ERRORS = {
    "model": "from the model's own variance",
    "robust": "robust (HC0)",
    "clustered": "clustered by {cluster}, in {clusters:,} clusters within sites",
}


def masks(report: Report) -> str:
    """Whether the job was masked, and against what. Empty if it was not."""
    if not report.get("secure_aggregation"):
        return ""
    if report["masking"]["keys"] == "pinned":
        return "only sums over the sites were read, and every site had pinned its peers' keys"
    return "only sums over the sites were read; not every site had pinned its peers' keys"


def rows_by_site(report: Report) -> list[list[str]]:
    """A header, all sites together and then each. It is empty if it would count only rows."""
    sites = report.get("exclusions", {})
    pooled = {key: sum(each.get(key) or 0 for each in sites.values()) for key in _COUNTS}
    pooled["events"] = report.get("events")
    pooled["read"] *= pooled["read"] != pooled["used"]
    keys = [key for key in _COUNTS if pooled[key]]
    if len(keys) < 2:
        return []
    rows = [["site", *(_COUNTS[key] for key in keys)]]
    for name, counts in [("all sites", pooled), *sites.items()]:
        cells = ("–" if counts.get(key) is None else f"{counts[key]:,.10g}" for key in keys)
        rows.append([name, *cells])
    return rows


def kind_of_errors(report: Report) -> str:
    """How the standard errors were found. Empty if there are none."""
    if not (errors := report.get("standard_errors")):
        return ""
    weights = f"; weights count as {errors['weights']}" if errors.get("weights") else ""
    return _ERRORS[errors["kind"]].format(**errors) + weights


def evaluations(report: Report) -> list[Report]:
    """A cross-validated run that also has test rows has two."""
    both = report.get("evaluation"), report.get("cross_validation", {}).get("evaluation")
    return [*{each["scored"]: each for each in both if each and each["rows"]}.values()]


def total(traffic: Report, what: str) -> int:
    """Up and down together."""
    return int(traffic[f"{what}_up"] + traffic[f"{what}_down"])
