"""A round's answer under masks: the vectors that the sites sum, and the report that they make.

The coordinator then keeps one memory, of the pooled gradient, and the sites keep none. Its guess at
each sum stays with it, and does the work that the prediction in `memory` does without masks.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.coding.precision import SHORT, Absolute, Coarse, Digits, Precision, Total
from rsnag_common.methods.working_set import memory, steps
from rsnag_common.methods.working_set.memory import PRESENT, WEIGHTLESS, Group, Memory, Report
from rsnag_common.methods.working_set.request import Command, Iterate, RoundRequest

_GROWTH = 1.5
"""By what factor the largest gradient outside the working set may grow between two scans."""
_FINEST = 2.0**-45


def groups(request: RoundRequest, before: Iterate, iterate: Iterate) -> list[Group]:
    """No site knows what the others hold, so each reports on every coordinate. The only scales
    that all know are those that a move came in."""
    size, has_scales = len(iterate.working), Command.MOVE in request.command
    scales = iterate.scales if has_scales else np.zeros(size, np.int64)
    return memory.groups(request, before, iterate, Report(np.full(size, PRESENT), scales))


def precisions(command: Command, asked: Sequence[Group], known: Memory) -> Iterator[Precision]:
    """Of the curvatures if they are asked for, of each group, and of the unrounded numbers."""
    if Command.CURVATURES in command:
        yield Digits("curvatures", 4, is_short=not asked or len(asked[0].indices) <= SHORT)
    for group in asked:
        last, error = known.gradient[group.indices], float(steps.power(group.step)) / 2
        reach = _GROWTH * float(np.abs(last).max())
        if group.name != "working" and Command.ROUGH in command:
            yield Coarse(group.name, 4)
        elif group.name != "working":
            yield Absolute(group.name, error, reach=reach + 2 * error)
        elif Command.DUAL in command:
            yield Absolute("dual gradient", error, last)
        elif Command.MOVE in command:
            yield Absolute("working gradient", error, last / _units(group))
        elif (error := error * _least_scale(known, group)) > _FINEST * reach > 0:
            yield Absolute("first gradient", error, reach=8 * reach)
        else:
            yield Digits("whole gradient", is_short=len(last) <= SHORT)
    yield Digits("balance" if Command.BALANCE in command else "loss gaps")


def fill(report: Report, command: Command, asked: Sequence[Group], totals: Sequence[Total]) -> None:
    """Complete a blank report from the sums."""
    if Command.CURVATURES in command:
        curvatures, *totals = totals
        report.kinds = np.where(curvatures.values > 0, PRESENT, WEIGHTLESS)
        report.scales = steps.exponents(np.sqrt(curvatures.values)) * (curvatures.values > 0)
    for group, total in zip(asked, totals, strict=False):
        report.gradients.append((group.indices, total.values * _units(group)))
        is_scaled = group.name == "working" and Command.DUAL not in command
        report.steps[group.name] = float(steps.power(group.step)) if is_scaled else 2 * total.error
    report.numbers = totals[-1].values


def summand(gradient: Vector, group: Group) -> Vector:
    return np.asarray(gradient[group.indices] / _units(group))


def _least_scale(known: Memory, group: Group) -> float:
    """Turns a step in scaled coordinates into one that serves all; 0 if no scale is known yet."""
    curvatures = known.curvatures(np.asarray(group.indices, np.intp))
    return float(np.sqrt(curvatures[curvatures > 0].min())) / 4 if curvatures.any() else 0.0


def _units(group: Group) -> Vector | float:
    return 1.0 if group.units is None else group.units
