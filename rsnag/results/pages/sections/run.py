"""What the run cost, and what befell it: traffic, convergence, faults and changes of method."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rsnag.results.pages import charts, markup
from rsnag.results.pages.charts import Axis, Series
from rsnag.results.pages.sections.words import moment
from rsnag.results.reports import Report, total
from rsnag_common.text import size
from rsnag_server.state import Progress

_ROUND_OFF = 1e-11


def traffic(report: Report) -> Iterator[str]:
    tally = report["communication"]
    text = (
        f"{size(total(tally, 'bytes'))} in all: {size(tally['bytes_up'])} up from the sites and "
        f"{size(tally['bytes_down'])} down to them, in {total(tally, 'scalars'):,} scalars. Bytes "
        "are serialised messages, without network headers."
    )
    if link := report.get("link"):
        text += f" The sockets carried {size(total(link, 'socket_bytes'))}."
    yield markup.heading("Traffic")
    yield markup.paragraph(text)
    yield _traffic_table("phase", tally["by_phase"])
    yield _traffic_table("site", tally["by_worker"])


def convergence(report: Report, history: Sequence[Progress]) -> Iterator[str]:
    settings = ("sketch", "rank", "bits", "seed") if report["sketch"] else ("bits", "seed")
    search = report.get("cross_validation")
    rounds = f"{report['rounds']:,}"
    if search:
        rounds += f" for the last fit and {search['rounds']:,} for the search, all"
    penalty = ", ".join(f"{name} = {report[name]:.6g}" for name in ("l1", "l2") if report[name])
    constants = report.get("constants", {})
    yield markup.heading("Convergence")
    yield markup.facts(
        {
            "method": ", ".join([report["method"], *(f"{k} {report[k]}" for k in settings)]),
            "why": report["reason"],
            "rounds": f"{rounds} in {report['seconds']:.2f} s",
            "loss": f"{report['loss']:.10g}" + f", with the penalty ({penalty})" * bool(penalty),
            "stop reason": report["stop_reason"],
            "constants": ", ".join(f"{k} = {v:.4g}" for k, v in constants.items()),
        }
    )
    loss, *excess = _loss_charts(history)
    yield markup.side_by_side(loss, *excess)
    if any(excess):
        yield markup.note(
            "These charts are of the last fit. "
            * bool(search)
            + "The lowest loss is this run's and not the optimum, so the curves that are measured "
            "from it plunge at the end of any run."
        )


def incidents(report: Report) -> Iterator[str]:
    if faults := report["faults"]:
        yield markup.heading("Faults")
        rows = [(each["site"], moment(each["time"]), each["cause"]) for each in faults]
        yield markup.table(("site lost", "when", "cause"), rows)
    if changes := report.get("fallbacks"):
        yield markup.heading("Changes of method")
        yield markup.table(
            ("round", "from", "to", "reason"),
            [(f"{each['round']:,}", each["from"], each["to"], each["reason"]) for each in changes],
        )


def _traffic_table(kind: str, tallies: Mapping[str, Report]) -> str:
    bars = markup.traffic_bars([(t["bytes_up"], t["bytes_down"]) for t in tallies.values()])
    rows = [
        (name, size(t["bytes_up"]), size(t["bytes_down"]), f"{total(t, 'scalars'):,}", bar)
        for (name, t), bar in zip(tallies.items(), bars, strict=True)
    ]
    return markup.table((kind, "up", "down", "scalars", markup.TRAFFIC_KEY), rows)


def _loss_charts(history: Sequence[Progress]) -> Iterator[str]:
    points = np.array(history, np.float64).reshape(-1, len(Progress._fields))
    rounds, loss, _, sent, seconds = points[np.isfinite(points[:, 1])].T
    y = Axis("Loss", charts.spans_decades(loss))
    yield charts.chart(Axis("rounds", whole=True), y, [Series(rounds, loss)])
    excess = loss - loss.min(initial=np.inf)
    above = excess > _ROUND_OFF * np.abs(loss)
    if above.sum() > 1:
        y = Axis("Loss above the lowest", log=True)
        unit, step = ("MB", 1e6) if sent.max() >= 1e6 else ("kB", 1e3)
        for title, x in (f"traffic ({unit})", sent / step), ("seconds", seconds):
            yield charts.chart(Axis(title), y, [Series(x[above], excess[above])])
