"""A run's charts as inline SVG.

Importing Matplotlib and drawing with it takes longer than a small fit. Besides, the browser's fonts
draw any script, and a chart that is laid out in percentages fits any screen with its text unshrunk.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rsnag.results.pages.colours import BLUE
from rsnag_common.arrays import Vector

_ABSURD = 1e100
"""Beyond it a point is left out, since an axis around it could overflow."""
_MOST_POINTS, _MOST_DOTS, _MOST_TICKS = 1000, 40, 5


@dataclass(frozen=True)
class Axis:
    title: str
    log: bool = False
    whole: bool = False
    """Whether the ticks must be whole numbers."""


@dataclass(frozen=True)
class Series:
    x: ArrayLike
    y: ArrayLike
    colour: str = BLUE
    style: Literal["dotted", "line", "guide", "area"] = "dotted"
    """A line with a dot at each point if they are few, a bare one, a thin one, or a polygon."""
    name: str = ""
    """For the legend."""
    shares: Sequence[float] = ()
    """Of a whole, one for each point, for the dots' areas."""


def band(x: ArrayLike, low: ArrayLike, high: ArrayLike, name: str = "") -> Series:
    return Series(np.append(x, np.flip(x)), np.append(low, np.flip(high)), BLUE, "area", name)


def spans_decades(values: ArrayLike) -> bool:
    """Whether a log scale can show the values, and would show them better."""
    found = np.asarray(values, np.float64)
    found = found[np.abs(found) < _ABSURD]
    return bool(len(found) and 0 < 100 * found.min() <= found.max())


def chart(x: Axis, y: Axis, series: Sequence[Series], mark: tuple[float, str] | None = None) -> str:
    """`mark` is a place on the x axis and its name. With no point to draw there is no chart."""
    points = [_drawable(each, x, y) for each in series]
    every = np.hstack(points)
    if not every.size:
        return ""
    across, up = _Scale(x, every[0]), _Scale(y, every[1])
    parts = [*_grid(across, up)]
    for each, (xs, ys) in zip(series, points, strict=True):
        parts += _shapes(each, across.place(xs), 100 - up.place(ys))
    if mark and every[0].min() <= mark[0] <= every[0].max():
        parts.append(_mark(float(across.place(mark[0])), mark[1]))
    margin = max(len(label) for _, label in up.ticks) + 1
    keys = "".join(
        f'<span><i class="key {s.style}" style="background:{s.colour}"></i> {escape(s.name)}</span>'
        for s in series
        if s.name
    )
    return (
        f'<figure><figcaption>{escape(y.title)}</figcaption><div style="margin-left:{margin}ch">'
        f'<svg class="chart" role="img" aria-label="{escape(y.title)} against {escape(x.title)}">\n'
        + "\n".join(parts)
        + f'</svg><div class="axis">{escape(x.title)}</div></div>'
        f'<div class="legend">{keys}</div></figure>'
    )


class _Scale:
    """An axis fitted to values: where each lies along it, in percent, and the labelled ticks."""

    def __init__(self, axis: Axis, values: Vector) -> None:
        self._log = axis.log
        low, high = (float(self._linear(end)) for end in (values.min(), values.max()))
        if high - low <= 1e-9 * abs(high) + 1 / _ABSURD:
            reach = 1.0 if axis.log or axis.whole else abs(high) / 10 + 1e-3
            low, high = max(low - reach, 0) if axis.whole else low - reach, high + reach
        self._low, self._high = low - (high - low) / 30, high + (high - low) / 30
        if not axis.log:
            ticks = _round_numbers(self._low, self._high, axis.whole)
        elif len(powers := _round_numbers(self._low, self._high, whole=True)) > 1:
            ticks = [10**power for power in powers]
        else:
            ticks = _round_numbers(10**self._low, 10**self._high, whole=False)
        self.ticks = [(float(self.place(t)), _label(t)) for t in ticks]

    def place(self, values: ArrayLike) -> Vector:
        return 100 * (self._linear(values) - self._low) / (self._high - self._low)

    def _linear(self, values: ArrayLike) -> Vector:
        return np.asarray(np.log10(values) if self._log else values, np.float64)


def _round_numbers(low: float, high: float, whole: bool) -> list[float]:
    least = max((high - low) / (_MOST_TICKS + 0.5), whole)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(k * power for k in (1, 2, 5, 10) if k * power >= least)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _label(value: float) -> str:
    if value and not 1e-4 <= abs(value) < 1e6:
        digits, power = f"{value:.11e}".split("e")
        return f"{float(digits):.12g}e{int(power)}"
    return f"{value:,.12g}"


def _drawable(series: Series, x: Axis, y: Axis) -> Vector:
    points = np.array([series.x, series.y], np.float64)
    floors = [[1 / _ABSURD if axis.log else -_ABSURD] for axis in (x, y)]
    points = points[:, ((points > floors) & (points < _ABSURD)).all(axis=0)]
    if points.shape[1] > _MOST_POINTS:
        return points[:, np.linspace(0, points.shape[1] - 1, _MOST_POINTS).astype(np.intp)]
    return points


def _grid(across: _Scale, up: _Scale) -> Iterator[str]:
    for at, label in across.ticks:
        yield f'<line x1="{at:.2f}%" x2="{at:.2f}%" y2="100%"/>'
        yield f'<text x="{at:.2f}%" y="100%" dy="1.3em" text-anchor="middle">{label}</text>'
    for height, label in up.ticks:
        at = 100 - height
        yield f'<line y1="{at:.2f}%" y2="{at:.2f}%" x2="100%"/>'
        yield f'<text x="-6" y="{at:.2f}%" dy=".35em" text-anchor="end">{label}</text>'


def _shapes(series: Series, xs: Vector, ys: Vector) -> Iterator[str]:
    corners = " ".join(f"{x:.2f},{y:.2f}" for x, y in zip(xs, ys, strict=True))
    yield (
        '<svg viewBox="0 0 100 100" preserveAspectRatio="none">'
        f'<polyline class="{series.style}" color="{series.colour}" points="{corners}"/></svg>'
    )
    if len(xs) <= (_MOST_DOTS if series.style == "dotted" else 1):
        radii = [max(12 * share**0.5, 1.5) for share in series.shares] or [2.5] * len(xs)
        for x, y, r in zip(xs, ys, radii, strict=False):
            yield f'<circle cx="{x:.2f}%" cy="{y:.2f}%" r="{r:.1f}" fill="{series.colour}"/>'


def _mark(at: float, name: str) -> str:
    anchor = "start" if at < 20 else "end" if at > 80 else "middle"
    return (
        f'<line class="mark" x1="{at:.2f}%" x2="{at:.2f}%" y2="100%"/>'
        f'<text class="mark" x="{at:.2f}%" y="-4" text-anchor="{anchor}">{escape(name)}</text>'
    )
