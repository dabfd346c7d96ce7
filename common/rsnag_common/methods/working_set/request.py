"""What goes down in a round, and the iterate that every party derives from it.

The iterate is never sent. A request holds changes: the coordinates that join or leave a set, and a
move as whole numbers of a step. The coordinator follows the same rounded move as the sites, so all
replicas agree to the last bit. A move that reaches zero ends exactly on it, which keeps the model
sparse.
"""

import enum
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices, Mask, State, Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods.working_set import steps
from rsnag_common.methods.working_set.bits import Integers, Reader, Writer


class Command(enum.IntFlag):
    """The parts of an instruction. Those of most rounds come first, to fit in one byte."""

    MOVE = enum.auto()
    BACK = enum.auto()
    """First return to where the last move began."""
    WORKING = enum.auto()
    """Report the gradient on the working set."""
    SETS = enum.auto()
    """The watch list or the working set changes."""
    SCALES = enum.auto()
    CURVATURES = enum.auto()
    """Report the Hessian's diagonal on the working set."""
    SCAN = enum.auto()
    """Report the gradient outside the working set."""
    WATCH = enum.auto()
    """Report the gradient in the coordinates that have just joined the watch list."""
    BALANCE = enum.auto()
    """Report the gradient and Hessian in the unpenalised coordinates, unrounded."""
    DUAL = enum.auto()
    """Take gradients at the dual point, and report its part of the duality gap."""
    ROUGH = enum.auto()
    """The gradient's size is not known yet, so each site picks its own step for the scan."""
    FORGET = enum.auto()
    """Clear the memory, since the last answers were never read."""


def _empty() -> NDArray[Any]:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class RoundRequest:
    """An instruction, decoded. A field counts only if the command has its part."""

    command: Command
    watched: Indices = field(default_factory=_empty)
    working: Indices = field(default_factory=_empty)
    scales: Integers = field(default_factory=_empty)
    levels: Integers = field(default_factory=_empty)
    """The move, in steps."""
    move_step: int = 0
    working_step: int = 0
    watch_step: int = 0
    scan_step: int = 0
    dual: Vector = field(default_factory=_empty)
    """What `certificate.dual_point` is built from."""

    def state(self) -> State:
        return {f"orders.{name}": np.array(value) for name, value in vars(self).items()}

    @classmethod
    def of(cls, state: State) -> "RoundRequest":
        arrays = {each.name: state[f"orders.{each.name}"] for each in fields(cls)}
        values: dict[str, Any] = {k: v if v.ndim else int(v) for k, v in arrays.items()}
        return cls(Command(values.pop("command")), **values)


_STEPS = {
    "move_step": Command.MOVE,
    "working_step": Command.WORKING,
    "watch_step": Command.SCAN | Command.WATCH,
    "scan_step": Command.SCAN,
}


@dataclass(frozen=True)
class Iterate:
    """A point that is zero outside the working set, which is part of the watch list."""

    dimension: int
    watched: Indices
    working: Indices
    x: Vector
    """On the working set, like the rest."""
    previous: Vector
    """Where the last move began."""
    scales: Integers
    """Exponents of the square root of the Hessian's diagonal. Moves travel times these."""

    def dense(self) -> Vector:
        x = np.zeros(self.dimension)
        x[self.working] = self.x
        return x

    def after(self, request: RoundRequest) -> "Iterate":
        command, watched, working, scales = request.command, self.watched, self.working, self.scales
        x = start = self.previous if Command.BACK in command else self.x
        if Command.SETS in command:
            watched, working = request.watched, request.working
            x = start = carried(x, self.working, working)
            scales = carried(scales, self.working, working)
        if Command.SCALES in command:
            scales = request.scales
        if Command.MOVE in command:
            x = moved(x, request.levels, steps.power(request.move_step - scales))
        return Iterate(self.dimension, watched, working, x, start, scales)

    def seen_by(self, held: Mask) -> "Iterate":
        """A site is not sent the moves of coordinates that it does not hold."""
        return replace(self, x=self.x * held, previous=self.previous * held)

    def state(self) -> State:
        return {
            "watched": self.watched.astype(np.int32),
            "working": self.working.astype(np.int32),
            "x": self.x,
            "previous": self.previous,
            "scales": self.scales.astype(np.int16),
        }

    @classmethod
    def of(cls, dimension: int, state: State) -> "Iterate":
        watched, working = state["watched"].astype(np.intp), state["working"].astype(np.intp)
        scales = state["scales"].astype(np.int64)
        return cls(dimension, watched, working, state["x"], state["previous"], scales)

    def pack(self, request: RoundRequest, held: Mask) -> Instruction:
        """The instruction for a site that holds these coordinates of the new working set."""
        command, out, count = request.command, Writer(), 0
        for name, parts in _STEPS.items():
            if command & parts:
                out.integer(getattr(request, name), 7)
        if Command.SETS in command:
            count += _write_change(out, self.watched, request.watched)
            count += _write_change(out, self.working, request.working, request.watched)
        if Command.SCALES in command:
            write_exponents(out, request.scales, self.scales, self.scales != 0)
            count += len(request.scales)
        if Command.MOVE in command:
            out.integers(request.levels[held])
            count += int(held.sum())
        return Instruction(Payload(out.finish(), count, tuple(request.dual)), int(command))

    def unpack(self, instruction: Instruction, held: Mask) -> RoundRequest:
        """Undo `pack`. A move never comes with a change of the sets."""
        command, source = Command(instruction.command), Reader(instruction.payload.values)
        found: dict[str, Any] = {"dual": np.array(instruction.payload.numbers)}
        for name, parts in _STEPS.items():
            if command & parts:
                found[name] = read_step(source)
        if Command.SETS in command:
            found["watched"] = _read_change(source, self.watched, self.dimension)
            found["working"] = _read_change(source, self.working, found["watched"])
        if Command.SCALES in command:
            found["scales"] = read_exponents(source, self.scales, self.scales != 0)
        if Command.MOVE in command:
            found["levels"] = np.zeros(len(held), np.int64)
            found["levels"][held] = source.integers(int(held.sum()))
        source.finish()
        return RoundRequest(command, **found)


def levels_towards(x: Vector, target: Vector, step: Vector) -> Integers:
    """The move that `moved` takes nearest to the target, and exactly to its zeros."""
    levels = np.where(target == 0, _levels_to_zero(x, step), np.rint((target - x) / step))
    return levels.astype(np.int64)


def moved(x: Vector, levels: Integers, step: Vector) -> Vector:
    """The least move that reaches or passes zero ends on it."""
    return np.where(levels == _levels_to_zero(x, step), 0.0, x + levels * step)


def _levels_to_zero(x: Vector, step: Vector) -> Vector:
    return np.asarray(-np.sign(x) * np.ceil(np.abs(x) / step))


def union(first: Indices, second: Indices) -> Indices:
    """Of two sets, ascending. NumPy's own hashes every entry, which takes many times as long."""
    merged = np.sort(np.concatenate([first, second]), kind="stable")
    return np.asarray(merged[np.diff(merged, prepend=-1) > 0])


def carried(values: NDArray[Any], old: Indices, new: Indices) -> NDArray[Any]:
    """Values on one set of coordinates (the last axis) as values on another, zero where new."""
    if not len(old):
        return np.zeros((*values.shape[:-1], len(new)), values.dtype)
    places, is_found = _find(new, old)
    result = values.take(places, axis=-1, mode="clip")
    result[..., np.flatnonzero(~is_found)] = 0
    return result


def _find(members: Indices, within: Indices) -> tuple[Indices, Mask]:
    """Where each member would stand in an ascending set, and whether it is there."""
    places = within.searchsorted(members)
    return places, np.append(within, -1)[places] == members


def write_exponents(out: Writer, exponents: Integers, last: Integers, known: Mask) -> None:
    """Those that are known as changes, and the others as they differ from their median."""
    for part in (exponents - last)[known], exponents[~known]:
        if len(part):
            ordered = np.sort(part)
            centre = int((ordered[len(part) // 2] + ordered[(len(part) - 1) // 2]) / 2)
            out.integer(centre, 2)
            out.integers(part - centre)


def read_exponents(source: Reader, last: Integers, known: Mask) -> Integers:
    exponents = np.where(known, last, 0).astype(np.int64)
    for part in known, ~known:
        if part.any():
            exponents[part] += source.integer(2) + source.integers(int(part.sum()))
    if np.abs(exponents).max(initial=0) > steps.LIMIT:
        raise ProtocolError("a scale beyond the range of floats")
    return exponents


def read_step(source: Reader) -> int:
    step = source.integer(7)
    if abs(step) > steps.LIMIT:
        raise ProtocolError("a step beyond the range of floats")
    return step


def _write_change(out: Writer, old: Indices, new: Indices, universe: Indices | None = None) -> int:
    """Those that leave by their places in the set, and those that join by theirs outside it.

    With no `universe`, any coordinate may join.
    """
    leaving = np.flatnonzero(~_find(old, new)[1])
    joining = new[~_find(new, old)[1]]
    if universe is not None:
        joining, old = universe.searchsorted(joining), _places_in(universe, old)
    out.subset(leaving)
    out.subset(joining - old.searchsorted(joining))
    return len(leaving) + len(joining)


def _read_change(source: Reader, old: Indices, universe: Indices | int) -> Indices:
    """Undo `_write_change`. A `universe` of all coordinates is given as their number."""
    staying = np.delete(old, source.subset(len(old)))
    size = universe if isinstance(universe, int) else len(universe)
    taken = old if isinstance(universe, int) else _places_in(universe, old)
    outside = source.subset(size - len(taken))
    places = outside + (taken - np.arange(len(taken))).searchsorted(outside, "right")
    return union(staying, places if isinstance(universe, int) else universe[places])


def _places_in(universe: Indices, members: Indices) -> Indices:
    places, is_found = _find(members, universe)
    return places[is_found]
