"""How well the model predicts: ROC, calibration, and the measures pooled and by site."""

from collections.abc import Iterator

from rsnag.results.pages import charts, colours, markup
from rsnag.results.pages.charts import Axis, Series
from rsnag.results.pages.sections.words import figure, loss_name, percent
from rsnag.results.reports import SCORED, Report, evaluations

_MEASURES = {"auc": "AUC", "accuracy": "accuracy", "rmse": "RMSE", "r2": "R²", "loss": "loss"}
_CAVEATS = {
    "test": "These rows were kept out of training.",
    "folds": "Each row is scored by a fit that left it out. If these rows also chose C, new ones "
    "may score a little worse.",
    "data": "If the model was fitted to these rows, new ones may score worse.",
}


def brief(evaluation: Report) -> str:
    known = (key for key in _MEASURES if key != "loss" and evaluation.get(key) is not None)
    return ", ".join(f"{_MEASURES[key]} {_cell(evaluation, key)}" for key in known)


def section(report: Report) -> Iterator[str]:
    if "evaluation" in report and not evaluations(report):
        yield markup.warning("No site had any rows to score.")
    for each in evaluations(report):
        yield markup.heading(f"Scores on {SCORED[each['scored']]}")
        yield markup.paragraph(_CAVEATS[each["scored"]])
        yield markup.side_by_side(_roc(each), _calibration(each))
        keys = [key for key in _MEASURES if key in each]
        sites = [(markup.strong("all sites"), each), *each["by_site"].items()]
        yield markup.table(
            ["site", "rows", *(_MEASURES[key] for key in keys)],
            [[name, f"{at['rows']:,}", *(_cell(at, key) for key in keys)] for name, at in sites],
        )
        notes = f"The loss is {loss_name(report['objective'])}, without the penalty."
        if report.get("secure_aggregation"):
            notes += " Under masks there are no scores by site."
        if "auc" in each:
            notes += " AUC and the curves come from binned scores."
            if each["scored"] == "folds":
                notes += " Each fold has its own model, so AUC and ROC are means within folds."
            if any(at.get("auc") is None for _, at in sites):
                notes += " There is no AUC where a class has no rows, or too few to disclose."
        yield markup.note(notes)


def _cell(measures: Report, key: str) -> str:
    return (percent if key == "accuracy" else figure)(measures.get(key))


def _diagonal(name: str) -> Series:
    return Series([0, 1], [0, 1], colours.GREY, "guide", name)


def _roc(evaluation: Report) -> str:
    if not (roc := evaluation.get("roc")):
        return ""
    name = f"the model, AUC {figure(evaluation['auc'])}"
    curve = Series(roc["false_positive_rate"], roc["true_positive_rate"], style="line", name=name)
    axes = Axis("false positive rate"), Axis("ROC: true positive rate")
    return charts.chart(*axes, [_diagonal("chance"), curve])


def _calibration(evaluation: Report) -> str:
    if not (bins := evaluation.get("calibration")):
        return ""
    total = sum(bins["weight"])
    shares = [weight / total for weight in bins["weight"]]
    name = "the model; a dot's area is its share of the rows"
    curve = Series(bins["predicted"], bins["observed"], name=name, shares=shares)
    axes = Axis("predicted probability"), Axis("Calibration: share observed positive")
    return charts.chart(*axes, [_diagonal("perfect"), curve])
