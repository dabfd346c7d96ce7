"""Warnings that point at the caller's own line."""

import inspect
import warnings
from pathlib import Path
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from rsnag_common.notices import in_report

_HERE = str(Path(__file__).parent)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_HERE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def pass_on(report: dict[str, Any], name: str) -> None:
    """A report's warnings, as ConvergenceWarning where a fit is not at an optimum."""
    if report["status"] not in ("converged", "target") or report["stop_reason"] == "separation":
        warn(f"{name}: {' '.join(report['warnings'])}", ConvergenceWarning)
        return
    for warning in in_report(report):
        is_short = warning.code == "short_of_tolerance"
        warn(f"{name}: {warning}", ConvergenceWarning if is_short else UserWarning)
