"""Newton's method: the iterate goes down, and a triangular factor of each site's Hessian comes up.

It takes a handful of rounds however badly the problem is conditioned, at d²/2 values a round. A
step that does not lower the loss enough is shortened, in rounds that carry the loss alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rsnag_common.arrays import State, Vector, from_state, to_state
from rsnag_common.coding import floats
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_NEWTON_PARAMETERS
from rsnag_common.losses import LOSSES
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
)
from rsnag_common.methods.line_search import LineSearch
from rsnag_common.problem import whitening
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.second_order import MAX_DIFFERENCED, Factor, PooledModel, SecondOrder
from rsnag_common.problem.task import Plan, Problem, Site, Task, shuns_hessian
from rsnag_common.replies.curvature import GRADIENTS, HESSIAN

AFFORDABLE_OPERATIONS = 2e11
"""Of one factorisation, some ten seconds, that a run may spend unasked."""

_SUFFICIENT_DECREASE = 1e-4
_MAX_REJECTIONS = 40
_MAX_IDLE = 3
_MAX_CREEP = 100
_MOST_PASSES = 3
_ROUND_OFF = 1e-14
_CLOSE = 1e-3
"""Below this decrement, relative to the loss, a last step is taken on trust."""
_EXTREME = 1e10
"""An L/μ that is likely to defeat every first-order method."""


class NewtonCommand(IntEnum):
    FACTOR = 0
    LOSS = 1


@dataclass
class _NewtonSearch(LineSearch):
    decrement: float = 0.0
    length: float = 0.0
    """The share of the step to try next."""
    least_decrement: float = math.inf
    passes: int = 0
    """Of whitening at this point."""


class NewtonCoordinator(CoordinatorHalf):
    needs_loss = True

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        self._x = self._accepted = first_iterate(task)
        self._step = np.zeros_like(self._x)
        self._search = _NewtonSearch()
        self._basis = np.zeros(0)
        """Under masks, what the sites whiten their Hessians with, once that has been needed."""

    @property
    def x(self) -> Vector:
        return self._x

    def instructions(self, seed: int) -> Sequence[Instruction]:
        payload = floats.pack(self._trial, 64) if (self._trial != self._x).any() else Payload()
        command = NewtonCommand.LOSS if self._search.rejections else NewtonCommand.FACTOR
        if command == NewtonCommand.FACTOR:
            payload.numbers = tuple(self._basis.tolist())
        return [Instruction(payload, command)] * len(self.shares)

    def decode(self, site: int, answer: Payload) -> Factor | None:
        return None if self._search.rejections else Factor.unpack(answer, self.problem.dimension)

    def precisions(self) -> Sequence[Precision]:
        if self._search.rejections:
            return []
        return whitening.precisions(_basis(self._basis), self.problem.dimension)

    def from_totals(self, totals: Sequence[Total]) -> Factor | None:
        return whitening.factor_of(totals, _basis(self._basis)) if totals else None

    def advance(self, seed: int) -> None:
        self._x = self._trial

    def update(self, answers: Sequence[Factor], loss: float | None) -> StepResult:
        assert loss is not None
        search = self._search
        expected, noise = search.length * search.decrement, _ROUND_OFF * abs(loss)
        if loss > search.loss - _SUFFICIENT_DECREASE * expected + noise:
            return self._shorten(-expected, loss - search.loss)
        self._accepted, gained = self._x, search.loss - loss > noise
        if search.rejections:  # the factor here is yet to come
            search.loss, search.length, search.rejections = loss, 0.0, 0
            search.idle = -1 if gained else search.idle
            return StepResult()
        basis = whitening.better_basis(answers, self.problem.penalty.curvatures(self._x))
        if basis is not None and search.passes < _MOST_PASSES:  # ask again at the same point
            self._basis, search.loss, search.length = basis, loss, 0.0
            search.passes += 1
            search.idle = -1 if gained else search.idle
            return StepResult()
        search.passes = 0
        everything = np.arange(self.problem.dimension)
        model = PooledModel(answers, self.shares, self.problem.penalty, self._x, everything)
        if not np.isfinite(self._x + model.step).all():
            return self._shorten()
        if gained or model.decrement < search.least_decrement / 2:
            search.least_decrement, search.idle = model.decrement, 0
        else:
            search.idle += 1
        search.loss, search.decrement, search.length = loss, model.decrement, 1.0
        self._step = model.step
        search.count(model.decrement, factor=2)
        stalled = search.idle >= _MAX_IDLE or search.since_milestone > _MAX_CREEP
        return StepResult(stalled=stalled, model=model if basis is None else None)

    def overflow(self) -> StepResult:
        return self._shorten()

    def finalise(self) -> None:
        search = self._search
        if search.rejections or search.idle or search.decrement > _CLOSE * abs(search.loss):
            search.length = 0.0

    def retarget_parts(self, problem: Problem) -> Parts:
        return ()

    def retarget(self, problem: Problem) -> None:
        super().retarget(problem)
        self._accepted, self._search = self._x, _NewtonSearch()

    def site_state(self, site: int) -> State:
        return {"x": self._x}

    def state(self) -> State:
        points = {"x": self._x, "accepted": self._accepted, "step": self._step}
        return points | {"basis": self._basis} | to_state("search", self._search)

    def restore(self, state: State) -> None:
        self._x, self._accepted, self._step = state["x"], state["accepted"], state["step"]
        self._search = from_state("search", _NewtonSearch, state)
        self._basis = state.get("basis", np.zeros(0))

    @property
    def _trial(self) -> Vector:
        return self._accepted + self._search.length * self._step

    def _shorten(self, slope: float = 0.0, change: float = math.inf) -> StepResult:
        search = self._search
        search.length *= search.reject(slope, change)
        return StepResult(stalled=search.rejections > _MAX_REJECTIONS)


class NewtonWorker(WorkerHalf):
    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        self._command = NewtonCommand.FACTOR
        self.restore({"x": first_iterate(task)})

    @property
    def point(self) -> Vector:
        return self._point

    def advance(self, instruction: Instruction) -> None:
        self._command = NewtonCommand(instruction.command)
        self._basis = _basis(np.array(instruction.payload.numbers))
        if instruction.payload.count:
            self.restore({"x": floats.unpack(instruction.payload, self.problem.dimension, 64)})

    def answer(self, seed: int) -> Payload:
        if self._command == NewtonCommand.LOSS:
            return Payload()
        return self._factor().pack()

    def summands(self, seed: int) -> Sequence[Vector]:
        if self._command == NewtonCommand.LOSS:
            return []
        return whitening.summands(self._factor(), self._basis, 1.0)

    def _factor(self) -> Factor:
        assert isinstance(self.oracle, SecondOrder)
        factor = self.oracle.factor(self._point, np.arange(self.problem.dimension))
        if factor is None:
            raise InputError("--method newton needs whole gradients of this objective.")
        return factor

    def state(self) -> State:
        return {"x": self._point[: self.problem.dimension]}

    def restore(self, state: State) -> None:
        self._point: Vector = self.oracle.lift(state["x"])


def _basis(values: Vector) -> Vector | None:
    return values if len(values) else None


def limit(problem: Problem) -> int:
    """The most parameters that it takes."""
    return MAX_NEWTON_PARAMETERS if problem.is_linear else MAX_DIFFERENCED


def check_size(problem: Problem) -> None:
    d = problem.dimension
    if d > limit(problem):
        raise InputError(
            f"Newton's method (--method newton, --standard-errors) takes up to {limit(problem):,} "
            f"parameters, and this model has {d:,}: each site would send {4 * d * d / 1e6:,.1f} MB "
            "a round. Leave that option out, or use fewer features."
        )


def operations(problem: Problem, sites: Sequence[Site]) -> float:
    """The arithmetic of one round at the largest site, or under masks in factorising the sum."""
    at_site = 2.0 * max(site.rows for site in sites) * problem.outputs * problem.dimension**2
    return max(at_site, 20.0 * problem.dimension**3) if problem.is_masked else at_site


def is_affordable(problem: Problem, sites: Sequence[Site], constraints: PlanConstraints) -> bool:
    """Whether a job that names no method may take this one."""
    return (
        not (constraints.sketch or constraints.rank or problem.l1)
        and constraints.bits in (None, 64)
        and all(site.revision >= NEWTON.revision for site in sites)
        and problem.dimension <= limit(problem)
        and operations(problem, sites) <= AFFORDABLE_OPERATIONS
    )


def _offers(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Offer]:
    if constraints.needs_hessian:
        yield Offer(constraints, "for standard errors")
    elif (
        problem.is_linear
        and is_affordable(problem, sites, constraints)
        and not shuns_hessian(problem, sites)
    ):
        is_extreme = problem.smoothness > _EXTREME * problem.mu
        small = 256 if is_extreme else 64 if conditioning.is_hard(problem) else 0
        reason = "the problem may be ill-conditioned" if problem.dimension <= small else ""
        yield Offer(constraints, reason)


def _round_seconds(problem: Problem, sites: Sequence[Site], plan: Plan) -> float:
    pooling = len(sites) * problem.dimension**3
    return computing.ROUND + computing.OPERATION * (operations(problem, sites) + pooling)


def _forecast(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Forecast]:
    d = problem.dimension
    if constraints.sketch or constraints.rank or constraints.bits not in (None, 64):
        raise InputError(
            "--method newton sends whole factors at 64 bits, and takes no --sketch, --rank or "
            "--bits. Leave them out, or use --method adaptive."
        )
    check_size(problem)
    heights = [min(site.rows * problem.outputs, d) if problem.is_linear else d for site in sites]
    values = 2 * d + float(np.mean([k * (d + 1) - k * (k - 1) / 2 for k in heights]))
    if problem.is_masked:  # whole Hessians, however few the rows, at about 100 bits a value
        values = 3 * d + 0.8 * d * (d + 1)
    is_quadratic = problem.is_linear and LOSSES[problem.loss].is_quadratic
    yield Forecast(Plan("newton", "", d, 64), 2 if is_quadratic else 7, 8 * values)


NEWTON = Method(
    NewtonCoordinator,
    NewtonWorker,
    _forecast,
    _offers,
    _round_seconds,
    revision=1,
    is_literal=False,
    is_second_order=True,
    hessian_size=lambda problem: problem.dimension,
    sends=(GRADIENTS, HESSIAN),
)
