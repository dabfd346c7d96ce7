"""The top of the page: what was fitted and when, and how far to trust it."""

from collections.abc import Iterator

from rsnag.results.model import Model
from rsnag.results.pages import markup
from rsnag.results.pages.sections import scores
from rsnag.results.pages.sections.words import figure, moment, named, names, percent
from rsnag.results.reports import SCORED, Report, evaluations, masks, rows_by_site
from rsnag_common.text import counted

_MODELS = {
    "logistic": "Logistic regression",
    "softmax": "Multinomial logistic regression",
    "squared": "Linear regression",
    "poisson": "Poisson regression",
    "fine-tuning": "A fine-tuned network",
}
_ENDINGS = {
    "converged": "Converged to a relative tolerance of {tol:g}.",
    "target": "Reached the target loss.",
    "completed": "Completed its budget.",
    "max_rounds": "Stopped before converging.",
    "interrupted": "Interrupted. The model is the best seen so far. Add --resume to the command to "
    "go on.",
    "round_off": "Stopped before converging, at the limit of round-off.",
    "no_progress": "Stopped before converging, having stalled.",
    "separation": "Stopped at separation: no finite coefficients are optimal.",
}
"""By `stop_reason`, or else by `status`."""


def title(report: Report) -> str:
    kind = _MODELS.get(report["objective"], "A fit of the sites' own objective")
    subject = f"{kind} of {named(report['label'])}" if report.get("label") else kind
    return f"{subject}: evaluation" if report["status"] == "evaluated" else subject


def of_evaluation(report: Report) -> Iterator[str]:
    yield markup.note(
        f"A stored model of {counted(report['features'], 'feature')}, scored at "
        f"{counted(report['workers'], 'site')} on {moment(report['finished'])}. "
        "Nothing was trained."
    )
    yield from map(markup.warning, report["warnings"])
    yield markup.facts(_question(report) | {"masks": masks(report)} | _scores(report))


def of_fit(report: Report, model: Model | None) -> Iterator[str]:
    yield markup.note(
        f"Fitted by rsnag to {counted(report['rows'], 'row')} at "
        f"{counted(report['workers'], 'site')}, on {moment(report['finished'])}."
    )
    is_sound = (
        report["status"] in ("converged", "target", "completed")
        and report["stop_reason"] != "separation"
    )
    yield (markup.success if is_sound else markup.warning)(_status(report))
    yield from map(markup.warning, report["warnings"])
    if faults := report["faults"]:
        yield markup.warning(f"A site was lost {counted(len(faults), 'time')}: see Faults, below.")
    facts = _question(report) | _terms(report, model) | {"penalty": _penalty(report)}
    facts["masks"] = masks(report)
    yield markup.facts(facts | _scores(report) | {"command": report.get("command") or ""})


def rows(report: Report) -> Iterator[str]:
    if not (table := rows_by_site(report)):
        return
    header, pooled, *sites = table
    yield markup.heading("Rows by site")
    yield markup.table(header, [[markup.strong(pooled[0]), *pooled[1:]], *sites])
    if any("–" in site[1:] for site in sites):
        yield markup.note("A dash stands for a count that masks or the site's policy keep back.")


def _question(report: Report) -> dict[str, str]:
    event = report.get("event")
    return {
        "formula": report.get("formula") or "",
        "subgroup": report.get("where") or "",
        "event": "" if event is None else named(event),
    }


def _status(report: Report) -> str:
    ending = _ENDINGS.get(report["stop_reason"], _ENDINGS[report["status"]])
    text = ending.format(tol=report["tol"])
    if report["gap"] is None:
        return f"{text} How far the loss is above the optimum is not known."
    return f"{text} The loss may be {report['gap']:.2g} above the optimum."


def _terms(report: Report, model: Model | None) -> dict[str, str]:
    if report["objective"] not in _MODELS:
        return {"parameters": f"{report['parameters']:,}"}
    entries = {"features": f"{report['features']:,}"}
    if report["l1"]:
        entries["features"] = f"{report['features_kept']:,} kept of {report['features']:,}"
    if model is not None and (schema := model.schema) is not None:
        entries["classes"] = names(schema.classes, 12)
        entries["weights"] = schema.weights
        entries["exposure"] = schema.exposure
    return entries


def _penalty(report: Report) -> str:
    l1, l2 = report["l1"], report["l2"]
    if report["C"] is None:
        return "none"
    kind = "lasso (L1)" if l1 else "ridge (L2)"
    if l1 and l2:
        kind = f"elastic net (L1 ratio {l1 / (l1 + l2):.3g})"
    if report["objective"] not in _MODELS and not l1:
        return f"{kind}, l2 = {l2:.4g}"
    tried = report.get("cross_validation", {}).get("C", ())
    chosen = ", chosen by cross-validation" if len(tried) > 1 else ""
    return f"{kind}, C = {report['C']:.4g}{chosen}"


def _scores(report: Report) -> dict[str, str]:
    entries = {f"on {SCORED[each['scored']]}": scores.brief(each) for each in evaluations(report)}
    if "accuracy" in report:
        entries["on training rows"] = f"accuracy {percent(report['accuracy'])}"
    if "mean_squared_error" in report:
        entries["on training rows"] = f"RMSE {figure(report['mean_squared_error'] ** 0.5)}"
    return entries
