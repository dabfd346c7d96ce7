"""coefficients.csv: a linear model's coefficients by name."""

import csv
import io
from collections.abc import Iterator, Mapping
from typing import Any

from rsnag.results.model import Model
from rsnag_common.schema.normalise import is_number, value_key
from rsnag_common.text import inert
from rsnag_server.setup.classes import event_of
from rsnag_server.setup.terms import INTERCEPT, terms


def rows(model: Model, report: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The report's table if it has standard errors. With several outputs, rows have a `class`."""
    assert model.schema is not None
    if "coefficients" in report:
        yield from report["coefficients"]
        return
    has_intercept = report["parameters"] > model.coef.size
    names = [INTERCEPT] * has_intercept + terms(model.schema)
    for output, coef in enumerate(model.coef):
        estimates = [float(model.intercept[output])] * has_intercept + coef.tolist()
        tag = {"class": model.schema.classes[output]} if len(model.coef) > 1 else {}
        for name, estimate in zip(names, estimates, strict=True):
            yield {"term": name, "estimate": estimate + 0.0, **tag}


def as_csv(model: Model, report: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    tag = {} if (event := _event_to_name(model)) is None else {"event": event}
    for number, row in enumerate(row | tag for row in rows(model, report)):
        if not number:
            writer.writerow(row)
        writer.writerow(map(_cell, row.values()))
    return text.getvalue()


def _event_to_name(model: Model) -> str | None:
    """1 against 0 or -1, and true against false, go without saying."""
    assert model.schema is not None
    is_evident = tuple(map(value_key, model.schema.classes)) in (("0", "1"), ("-1", "1"))
    return None if is_evident else event_of(model.schema)


def _cell(value: Any) -> Any:
    return inert(value) if isinstance(value, str) and not is_number(value) else value
