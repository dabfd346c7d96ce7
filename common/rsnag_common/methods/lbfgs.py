"""Distributed L-BFGS: a move down and a whole gradient up. The baseline to beat.

At 64 and 32 bits it has the memory, first step and scaling of SciPy's L-BFGS-B. SciPy's driver
keeps its state to itself and trusts that f was evaluated exactly where it asked, which rules out
checkpoints and rounded points, so only its inverse-Hessian product is used.

A quantised or ill-conditioned run remembers more steps, and the latter may work in coordinates
of equal curvature. Rounding errors that are small in norm can still swamp the flat directions, so
a quantised run that loses its way goes on with wider values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import State, Vector, from_state, to_state
from rsnag_common.coding import differences, support
from rsnag_common.coding.precision import Precision, Relative, like_floats
from rsnag_common.errors import InputError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import computing, conditioning
from rsnag_common.methods.base import (
    CoordinatorHalf,
    Forecast,
    Method,
    Offer,
    Parts,
    PlanConstraints,
    StepResult,
    WorkerHalf,
    first_iterate,
    weighted_sum,
)
from rsnag_common.methods.line_search import LineSearch
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.task import Plan, Problem, Site, Task
from rsnag_common.replies.curvature import CURVATURES, HELD

_VARIANT = 1
"""It scales outlying features of wide data, which variant 0 did not. Workers run both alike."""

_MEMORY = 10
_LONGEST_MEMORY = 100
_MEMORY_ENTRIES = 2_000_000
_LONG_MEMORY_GAIN = 0.7
"""The share of plain L-BFGS's gradients that a quantised run is expected to need."""
_SUFFICIENT_DECREASE = 1e-3
_MAX_REJECTIONS = 30
_MAX_IDLE = 150
"""Rounds that may pass with no gain in the loss or the gradient. It is above any _PATIENCE."""
_ROUND_OFF = 1e-13
_WIDER = {4: 8, 8: 32}
_SUM_ERRORS = {4: 0.07, 8: 0.005}
"""Under masks, of the pooled gradient: about what these widths leave in a difference."""
_LOST_AFTER = {4: 3, 8: 6}
"""Rejections in a row that are blamed on rounding, and not on a bold step."""
_PATIENCE = {4: 30, 8: 80}
"""Rounds that a quantised run may go without halving its gradient."""
_SHORT = 50
"""With fewer values than this, 4 bits save too little of a round to risk even a few more."""


class LbfgsCommand(NamedTuple):
    """How a site is to code this round's vectors."""

    bits: int
    restart: bool
    """Send the gradient whole, and not as a difference from the last."""

    @property
    def number(self) -> int:
        return self.bits + self.restart

    @classmethod
    def of(cls, number: int) -> "LbfgsCommand":
        return cls(number - number % 2, bool(number % 2))


@dataclass
class _LbfgsSearch(LineSearch):
    bits: int
    retreat: float = 0.0
    """The fraction of the last move that the next instruction takes back."""
    restart: bool = False
    """After an overflow, when some sites' last gradients were never read."""
    least_loss: float = math.inf
    least_norm2: float = math.inf


class LbfgsCoordinator(CoordinatorHalf):
    needs_loss = True

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        problem, d = self.problem, self.problem.dimension
        self._held = support.read_held(worker_inits, problem)
        self._diagonal = None
        if conditioning.may_scale(problem):
            diagonal = support.read_diagonal(worker_inits, self.shares, problem)
            if conditioning.should_scale(diagonal, sites):
                self._diagonal = diagonal
            elif self.plan.variant:
                self._diagonal = conditioning.outliers_only(diagonal)
        self._scales = conditioning.scales(self._diagonal, problem)
        self._x = first_iterate(task)
        self._moved = self._wanted = self._gradient = np.zeros(d)
        self._site_gradients = np.zeros((len(sites), d))
        self._steps = self._changes = np.zeros((0, d))
        self._search = _LbfgsSearch(self.plan.bits)
        self._memory = _memory(problem, self.plan.bits)

    @property
    def x(self) -> Vector:
        return self._x

    @staticmethod
    def pooled_init(task: Task, diagonal: Callable[[], Vector]) -> Parts:
        may_scale = conditioning.may_scale(task.problem)
        return support.pooled_init(diagonal() if may_scale else None, task.problem)

    def coordinator_init(self, site: int) -> Parts:
        held = self._held[site]
        told = support.told(held, self.problem)
        if self._diagonal is None:
            return told
        return *told, support.pack_diagonal(self._diagonal, held, self.problem)

    def instructions(self, seed: int) -> Sequence[Instruction]:
        search = self._search
        command = LbfgsCommand(search.bits, search.restart).number
        if not self._wanted.any():
            numbers = (search.retreat,) if search.retreat else ()
            return [Instruction(Payload(numbers=numbers), command)] * len(self._held)
        self._move = differences.Rounded(self._wanted, search.bits)
        if all(held.all() for held in self._held):
            return [Instruction(self._move.pack(), command)] * len(self._held)
        return [Instruction(self._move.pack(np.flatnonzero(held)), command) for held in self._held]

    def decode(self, site: int, answer: Payload) -> Vector:
        last = self._site_gradients[site, self._held[site]] * (not self._search.restart)
        return differences.unpack_change(answer, last, self._search.bits)

    def precisions(self) -> Sequence[Precision]:
        """At the optimum, the sites' gradients sum to minus the penalty's."""
        bits, held, x = self._search.bits, self._held[0], self._next_x()
        guess = -(self.problem.penalty.gradient(x) / self._scales)[held]
        if bits not in _SUM_ERRORS:
            return [like_floats("gradient", bits, len(guess), guess)]
        rotate = bool(self.problem.mu)  # with no penalty, nothing would clear a flat coordinate
        return [Relative("gradient", _SUM_ERRORS[bits], len(guess), guess, rotate, slack=2.5)]

    def advance(self, seed: int) -> None:
        self._x = self._next_x()
        if self._wanted.any():
            self._moved = self._move.values
        else:
            self._moved = (1 - self._search.retreat) * self._moved
        self._wanted, self._search.retreat, self._search.restart = (
            np.zeros_like(self._x),
            0.0,
            False,
        )

    def update(self, answers: Sequence[Vector], loss: float | None) -> StepResult:
        assert loss is not None
        for site, values in enumerate(answers):
            self._site_gradients[site, self._held[site]] = values
        gradient = weighted_sum(self.shares, list(self._site_gradients))
        gradient += self.problem.penalty.gradient(self._x) / self._scales
        before, after = float(self._gradient @ self._moved), float(gradient @ self._moved)
        change = loss - self._search.loss
        if abs(change) <= _ROUND_OFF * abs(loss):
            change = (before + after) / 2  # lost in round-off, which the derivatives are not
        if change < _SUFFICIENT_DECREASE * min(before, 0.0):
            self._accept(gradient, loss)
        else:
            self._search.retreat = 1 - self._search.reject(before, change)
        if self._search.bits in _WIDER:
            self._watch_rounding(float(gradient @ gradient))
        norm2 = float(np.square(gradient * self._scales).sum())
        return StepResult(norm2, stalled=self._is_stalled(loss, norm2))

    def overflow(self) -> StepResult:
        self._search.retreat = 1 - self._search.reject()
        self._search.restart = True
        return StepResult(stalled=self._search.rejections > _MAX_REJECTIONS)

    def finalise(self) -> None:
        self._wanted = np.zeros_like(self._x)
        self._search.retreat = float(math.ceil(self._search.retreat))
        self._search.loss = math.inf

    def retarget_parts(self, problem: Problem) -> Parts | None:
        if conditioning.may_scale(problem) or conditioning.may_scale(self.problem):
            return None  # its coordinates depend on the penalty
        return ()

    def retarget(self, problem: Problem) -> None:
        """The remembered steps stay, with the change in their gradients that the penalty makes."""
        old, new = self.problem.penalty, problem.penalty
        for step, change in zip(self._steps, changes := self._changes.copy(), strict=True):
            change += new.bound(step) - old.bound(step)
        upward = (self._steps * changes).sum(axis=1) > 0
        self._steps, self._changes = self._steps[upward], changes[upward]
        self._wanted, self._search = np.zeros_like(self._x), _LbfgsSearch(self._search.bits)
        super().retarget(problem)

    def site_state(self, site: int) -> State:
        held, sent = self._held[site], self._site_gradients[site].copy()
        if self.problem.is_masked:  # no differences are sent, so a site remembers none
            sent[:] = 0.0
        return {"x": self._x * held, "moved": self._moved * held, "gradient": sent}

    def state(self) -> State:
        return {
            "x": self._x,
            "moved": self._moved,
            "wanted": self._wanted,
            "gradient": self._gradient,
            "site_gradients": self._site_gradients.copy(),
            "steps": self._steps,
            "changes": self._changes,
            **to_state("search", self._search),
        }

    def restore(self, state: State) -> None:
        self._x, self._moved = state["x"], state["moved"]
        self._wanted, self._gradient = state["wanted"], state["gradient"]
        self._site_gradients = state["site_gradients"].copy()
        self._steps, self._changes = state["steps"], state["changes"]
        self._search = from_state("search", _LbfgsSearch, state)

    def _next_x(self) -> Vector:
        """Where the last instructions lead."""
        if self._wanted.any():
            return self._x + self._move.values / self._scales
        return self._x - self._search.retreat * self._moved / self._scales

    def _accept(self, gradient: Vector, loss: float) -> None:
        from scipy.optimize import LbfgsInvHessProduct

        step, change = self._moved, gradient - self._gradient
        curves_up = step @ change > 1e-12 * np.linalg.norm(step) * np.linalg.norm(change)
        if curves_up and self._search.loss < math.inf:
            self._steps = np.vstack([self._steps[1 - self._memory :], step])
            self._changes = np.vstack([self._changes[1 - self._memory :], change])
        if len(self._steps):
            scale = (self._steps[-1] @ self._changes[-1]) / (self._changes[-1] @ self._changes[-1])
            move = scale * LbfgsInvHessProduct(self._steps, scale * self._changes).matvec(gradient)
        else:
            length = max(1.0, 4 * float(np.linalg.norm(step)))
            move = length * gradient / (np.linalg.norm(gradient) or 1.0)
        self._gradient, self._wanted = gradient, -move
        self._search.loss, self._search.rejections = loss, 0

    def _is_stalled(self, loss: float, norm2: float) -> bool:
        search = self._search
        search.idle += 1
        if loss + _ROUND_OFF * abs(loss) < search.least_loss:
            search.least_loss, search.least_norm2, search.idle = loss, norm2, 0
        elif norm2 < search.least_norm2 / 2:
            search.least_norm2, search.idle = norm2, 0
        return search.rejections > _MAX_REJECTIONS or search.idle > _MAX_IDLE

    def _watch_rounding(self, norm2: float) -> None:
        search = self._search
        search.count(norm2, factor=4)
        lost = search.rejections >= _LOST_AFTER[search.bits] and len(self._steps)
        if lost or search.since_milestone > _PATIENCE[search.bits]:
            self.finalise()
            search.bits, search.since_milestone, search.rejections = _WIDER[search.bits], 0, 0


class LbfgsWorker(WorkerHalf):
    _point: Vector
    _moved: Vector
    _sent: Vector

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        held, coordinator_init = support.travelling(oracle, task.problem, coordinator_init)
        self._held = held
        diagonal = (
            support.unpack_diagonal(coordinator_init[0], held, task.problem)
            if coordinator_init
            else None
        )
        self._scales = conditioning.scales(diagonal, task.problem)
        self._bits = task.plan.bits
        zeros = np.zeros(task.problem.dimension)
        self.restore({"x": first_iterate(task) * held, "moved": zeros, "gradient": zeros})

    @staticmethod
    def worker_init(task: Task, oracle: Oracle) -> Parts:
        return support.worker_init(oracle, task.problem, conditioning.may_scale(task.problem))

    @property
    def point(self) -> Vector:
        return self._point

    def advance(self, instruction: Instruction) -> None:
        x, move = self._point[: self.problem.dimension], instruction.payload
        self._bits, restart = LbfgsCommand.of(instruction.command)
        if restart:
            self._sent[:] = 0.0
        if move.count:
            self._moved = np.zeros_like(x)
            self._moved[self._held] = differences.unpack(move, int(self._held.sum()), self._bits)
            self._point = self.oracle.lift(x + self._moved / self._scales)
        elif move.numbers:
            self._point = self.oracle.lift(x - move.numbers[0] * self._moved / self._scales)
            self._moved = (1 - move.numbers[0]) * self._moved

    def answer(self, seed: int) -> Payload:
        held, (gradient,) = self._held, self.summands(seed)
        payload, self._sent[held] = differences.pack_change(gradient, self._sent[held], self._bits)
        return payload

    def summands(self, seed: int) -> Sequence[Vector]:
        return [(self.oracle.gradient(self._point) / self._scales)[self._held]]

    def state(self) -> State:
        x = self._point[: self.problem.dimension]
        return {"x": x, "moved": self._moved, "gradient": self._sent.copy()}

    def restore(self, state: State) -> None:
        self._point = self.oracle.lift(state["x"])
        self._moved = state["moved"]
        self._sent = state["gradient"].copy()


def _memory(problem: Problem, bits: int) -> int:
    if bits not in _WIDER and not conditioning.is_hard(problem):
        return _MEMORY
    return min(max(_MEMORY_ENTRIES // problem.dimension, _MEMORY), _LONGEST_MEMORY)


def _forecast(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Forecast]:
    if constraints.sketch or constraints.rank:
        raise InputError(
            "--method lbfgs sends whole gradients and takes no --sketch or --rank. "
            "Leave them out, or use --method adaptive or rs-nag."
        )
    bits, held = constraints.bits or 64, sum(site.held for site in sites) / len(sites)
    rounds = conditioning.gradients(problem, constraints.tolerance)
    if bits in _WIDER:
        rounds *= _LONG_MEMORY_GAIN
    if bits == 4:  # coarse rounding costs more rounds, the flatter the flattest directions are
        rounds *= 1 + min(conditioning.condition(problem) / 1e5, 1)
        rounds *= 1 + conditioning.flatness(problem, sites) / 10
    plan = Plan("lbfgs", "", problem.dimension, bits, variant=_VARIANT)
    yield Forecast(plan, rounds, 2 * held * differences.expected_bits(bits) / 8)


def _offers(problem: Problem, sites: Sequence[Site], constraints: PlanConstraints) -> list[Offer]:
    if constraints.sketch or constraints.rank:
        return []
    widths = (
        [constraints.bits] if constraints.bits else [8] if problem.dimension < _SHORT else [8, 4]
    )
    return [Offer(replace(constraints, bits=bits)) for bits in widths]


def _round_seconds(problem: Problem, sites: Sequence[Site], plan: Plan) -> float:
    d, is_rounded = problem.dimension, plan.bits in _WIDER
    memory = min(max(_MEMORY_ENTRIES / d, _MEMORY), _LONGEST_MEMORY) if is_rounded else _MEMORY
    gradient = computing.margins(problem, sites) + computing.products(problem, sites)
    coding = computing.coding(sites) if is_rounded else 0.0
    return computing.ROUND + gradient + coding + computing.ENTRY * d * (30 + 5 * memory)


def taking_over(problem: Problem, failed: Plan) -> Plan:
    """The plan with which it goes on where another has failed."""
    return Plan("lbfgs", "", problem.dimension, max(failed.bits, 8), variant=_VARIANT)


LBFGS = Method(
    LbfgsCoordinator,
    LbfgsWorker,
    _forecast,
    _offers,
    _round_seconds,
    is_literal=False,
    can_crawl=True,
    prepares=(HELD, CURVATURES),
)
