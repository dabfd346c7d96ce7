"""The page: the method, a table and a plot."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from rsnag.bench.harness import GAP, Bench, Row, machine, plots
from rsnag.bench.peers.ledger import Entry
from rsnag.bench.peers.shards import MAX_ROUNDS, SITES, PeerResult
from rsnag_common.text import size
from rsnag_server.planning.link import Link

MASKED = "rsnag --secure-aggregation"
_COLOURS = plots.BLUE, plots.SKY, plots.GREEN, plots.ORANGE, plots.PURPLE
_METHOD = (
    f"Logistic regression with an intercept on {SITES} shards, from zero until the loss is within "
    f"{GAP:g} of the optimum, relatively, or for {MAX_ROUNDS:,} rounds. Each contestant runs in a "
    "network namespace that has loopback alone, and its bytes are the kernel's count there, "
    "headers included. rsnag is counted from the start of its processes, with loading and set-up. "
    "The peers are counted for the fit alone, once they are connected and hold their data.",
    "The time on the link is computed, not measured: the kernel's bytes for the busiest site at "
    "the link's rate, plus the round trips, plus the processor time of the busiest site and of the "
    "coordinator. A peer is charged only for its busier direction and one round trip a round, "
    "though gloo's ring and Spark's jobs take several. rsnag is charged for both directions and "
    "for every exchange. The time on loopback is by the clock, with all sites on this machine.",
    "gloo sums 32-bit gradients by all-reduce, for torch's L-BFGS or, on a lasso, OWL-QN. Its row "
    "is the best of six runs: with and without centring, at three strengths of diagonal scaling. "
    "Spark runs MLlib on a warm cluster, with zstd; its gap is from its own log, to six digits of "
    "the loss. Other gaps are recomputed from the model, on the pooled rows. rsnag is not tuned. "
    "Both peers exchange whole vectors, on a lasso too: neither has a working set.",
)


def planned(link: str) -> str:
    return f"rsnag --link {link}"


def link_seconds(result: PeerResult, link: Link) -> float:
    return link.seconds(result.link_bytes, result.round_trips) + result.compute_seconds


def show(bench: Bench, entries: dict[str, Entry], link: str, fresh: set[tuple[str, str]]) -> None:
    labels = "rsnag", planned(link), MASKED, "gloo", "spark"
    entries = {name: entry for name, entry in entries.items() if entry.results.keys() & labels}
    if not entries:
        return
    for paragraph in (*_METHOD, f"This run was on {machine()}."):
        bench.say(paragraph)
    bench.table("problems", [_problem_row(name, entry.problem) for name, entry in entries.items()])
    runs = [(name, k) for name, entry in entries.items() for k in labels if k in entry.results]
    if kept := [run for run in runs if run not in fresh]:
        names = {k: ", ".join(name for name, label in kept if label == k) for _, k in kept}
        listed = "; ".join(f"{label} on {problems}" for label, problems in names.items())
        bench.warn(f"Kept from an earlier run into this folder: {listed}.")
    bench.table("peers", [_row(name, entries[name], label, link) for name, label in runs])
    counts = [{"problem": n, "contestant": k, **vars(entries[n].results[k])} for n, k in runs]
    bench.record("peers-counts", counts)
    caption = "Bytes and times to the target. A cross marks a run that did not reach it."
    bench.figure("peers", _figure(entries, labels, link), caption)


def _problem_row(name: str, facts: Row) -> Row:
    return {
        "problem": name,
        "rows": facts["rows"],
        "features": facts["features"],
        "penalty": "L1" if facts["lasso"] else "L2",
        "C": facts["C"],
        "optimum": f"{facts['optimum']:.10g}",
    }


def _row(name: str, entry: Entry, label: str, link: str) -> Row:
    result, ours = entry.results[label], entry.results.get("rsnag")
    return {
        "problem": name,
        "contestant": label,
        "settings": result.settings,
        "gap": f"{result.gap:.2e}" + " (missed)" * (result.gap > GAP),
        "rounds": result.rounds,
        "bytes": size(result.bytes),
        "against rsnag": result.bytes / ours.bytes if ours and ours.gap <= GAP else None,
        f"s on {link}": link_seconds(result, Link.parse(link)),
        "s on loopback": result.wall_seconds,
    }


def _figure(entries: dict[str, Entry], labels: Sequence[str], link: str) -> Figure:
    figure, panels = plots.panels(1, 3, (11, 1.5 + 0.6 * len(entries)), sharey=True)
    for k, (label, colour) in enumerate(zip(labels, _COLOURS, strict=True)):
        runs = [(y, e.results[label]) for y, e in enumerate(entries.values()) if label in e.results]
        for y, result in runs:
            values = result.bytes, link_seconds(result, Link.parse(link)), result.wall_seconds
            for axes, value in zip(panels, values, strict=True):
                marker = "x" if result.gap > GAP else "o"
                axes.plot(value, y + 0.15 * (k - 1.5), marker, color=colour)
        if runs:
            panels[0].plot([], [], "o", color=colour, label=plots.literal(label))
    titles = "bytes, by the kernel", f"seconds on {link}, computed", "seconds on loopback"
    for axes, title in zip(panels, titles, strict=True):
        plots.logarithmic(axes.xaxis)
        axes.set_xlabel(title)
    plots.in_units(panels[0].xaxis, "B")
    panels[0].set_yticks(range(len(entries)), [plots.literal(name) for name in entries])
    panels[0].set_ylim(len(entries) - 0.5, -0.5)
    figure.legend(loc="outside upper center", ncols=len(labels), frameon=False)
    return figure
