"""The benchmarks' figures, made without pyplot so that a caller's own settings are left alone."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from rsnag.results.pages import colours

BLUE, ORANGE, GREEN, RED = colours.BLUE, colours.ORANGE, colours.GREEN, colours.RED
PURPLE, SKY, INK, GREY = colours.PURPLE, colours.SKY, colours.INK, colours.GREY


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `size` inches and its axes, row by row."""
    figure = Figure(figsize=size, layout="constrained", facecolor="white")
    every = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e3e7ec", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, every


def logarithmic(axis: Axis) -> None:
    """A log scale with plain labels: typesetting powers of ten is slow."""
    axes: Any = axis.axes
    (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("e-0", "e-")))


def in_units(axis: Axis, unit: str = "") -> None:
    """Labels such as 20 kB."""
    axis.set_major_formatter(EngFormatter(unit, sep=" " if unit else ""))


def literal(text: str) -> str:
    """A user's words for a plot, where two dollar signs would otherwise enclose a formula."""
    return "".join(c if c.isprintable() else "?" for c in text).replace("$", r"\$")
