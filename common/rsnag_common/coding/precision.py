"""How precisely the coordinator needs a vector that the sites sum under masks.

Masks hide integers, so each vector is rounded first. Whoever asks for a sum says only what it can
tolerate. The step and the width follow from that, and from the last sum that had the same `name`.
"""

from dataclasses import dataclass
from typing import NamedTuple

from rsnag_common.arrays import Vector

SHORT = 64
"""With no more values than this, spare digits cost less than asking twice."""


@dataclass(frozen=True)
class Digits:
    """Every entry to this many binary digits, however small it is beside the others."""

    name: str
    digits: int = 53
    is_short: bool = True


@dataclass(frozen=True)
class Relative:
    """An error whose root mean square is this share of that of the sum less `centre`."""

    name: str
    error: float
    size: int
    centre: Vector | None = None
    """A guess at the sum. It never leaves the coordinator, and only the miss takes up bits."""
    rotate: bool = False
    """Spread large entries over all before rounding. It saves bits, but zeros get errors too."""
    slack: float = 1.5
    """By what factor the sum may grow from one time to the next, and not be asked for again."""


@dataclass(frozen=True)
class Absolute:
    """No entry is off by more than `error`."""

    name: str
    error: float
    centre: Vector | None = None
    reach: float | None = None
    """How far any entry is expected to lie from `centre`, if that is known."""
    rounds_up: bool = False
    """For values that are not negative: a sum is then zero only where every site's value is."""


@dataclass(frozen=True)
class Coarse:
    """A first look at a vector of unknown size: this many bits of a bound on its largest entry."""

    name: str
    bits: int


Precision = Digits | Relative | Absolute | Coarse


class Total(NamedTuple):
    """A sum over the sites. Its values are all NaN if any site's were not finite."""

    values: Vector
    error: float = 0.0
    """The most by which an entry is off, unless it was rotated."""


def like_floats(name: str, bits: int, size: int, centre: Vector | None = None) -> Precision:
    """For a gradient that would otherwise travel as floats of this width."""
    digits = 53 if bits == 64 else 24
    if size <= SHORT:
        return Digits(name, digits)
    return Relative(name, 2.0 ** (6 - digits), size, centre, slack=32)
