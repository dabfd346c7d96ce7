"""Choosing the step and the width of each vector in a masked sum, and judging what came of them.

Nobody knows a sum's size before it is decoded, so a gauge goes by the last sum of the same name.
If the new one wraps round, or is rounded too coarsely, the sites are asked for it again. Bounds
from the sites end the guessing, at the price of a round trip.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding import fixed_point
from rsnag_common.coding.fixed_point import LEAST_EXPONENT, WHOLE_RANGE, Rounding
from rsnag_common.coding.precision import Absolute, Coarse, Digits, Precision, Relative
from rsnag_common.messages import Scale

Sizes = dict[str, tuple[float, float]]
"""What each gauge has noted of its last sum, by name. It is part of the checkpoint."""

_WIDER = 3
"""The bits that are added after a first miss."""
_USUAL_RANGE = -200, 100
"""The exponents that a short vector is tried in when nothing is known of it."""
_SHORT_MARGINS, _LONG_MARGINS = (20, 10), (5, 3)
"""The octaves by which the least entry may have fallen, and the largest risen, since last time."""
_LEAP = 128
_NORMAL_PEAK = 4.5
"""The largest of many normal values, in deviations."""
_MOST_NOISE = 0.6
"""The share of a sum that may be rounding. Any more could all be rounding."""
_FEW = 200
"""The size of a sum of about this many values, or fewer, is hard to foresee."""


class Gauge(ABC):
    scale: Scale
    centre: Vector | None = None
    """The guess at the sum, rotated if the sum is."""

    def __init__(self, name: str, form: Scale, sizes: Sizes, sites: int) -> None:
        """`form` has all of the scale but its step and its width."""
        self._form, self._sizes, self._sites = form, sizes, sites
        self._name = f"{name} ({type(self).__name__})"  # each kind notes other things
        self._ask_for_bounds()
        self._misses = 0
        self._is_bounded = False

    @property
    def is_certain(self) -> bool:
        """Whether the sum cannot have wrapped round, so that a bad checksum has another cause."""
        return self._is_bounded or self.scale.bits >= WHOLE_RANGE

    @property
    def error(self) -> float:
        return self._sites * fixed_point.step_of(self.scale) / 2

    def bound(self, low: int, high: int) -> None:
        """The sites' values lie between these powers of two."""
        self._is_bounded = True
        self._fit(low, high)

    def widen(self) -> None:
        """The sum wrapped round."""
        self._misses += 1
        if self._misses == 1:
            self._set(self.scale.exponent, self.scale.bits + _WIDER)
        else:
            self._ask_for_bounds()

    @abstractmethod
    def accept(self, miss: Vector, is_exact: bool) -> bool:
        """Judge the sum less the centre. If it will not do, `scale` is now a finer one.

        `is_exact` says that every site's values kept the digits that the scale asked for.
        """

    @abstractmethod
    def _fit(self, low: int, high: int) -> None: ...

    def _ask_for_bounds(self) -> None:
        self.scale = Scale(Rounding.BOUNDS, is_rotated=self._form.is_rotated)

    def _set(self, exponent: int, bits: int) -> None:
        """Within what can be sent. A step that cannot be as fine as was asked keeps its range."""
        finest = max(exponent, 4 * LEAST_EXPONENT)
        bits = min(max(bits - (finest - exponent) // 4, 2), WHOLE_RANGE)
        if bits > fixed_point.NARROW:
            bits += -bits % 8
        self.scale = replace(self._form, exponent=finest, bits=bits)

    def _octaves_of_reach(self, high: int) -> float:
        """How far from the centre a sum below 2^high can lie."""
        largest = 0.0 if self.centre is None else float(np.abs(self.centre).max(initial=0.0))
        return float(np.logaddexp2(high, math.log2(largest))) if largest else high


class DigitsGauge(Gauge):
    """The step serves the smallest entry, and the width the largest."""

    def __init__(self, wanted: Digits, sizes: Sizes, sites: int) -> None:
        super().__init__(wanted.name, Scale(Rounding.NEAREST, digits=wanted.digits), sizes, sites)
        self._wanted = wanted
        self._digits = wanted.digits + sites.bit_length()
        if self._name in sizes:
            low, high = map(int, sizes[self._name])
            below, above = _SHORT_MARGINS if wanted.is_short else _LONG_MARGINS
            self._span(low - self._digits - below, high + above)
        elif wanted.is_short:
            self._span(*_USUAL_RANGE)

    def widen(self) -> None:
        self._retry(0, _LEAP)

    def accept(self, miss: Vector, is_exact: bool) -> bool:
        low, sizes = self.scale.exponent // 4, np.abs(miss)
        exponents = np.frexp(sizes[sizes > 0])[1]
        is_resolved = len(exponents) == len(miss) and exponents.min() > low + self._digits
        if not (is_exact or is_resolved or self.is_certain):
            self._retry(_LEAP, 0)
            return False
        if len(exponents):
            self._sizes[self._name] = int(exponents.min()), int(exponents.max())
        return True

    def _fit(self, low: int, high: int) -> None:
        self._span(low - self._wanted.digits, high + 1)

    def _retry(self, lower: int, higher: int) -> None:
        self._misses += 1
        low = self.scale.exponent // 4
        if not self._wanted.is_short:
            self._ask_for_bounds()
        elif self._misses == 1:
            self._span(low - lower, low + self.scale.bits + higher)
        else:
            self._span(LEAST_EXPONENT, LEAST_EXPONENT + WHOLE_RANGE - 1)

    def _span(self, low: int, high: int) -> None:
        self._set(4 * low, high + 1 - low)


class RelativeGauge(Gauge):
    """The step follows the last sum's root mean square, and the width its largest entry."""

    def __init__(self, wanted: Relative, sizes: Sizes, sites: int) -> None:
        form = Scale(Rounding.NEAREST, digits=53, is_rotated=wanted.rotate and wanted.size > 0)
        super().__init__(wanted.name, form, sizes, sites)
        self.centre = wanted.centre
        if self.centre is not None and form.is_rotated:
            self.centre = fixed_point.rotate(self.centre)
        doubt = 1 + _FEW / max(wanted.size, 1)
        self._noise = math.sqrt(sites / 12)
        """Of the sum, in steps."""
        self._aim = wanted.error / doubt / self._noise
        """The step, in root mean squares."""
        self._most_noise = min(_MOST_NOISE, 3 * wanted.error * wanted.slack)
        if self._name in sizes:
            spread, peak = sizes[self._name]
            reach = math.log2(peak) + math.log2(wanted.slack * doubt)
            self._cover(reach, round(reach + 1 - math.log2(spread) - math.log2(self._aim)))

    def accept(self, miss: Vector, is_exact: bool) -> bool:
        peak, scale = float(np.abs(miss).max()), self.scale
        spread = peak and peak * math.sqrt(np.mean(np.square(miss / peak)))
        is_fine = self._noise * fixed_point.step_of(scale) <= self._most_noise * spread
        if not (is_fine or is_exact or scale.exponent <= 4 * LEAST_EXPONENT):
            more = _WIDER << self._misses
            self._misses += 1
            self._set(scale.exponent - 4 * more, scale.bits + more)
            return False
        if 0 < spread < math.inf:
            self._sizes[self._name] = spread, peak
        return True

    def _fit(self, low: int, high: int) -> None:
        bits = math.ceil(math.log2(2 * _NORMAL_PEAK / self._aim)) + _WIDER
        self._cover(self._octaves_of_reach(high) + 0.5, max(bits, self._sites.bit_length() + 3))

    def _cover(self, reach: float, bits: int) -> None:
        """Spread this many bits over ±2^reach."""
        self._set(math.ceil(4 * (reach + 1 - max(bits, 2))), bits)


class AbsoluteGauge(Gauge):
    """The step is given, and only the width is to be found."""

    def __init__(self, wanted: Absolute, sizes: Sizes, sites: int) -> None:
        form = Scale(Rounding.UP if wanted.rounds_up else Rounding.NEAREST)
        super().__init__(wanted.name, form, sizes, sites)
        self.centre = wanted.centre
        step = wanted.error / sites * (1 if wanted.rounds_up else 2)
        self._exponent = math.floor(4 * math.log2(step) - 0.1)  # quarter octaves are not exact
        if wanted.reach is not None:
            self._cover(math.log2(max(wanted.reach, step)))
        elif self._name in sizes:
            levels, size = sizes[self._name]
            self._cover(self._exponent / 4 + levels + math.log2(4 + 8 * _FEW / size))

    def accept(self, miss: Vector, is_exact: bool) -> bool:
        peak = max(float(np.abs(miss).max()), self.error)
        self._sizes[self._name] = min(math.log2(peak) - self._exponent / 4, 100), len(miss)
        return True

    def _fit(self, low: int, high: int) -> None:
        self._cover(self._octaves_of_reach(high) + 0.1)

    def _cover(self, reach: float) -> None:
        """With room for a sum up to 2^reach from the centre, and for the sites' rounding."""
        rounding = self._sites if self._form.rounding == Rounding.UP else self._sites / 2
        levels = np.logaddexp2(reach - self._exponent / 4, math.log2(rounding + 1))
        self._set(self._exponent, math.ceil(levels) + 1)


class CoarseGauge(Gauge):
    """The sites' bounds always come first."""

    def __init__(self, wanted: Coarse, sizes: Sizes, sites: int) -> None:
        super().__init__(wanted.name, Scale(Rounding.NEAREST), sizes, sites)
        self._bits = wanted.bits + (sites - 1).bit_length()

    def accept(self, miss: Vector, is_exact: bool) -> bool:
        return True

    def _fit(self, low: int, high: int) -> None:
        self._set(4 * (high + 1 - self._bits) + 1, self._bits)


def gauge_for(wanted: Precision, sizes: Sizes, sites: int) -> Gauge:
    if isinstance(wanted, Digits):
        return DigitsGauge(wanted, sizes, sites)
    if isinstance(wanted, Relative):
        return RelativeGauge(wanted, sizes, sites)
    if isinstance(wanted, Coarse):
        return CoarseGauge(wanted, sizes, sites)
    return AbsoluteGauge(wanted, sizes, sites)
