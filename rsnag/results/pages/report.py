"""report.html: what a run did, for a person to read.

Workers' names appear only as HTML text, never in a plot, so the browser's fonts draw any script.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rsnag.cli.summary import Report
from rsnag.results.model import Model
from rsnag.results.pages import markup, plots
from rsnag_common.arrays import Vector
from rsnag_common.text import size
from rsnag_server.state import Progress

_STATUSES = {
    "converged": "converged to a tolerance of {tol:g}",
    "target": "reached the target loss",
    "max_rounds": "stopped before converging",
    "interrupted": "interrupted",
}
_ROUND_OFF = 1e-11
_ABSURD_LOSS = 1e100
"""Beyond it a trial point is left out, since an axis around it could overflow."""


def render(report: Report, history: Sequence[Progress], model: Model | None = None) -> bytes:
    if report["status"] == "evaluated":
        return markup.page("rsnag report", map(markup.warning, report["warnings"]))
    traffic, warnings = report["communication"], list(report["warnings"])
    if report["status"] == "interrupted":
        warnings.append("The model is the best seen so far. Add --resume to the command to go on.")
    blocks = [
        *map(markup.warning, warnings),
        markup.facts(_summary(report)),
        markup.heading("Loss"),
        markup.image(plots.png(_loss_figure(history)), "Loss against rounds, bytes and time"),
        markup.paragraph(
            "The lower row is measured from this run's lowest loss, not from the optimum, so it "
            "plunges at the end of any run. Bytes are serialised messages, over all workers and "
            "phases, without network headers."
        ),
        markup.heading("Traffic by phase"),
        _traffic_table("phase", traffic["by_phase"]),
        markup.heading("Traffic by worker"),
        _traffic_table("worker", traffic["by_worker"]),
    ]
    return markup.page("rsnag report", blocks)


def _summary(report: Report) -> dict[str, str]:
    traffic, link = report["communication"], report.get("link")
    settings = [name for name in ("sketch", "rank", "bits", "seed") if report[name] is not None]
    accuracy, error = report.get("accuracy"), report.get("mean_squared_error")
    entries = {
        "status": _STATUSES[report["status"]].format(tol=report["tol"]),
        "rounds": f"{report['rounds']:,} in {report['seconds']:.2f} s",
        "loss": f"{report['loss']:.10g} ({report['objective']}, l2 = {report['l2']:.6g})",
        "training accuracy": "" if accuracy is None else f"{accuracy:.2%}",
        "training error": "" if error is None else f"{error**0.5:.6g} (root mean square)",
        "data": ", ".join(f"{name} {report[name]:,}" for name in ("rows", "features", "workers")),
        "method": ", ".join([report["method"], *(f"{k} {report[k]}" for k in settings)]),
        "why": report["reason"],
        "restarts": "; ".join(
            "round {round:,}, {from} to {to}: {reason}".format_map(each)
            for each in report["fallbacks"]
        ),
        "constants": ", ".join(f"{k} = {v:.4g}" for k, v in report.get("constants", {}).items()),
        "traffic": "{} up, {} down, {} scalars".format(*_cells(traffic)),
        "socket bytes": size(link["socket_bytes_up"] + link["socket_bytes_down"]) if link else "",
    }
    return {name: text for name, text in entries.items() if text}


def _cells(tally: Mapping[str, Any]) -> tuple[str, str, str]:
    scalars = tally["scalars_up"] + tally["scalars_down"]
    return size(tally["bytes_up"]), size(tally["bytes_down"]), f"{scalars:,}"


def _traffic_table(kind: str, tallies: Mapping[str, Mapping[str, Any]]) -> str:
    rows = [(name, *_cells(tally)) for name, tally in tallies.items()]
    bars = [(tally["bytes_up"], tally["bytes_down"]) for tally in tallies.values()]
    return markup.table((kind, "up", "down", "scalars"), rows, bars)


def _loss_figure(history: Sequence[Progress]) -> Figure:
    points = np.array(history, np.float64).reshape(-1, len(Progress._fields))
    rounds, loss, _, sent, seconds = points[np.abs(points[:, 1]) < _ABSURD_LOSS].T
    excess = loss - loss.min(initial=np.inf)
    above = excess > _ROUND_OFF * np.abs(loss)
    # The margins are fixed, since fitting them to the labels would draw everything twice.
    figure, axes = plots.panels(2, 3, (11, 5.4), layout="none", sharex="col", sharey="row")
    figure.subplots_adjust(0.09, 0.1, 0.97, 0.97, wspace=0.12, hspace=0.1)
    if _spans_decades(loss):
        plots.logarithmic(axes[0].yaxis)
    else:
        axes[0].ticklabel_format(axis="y", useOffset=False)
    if _spans_decades(excess[above]):
        plots.logarithmic(axes[3].yaxis)
    style: dict[str, Any] = {"color": plots.BLUE, "marker": "." if len(loss) <= 60 else ""}
    for k, (name, x) in enumerate({"rounds": rounds, "bytes": sent, "seconds": seconds}.items()):
        shown = above if axes[3].get_yscale() == "log" else slice(None)
        axes[k].plot(x, loss, **style)
        axes[k + 3].plot(x[shown], excess[shown], **style)
        axes[k + 3].set_xlabel(name)
        axes[k].xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=k < 2))
    plots.in_units(axes[0].xaxis)
    plots.in_units(axes[1].xaxis, "B")
    axes[0].set_ylabel("loss")
    axes[3].set_ylabel("loss above the lowest")
    return figure


def _spans_decades(values: Vector) -> bool:
    """Whether a log scale can show the values, with at least two labels."""
    return bool(len(values) and 0 < 100 * values.min() <= values.max())
