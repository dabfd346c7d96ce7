"""The paper's plots: the gap against oracle calls, as a mean and one deviation over the seeds."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rsnag.bench.harness import plots
from rsnag.bench.paper.curves import RISK, SKETCHES, Curve, Study

_COLOURS = {"haar": plots.BLUE, "coordinate": plots.RED, "gaussian": plots.GREEN, None: plots.INK}
_RANK_COLOURS = plots.INK, plots.PURPLE, plots.SKY, plots.ORANGE
_FLOOR = 1e-15
"""Gaps below this are round-off, and may be negative."""


def gaps(study: Study) -> Figure:
    """A panel for each problem, with every method at r = 1."""
    figure, every = _grid(list(study))
    for axes, found in zip(every, study.values(), strict=True):
        for variant, curve in found.items():
            if variant.rank in (None, 1):
                style = "-" if variant.method.endswith("nag") else "--"
                _draw(axes, curve, _COLOURS[variant.sketch], style, str(variant))
    return _with_legend(figure)


def bounds(study: Study) -> Figure:
    """A panel for each problem, with RS-NAG at r = 1 under its two bounds."""
    figure, every = _grid(list(study))
    for axes, found in zip(every, study.values(), strict=True):
        curves = [c for v, c in found.items() if v.method == "rs-nag" and v.rank == 1]
        ceiling = 0.0
        for curve in curves:
            assert curve.likely is not None
            colour, likely = _COLOURS[curve.variant.sketch], curve.likely.mean(axis=0)
            _draw(axes, curve, colour, "-", str(curve.variant))
            axes.plot(curve.calls, curve.expected.mean(axis=0), "--", color=colour, linewidth=1)
            axes.plot(curve.calls, likely, ":", color=colour, linewidth=1.2)
            ceiling = max(ceiling, likely[-1], 10 * curve.gaps.max())
        axes.set_ylim(max(min(c.gaps.min() for c in curves), _FLOOR) / 2, 5 * ceiling)
        axes.plot([], "--", color=plots.GREY, label="bound on the mean")
        axes.plot([], ":", color=plots.GREY, label=f"bound with probability {1 - RISK:.0%}")
    return _with_legend(figure)


def scan(study: Study) -> Figure:
    """A row for each problem and a column for each sketch, with a curve for each r."""
    pairs = [(name, sketch) for name in study for sketch in SKETCHES]
    figure, every = _grid([f"{name}: {sketch}" for name, sketch in pairs], 3, sharey="row")
    for axes, (name, sketch) in zip(every, pairs, strict=True):
        curves = [curve for v, curve in study[name].items() if v.sketch in (None, sketch)]
        for curve, colour in zip(curves, _RANK_COLOURS, strict=True):
            rank = curve.variant.rank
            _draw(axes, curve, colour, "-", f"RS-NAG, r = {rank}" if rank else "NAG")
    return _with_legend(figure)


def _grid(
    titles: Sequence[str], most_columns: int = 4, **options: str
) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), most_columns)
    rows = math.ceil(len(titles) / columns)
    size = 12 if columns > 1 else 8, 2.8 * rows + 0.7
    figure, every = plots.panels(rows, columns, size, **options)
    for axes, title in zip(every, titles, strict=False):
        axes.set(yscale="log", xlabel="oracle calls")
        axes.set_title(plots.literal(title), fontsize=11)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        plots.in_units(axes.xaxis)
    for axes in every[::columns]:
        axes.set_ylabel("f − f*")
    for axes in every[len(titles) :]:
        axes.remove()
    return figure, every[: len(titles)]


def _draw(axes: Axes, curve: Curve, colour: str, style: str, label: str) -> None:
    values = np.maximum(curve.gaps, _FLOOR)
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    marker = "." if len(mean) <= 12 else ""
    width = 2.8 if colour == _COLOURS["haar"] else 1.3  # or Gaussian's twin curve would hide it
    axes.plot(curve.calls, mean, style, marker=marker, color=colour, linewidth=width, label=label)
    low = np.maximum(mean - spread, values.min(axis=0))  # a log scale cannot go below zero
    axes.fill_between(curve.calls, low, mean + spread, color=colour, alpha=0.15, linewidth=0)


def _with_legend(figure: Figure) -> Figure:
    lines, labels = figure.axes[0].get_legend_handles_labels()
    columns = len(labels) if len(labels) <= 5 and len(figure.axes) > 1 else 4
    figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure
