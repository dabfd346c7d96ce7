"""What a site has reported so far, which both ends keep, and the changes to it that go up.

Gradients here are the site's share of the pooled one. Each entry is reported as a whole number of
steps from a prediction, so it is then known to half a step, and costs little while it stays put.
The prediction is a multiple of the last report, plus one of the move times the Hessian's diagonal.
Both ends keep the rounded value, so the next change carries what rounding lost, as in DIANA's and
EF21's memories (Mishchenko et al. 2019; Richtárik, Sokolov and Fatkhullin 2021).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import Indices, Mask, State, Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.methods.working_set import steps
from rsnag_common.methods.working_set.bits import Integers, Reader, Writer
from rsnag_common.methods.working_set.request import (
    Command,
    Iterate,
    RoundRequest,
    read_exponents,
    write_exponents,
)

UNKNOWN, ABSENT, WEIGHTLESS, PRESENT = range(4)
"""What a coordinate is to a site. WEIGHTLESS ones occur only in rows of weight zero."""

_UNIT_GAIN = 32
_LARGEST_GAIN = 1 << 12
_WORTH_FITTING = 120
"""Gains are not fitted to a change of fewer bits than about this."""
_ROUGH_LEVELS = 3
_OPENING_LEVELS = 2.0**10
_SCALE_GRAIN = 2
"""A site's scales are multiples of this many quarter octaves."""


class Group(NamedTuple):
    """Coordinates that are reported together."""

    name: str
    indices: Indices | Mask
    """A scan takes nearly all coordinates, and a mask picks those quicker."""
    step: int
    units: Vector | None = None
    """If given, each coordinate's step is the group's times its unit."""
    trend: Vector | None = None
    """A guess at the direction in which the gradient has changed."""


@dataclass
class Report:
    """An answer, decoded."""

    kinds: Integers
    """On the working set, like `scales`."""
    scales: Integers
    gradients: list[tuple[Indices | Mask, Vector]] = field(default_factory=list)
    steps: dict[str, float] = field(default_factory=dict)
    """The step that each group was rounded to."""
    numbers: Vector = field(default_factory=lambda: np.zeros(0))


class Memory:
    def __init__(self, dimension: int) -> None:
        self.gradient = np.zeros(dimension)
        self.kinds = np.zeros(dimension, np.int8)
        self.scales = np.zeros(dimension, np.int16)
        """Exponents of the square root of the site's share of the Hessian's diagonal."""

    def held(self, working: Indices) -> Mask:
        return np.asarray(self.kinds[working] != ABSENT)

    def curvatures(self, working: Indices) -> Vector:
        squares = steps.power(self.scales[working].astype(np.int64)) ** 2
        return np.where(self.kinds[working] == PRESENT, squares, 0.0)

    def keep(self, report: Report, working: Indices) -> None:
        self.kinds[working], self.scales[working] = report.kinds, report.scales
        for indices, values in report.gradients:
            self.gradient[indices] = values

    def blank_report(self, working: Indices) -> Report:
        return Report(self.kinds[working].astype(np.int64), self.scales[working].astype(np.int64))

    def write_gradient(
        self, out: Writer, report: Report, group: Group, values: Vector, command: Command
    ) -> None:
        """A site may round more coarsely than it was asked to, and then says so."""
        basis, size = self._basis(group), float(steps.power(group.step))
        gains = _best_gains(
            [_in_units(row, group) for row in basis], _in_units(values, group), size
        )
        prediction = _predicted(basis, gains)
        change = _in_units(values - prediction, group)
        most = steps.MOST_LEVELS
        if Command.ROUGH in command:
            most = _OPENING_LEVELS if group.name == "working" else _ROUGH_LEVELS
        step = max(group.step, steps.exponent(_largest(change) / most))
        change /= steps.power(step)
        levels = np.rint(change, out=change).astype(np.int64)
        out.natural(step - group.step)
        out.integer(gains[0] - _UNIT_GAIN)
        for gain in gains[1:]:
            out.integer(gain, 4)
        out.integers(levels)
        _note(report, group, step, prediction, levels)

    def read_gradient(self, source: Reader, report: Report, group: Group) -> None:
        basis, step = self._basis(group), group.step + source.natural()
        gains = [source.integer() + _UNIT_GAIN, *(source.integer(4) for _ in basis[1:])]
        if step > steps.LIMIT or max(map(abs, gains)) > _LARGEST_GAIN:
            raise ProtocolError("a gradient with an impossible step or gain")
        with np.errstate(all="ignore"):
            _note(report, group, step, _predicted(basis, gains), source.integers(len(basis[0])))
        if not np.isfinite(report.gradients[-1][1]).all():
            raise ProtocolError("a message with non-finite values")

    def state(self) -> State:
        """Most of a wide gradient has been rounded to zero, and the rest to a few values."""
        nonzero, known = self.gradient != 0, np.flatnonzero(self.kinds)
        values, choices = np.unique(self.gradient[nonzero], return_inverse=True)
        return {
            "gradient.nonzero": np.packbits(nonzero),
            "gradient.values": values,
            "gradient.choices": choices.astype(np.min_scalar_type(len(values))),
            "columns.places": known.astype(np.int32),
            "columns.kinds": self.kinds[known],
            "columns.scales": self.scales[known],
        }

    @classmethod
    def of(cls, dimension: int, state: State, prefix: str = "") -> "Memory":
        memory, state = cls(dimension), {k.removeprefix(prefix): v for k, v in state.items()}
        nonzero = np.unpackbits(state["gradient.nonzero"], count=dimension).astype(bool)
        memory.gradient[nonzero] = state["gradient.values"][state["gradient.choices"]]
        known = state["columns.places"]
        memory.kinds[known], memory.scales[known] = state["columns.kinds"], state["columns.scales"]
        return memory

    def _basis(self, group: Group) -> list[Vector]:
        """What the prediction is a combination of."""
        last = self.gradient[group.indices]
        return [last] if group.trend is None else [last, group.trend]


def groups(request: RoundRequest, before: Iterate, iterate: Iterate, report: Report) -> list[Group]:
    """What the request asks for, in the order of the answer."""
    command, found = request.command, []
    if Command.WORKING in command:
        present = np.flatnonzero(report.kinds == PRESENT)
        units = None if Command.DUAL in command else steps.power(report.scales[present])
        trend = None
        if Command.MOVE in command and units is not None:
            trend = (iterate.x - before.x)[present] * units**2
        found.append(Group("working", iterate.working[present], request.working_step, units, trend))
    if command & (Command.SCAN | Command.WATCH):
        watched = np.setdiff1d(iterate.watched, iterate.working, assume_unique=True)
        if Command.WATCH in command:
            watched = np.setdiff1d(watched, before.watched, assume_unique=True)
        found.append(Group("watch", watched, request.watch_step))
    if Command.SCAN in command and len(iterate.watched) < iterate.dimension:
        rest = np.ones(iterate.dimension, bool)
        rest[iterate.watched] = False
        found.append(Group("scan", rest, request.scan_step))
    return [group for group in found if len(group.indices)]


def write_curvatures(out: Writer, report: Report, kinds: Integers, curvatures: Vector) -> None:
    """Bring a blank report up to date. A scale stays as it was while it is nearly right."""
    is_new, present = report.kinds == UNKNOWN, kinds == PRESENT
    for kind in ABSENT, WEIGHTLESS:
        out.subset(np.flatnonzero(kinds[is_new] == kind))
    known, last = ~is_new[present], report.scales[present] // _SCALE_GRAIN
    exact = steps.exponents(np.sqrt(curvatures[present])) / _SCALE_GRAIN
    grains = np.where(known & (np.abs(exact - last) < 1), last, np.rint(exact)).astype(np.int64)
    write_exponents(out, grains, last, known)
    report.kinds, report.scales[present] = kinds, grains * _SCALE_GRAIN


def read_curvatures(source: Reader, report: Report) -> None:
    is_new = report.kinds == UNKNOWN
    new = np.flatnonzero(is_new)
    report.kinds[new] = PRESENT
    for kind in ABSENT, WEIGHTLESS:
        report.kinds[new[source.subset(len(new))]] = kind
    present = report.kinds == PRESENT
    grains = read_exponents(source, report.scales[present] // _SCALE_GRAIN, ~is_new[present])
    report.scales[present] = np.clip(grains * _SCALE_GRAIN, -steps.LIMIT, steps.LIMIT)


def _in_units(values: Vector, group: Group) -> Vector:
    return values if group.units is None else values / group.units


def _largest(values: Vector) -> float:
    return max(float(values.max()), -float(values.min()))


def _best_gains(basis: list[Vector], values: Vector, step: float) -> list[int]:
    """The least-squares gains, unless the last values as they are leave fewer bits to send."""
    plain = [_UNIT_GAIN, *[0] * (len(basis) - 1)]
    with np.errstate(all="ignore"):
        change = values - basis[0]
        if len(change) * math.log2(1 + _largest(change) / step) < _WORTH_FITTING:
            return plain
        if len(basis) == 1:  # most of a scan was rounded to zero, where a gain changes nothing
            known = np.flatnonzero(basis[0] != 0)
            basis, values, change = [basis[0][known]], values[known], change[known]
        rows = np.array(basis)
        sizes = np.abs(rows).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1.0
        rows /= sizes[:, None]
        gram = rows @ rows.T + 1e-9 * np.eye(len(rows))
        fit = _UNIT_GAIN * np.linalg.solve(gram, rows @ change) / sizes
        if not np.abs(fit).max() <= _LARGEST_GAIN / 2:
            return plain
        fitted = [usual + round(gain) for usual, gain in zip(plain, fit.tolist(), strict=True)]
        if fitted == plain:
            return plain
        misses = np.array([change, values - _predicted(basis, fitted)])
        costs = np.log(1 + np.abs(np.rint(misses / step))).sum(axis=1)
    return fitted if costs[1] < costs[0] else plain


def _predicted(basis: list[Vector], gains: list[int]) -> Vector:
    """Term by term, as a matrix product may be rounded differently on another machine."""
    prediction = gains[0] / _UNIT_GAIN * basis[0]
    for gain, row in zip(gains[1:], basis[1:], strict=True):
        prediction += gain / _UNIT_GAIN * row
    return np.asarray(prediction)


def _note(report: Report, group: Group, step: int, prediction: Vector, levels: Integers) -> None:
    size = steps.power(step)
    values = levels * size
    if group.units is not None:
        values *= group.units
    values += prediction
    report.gradients.append((group.indices, values))
    report.steps[group.name] = float(size)
