"""How the penalty was chosen: the cross-validation curve, and for L1 the path."""

from collections.abc import Iterator

import numpy as np

from rsnag.results.pages import charts, colours, markup
from rsnag.results.pages.charts import Axis, Series
from rsnag.results.pages.sections.words import figure, percent
from rsnag.results.reports import Report
from rsnag_common.arrays import Vector
from rsnag_common.losses import LOSSES
from rsnag_common.losses.base import Target
from rsnag_common.text import counted

_C = Axis("C (larger is a weaker penalty)", log=True)
_NAMED = (colours.BLUE, colours.ORANGE, colours.GREEN, colours.RED, colours.PURPLE, colours.SKY)


def section(report: Report) -> Iterator[str]:
    if not (search := report.get("cross_validation")):
        return
    values, best = search["C"], search["best_C"]
    folds = f"{search['cv']} folds within every site"
    if search["cv"] == "sites":
        folds = "leaving out one site at a time"
    choice = f"the best of {len(values):,} values" if len(values) > 1 else "the only value tried"
    yield markup.heading("Cross-validation")
    yield markup.paragraph(
        f"C = {best:.4g} was {choice}, judged by {folds}. The model was then fitted to all rows."
    )
    columns = {"C": [f"{value:.4g}" + " (chosen)" * (value == best) for value in values]}
    columns["loss"] = [*map(figure, search["loss"])]
    loss = _curve(search, "Held-out loss", *_of(search, "loss"))
    if "accuracy" in search:
        mean, each = _of(search, "accuracy")
        score = _curve(search, "Held-out accuracy (%)", 100 * mean, 100 * each)
        columns["accuracy"] = [*map(percent, mean)]
    else:
        mean, each = map(np.sqrt, _of(search, "mean_squared_error"))
        score = _curve(search, "Held-out RMSE", mean, each)
        columns["RMSE"] = [*map(figure, mean)]
    if "nonzeros" in search:
        columns["features kept"] = [f"{count:,}" for count in search["nonzeros"]]
    table = markup.table([*columns], [*zip(*columns.values(), strict=True)])
    if len(values) == 1:
        yield table
        return
    yield markup.side_by_side(loss, score)
    yield markup.folded("The figures for each C", table)
    if "nonzeros" in search:
        yield from _path(report, search)


def _of(search: Report, measure: str) -> tuple[Vector, Vector]:
    return np.array(search[measure]), np.array(search[f"fold_{measure}"])


def _curve(search: Report, title: str, mean: Vector, each_fold: Vector) -> str:
    values = search["C"]
    spread = charts.band(values, each_fold.min(0), each_fold.max(0), "lowest to highest fold")
    series = [spread, Series(values, mean, name="all held-out rows")]
    return charts.chart(_C, Axis(title, charts.spans_decades(each_fold)), series, _chosen(search))


def _path(report: Report, search: Report) -> Iterator[str]:
    values, paths = search["C"], search["path"]
    best = values.index(search["best_C"])
    order = sorted(paths, key=lambda name: (abs(paths[name][best]), abs(paths[name][-1])))[::-1]
    lines = [Series(values, paths[name], colours.FAINT, "line") for name in order[len(_NAMED) :]]
    lines += [
        Series(values, paths[name], colour, "line", name)
        for name, colour in zip(order, _NAMED, strict=False)
    ]
    kept = Series(values, search["nonzeros"])
    yield markup.heading("Path")
    yield markup.paragraph(
        f"At the chosen C the model keeps {report['features_kept']:,} of "
        f"{counted(report['features'], 'feature')}."
    )
    yield markup.side_by_side(
        charts.chart(_C, Axis("Coefficients"), lines, _chosen(search)) if lines else "",
        charts.chart(_C, Axis("Features kept", whole=True), [kept], _chosen(search)),
    )
    if lines:
        yield markup.note(
            f"Fits to all rows. The lines are the first {counted(len(paths), 'feature')} to enter"
            + ", and the largest of them at the chosen C are named" * (len(paths) > len(_NAMED))
            + "."
            + " Each shows its largest coefficient over the classes."
            * (LOSSES[report["objective"]].target is Target.CLASSES)
        )


def _chosen(search: Report) -> tuple[float, str]:
    return search["best_C"], f"C = {search['best_C']:.4g}"
