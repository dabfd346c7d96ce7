"""The coefficients: in the order of their terms if those were chosen, and else the largest."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag.results.model import Model
from rsnag.results.pages import markup
from rsnag.results.pages.sections.words import figure, named, names
from rsnag.results.reports import Report, kind_of_errors
from rsnag_common.losses import LOSSES
from rsnag_common.losses.base import Target
from rsnag_common.schema.columns import Schema
from rsnag_server.inference import RATIOS
from rsnag_server.setup.terms import terms

_SHOWN, _ALL_SHOWN = 20, 30
"""How many are listed, and up to how many a model is listed whole."""
_IN_ORDER = 200
"""Up to how many a table of standard errors, or a formula's terms, keep their order."""

_Row = dict[str, Any]


def section(report: Report, model: Model | None) -> Iterator[str]:
    if model is None or (schema := model.schema) is None:
        return
    has_intercept = bool(report["parameters"] > model.coef.size)
    in_order = bool("coefficients" in report or report.get("formula"))
    in_order &= model.coef.size <= _IN_ORDER
    if "coefficients" in report:
        aliased = set(report["aliased"])
        rows = [row for row in report["coefficients"][has_intercept:] if row["term"] not in aliased]
        count = len(rows)
        if not in_order:
            rows = [rows[k] for k in _largest(np.array([row["estimate"] for row in rows]))]
    else:
        kept = np.flatnonzero(model.coef)
        shown = kept if in_order else kept[_largest(model.coef.flat[kept])]
        count, rows = len(kept), _rows(model, schema, shown)
    yield markup.heading("Coefficients" if len(rows) == count else "Largest coefficients")
    if rows:
        omits_zeros = "coefficients" not in report and count < model.coef.size
        extent = _extent(len(rows), count, omits_zeros, in_order)
        yield markup.paragraph(f"{extent} {_meaning(schema)}")
        yield _table(rows, schema)
        yield markup.note(" ".join(_cautions(report, schema)))
    else:
        yield markup.paragraph("Every feature's coefficient is 0.")
    yield markup.facts(
        {
            "intercept": _intercept(report, model, schema) if has_intercept else "none",
            "standard errors": kind_of_errors(report),
            "reference levels": names(report.get("reference_levels", ())),
            "aliased, fixed at 0": names(report.get("aliased", ())),
        }
    )


def _largest(values: Any) -> Any:
    """The places of those to show, largest first."""
    sizes, places = -np.abs(values), np.arange(len(values))
    if len(values) > _ALL_SHOWN:
        places = np.sort(np.argpartition(sizes, _SHOWN)[:_SHOWN])
    return places[np.argsort(sizes[places], kind="stable")]


def _rows(model: Model, schema: Schema, places: Any) -> list[_Row]:
    outputs, features = np.unravel_index(places, model.coef.shape)
    return [
        {"term": term, "estimate": float(model.coef[output, feature])}
        | ({"class": schema.classes[output]} if len(model.coef) > 1 else {})
        for term, output, feature in zip(
            _terms(schema, features.tolist()), outputs, features, strict=True
        )
    ]


def _terms(schema: Schema, features: list[int]) -> list[str]:
    """Features that are only numbered may be millions, so the others' names are not made."""
    if schema.columns:
        every = terms(schema)
        return [every[feature] for feature in features]
    indices = tuple(schema.indices[j] if schema.indices else j for j in features)
    return terms(replace(schema, features=len(indices), indices=indices))


def _extent(shown: int, count: int, omits_zeros: bool, in_order: bool) -> str:
    if shown < count:
        which = " that are not 0" if omits_zeros else ""
        return f"The {shown} largest of the {count:,}{which}; coefficients.csv has them all."
    order = "In the model's order" if in_order else "Largest first"
    return f"{order}, leaving out those that are 0." if omits_zeros else f"{order}."


def _meaning(schema: Schema) -> str:
    loss = LOSSES[schema.loss]
    label = named(schema.label) if schema.label else "the label"
    if loss.target is Target.TWO_CLASSES:
        negative, positive = map(named, schema.classes)
        return f"A positive one raises the odds that {label} is {positive} and not {negative}."
    if schema.classes:
        return "A term favours one class over another by the difference of their coefficients."
    scale = "the logarithm of " if loss.has_log_link else ""
    return f"Each is what one more unit of its term adds to {scale}the expected value of {label}."


def _cautions(report: Report, schema: Schema) -> Iterator[str]:
    yield (
        "Coefficients are in the data's own units, even after --standardize. Their sizes depend "
        "on those units, so a larger one need not matter more."
    )
    is_robust = (report.get("standard_errors") or {}).get("kind") in ("robust", "clustered")
    if "coefficients" not in report:
        if not report.get("formula") and any(column.categories for column in schema.columns):
            yield "No category is a reference level, so compare a column's with one another."
    elif LOSSES[schema.loss].has_log_link and not is_robust:
        yield "Intervals are too narrow if the counts vary more than Poisson counts do."


def _table(rows: Sequence[_Row], schema: Schema) -> str:
    has_errors = all(row.get("std_error") is not None for row in rows)
    estimates = [row["estimate"] for row in rows]
    intervals = [(row["ci_low"], row["ci_high"]) for row in rows] if has_errors else None
    columns: dict[str, Sequence[str]] = {
        key: [row[key] for row in rows] for key in ("term", "class") if key in rows[0]
    }
    columns["estimate"] = [*map(figure, estimates)]
    columns[""] = markup.signed_bars(estimates, intervals)
    if intervals:
        columns["95% from"] = [figure(low) for low, _ in intervals]
        columns["to"] = [figure(high) for _, high in intervals]
        columns["std. error"] = [figure(row["std_error"]) for row in rows]
        columns["p"] = [_p_value(row["p_value"]) for row in rows]
    if intervals and "ratio" in rows[0]:
        columns[RATIOS[schema.loss]] = [figure(row["ratio"]) for row in rows]
        columns["95% interval"] = [
            f"{figure(row['ratio_low'])} to {figure(row['ratio_high'])}" for row in rows
        ]
    return markup.table([*columns], [*zip(*columns.values(), strict=True)])


def _p_value(p: float | None) -> str:
    return "–" if p is None else "< 0.0001" if p < 1e-4 else f"{p:.4f}"


def _intercept(report: Report, model: Model, schema: Schema) -> str:
    if len(model.intercept) > 1:
        pairs = zip(schema.classes[:_ALL_SHOWN], model.intercept, strict=False)
        more = ", …" * (len(model.intercept) > _ALL_SHOWN)
        return ", ".join(f"{figure(value)} for {named(name)}" for name, value in pairs) + more
    text, row = figure(model.intercept[0]), report.get("coefficients", [{}])[0]
    if row.get("std_error") is None:
        return text
    return f"{text} (95% from {figure(row['ci_low'])} to {figure(row['ci_high'])})"
