"""What every method provides: one half for the coordinator, and one for each worker.

A round runs in this order:

1. `CoordinatorHalf.instructions` says what goes down, and changes no state.
2. Each `WorkerHalf` `advance`s to the next iterate as instructed, and `answer`s there.
3. `CoordinatorHalf.decode` checks and decodes each answer, again changing nothing.
4. Once all have answered, the round commits: the coordinator's half `advance`s to the same
   iterate, and `update`s its next instructions from the answers.

So a round that fails half way leaves no trace, and the coordinator can always rebuild a site.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.messages import Instruction, Payload
from rsnag_common.problem.audit import Audited
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.second_order import PooledModel
from rsnag_common.problem.task import Plan, Problem, Site, Task

Parts = tuple[Payload, ...]


@dataclass(frozen=True)
class Fallback:
    """A request to go on from the best point seen, with another plan or other constants."""

    problem: Problem
    plan: Plan
    reason: str


@dataclass(slots=True)
class StepResult:
    """What a round showed. Whatever it says, the method can still play another."""

    gradient_norm2: float | None = None
    """An estimate of ‖∇f‖² that cost nothing. It only decides when to audit."""
    stalled: bool = False
    """Round-off forbids further progress."""
    fallback: Fallback | None = None
    model: PooledModel | None = None
    """The second-order model at x, if the round paid for one."""


class CoordinatorHalf(ABC):
    """The coordinator's half of a method."""

    needs_loss = False
    """Whether `update` must be given the loss every round."""

    tolerance = 1e-6
    """The relative gap at which the run will stop."""

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        self.problem = task.problem
        self.plan = task.plan
        self.shares = [site.share for site in sites]

    @property
    @abstractmethod
    def x(self) -> Vector:
        """The iterate at which the sites stand, and whose loss they report."""

    def coordinator_init(self, site: int) -> Parts:
        """What that site's half is built with."""
        return ()

    @abstractmethod
    def instructions(self, seed: int) -> Sequence[Instruction]:
        """One for each site. Repeat one object to have it serialised once."""

    @abstractmethod
    def decode(self, site: int, answer: Payload) -> Any:
        """Decode an answer, or raise ProtocolError."""

    @abstractmethod
    def advance(self, seed: int) -> None: ...

    @abstractmethod
    def update(self, answers: Sequence[Any], loss: float | None) -> StepResult: ...

    @abstractmethod
    def overflow(self) -> StepResult:
        """Stands in for `update` when f or its gradient is not finite at the iterate."""

    def finalise(self) -> None:  # noqa: B027
        """Make the next instructions, which are the last, lead to the point to hand in."""

    def gap_bound(self) -> float | None:
        """The method's own proof of how far f(x) is above the optimum, if it keeps one.

        It must cover every coordinate, and rounding. It is math.inf while there is none for x.
        With None, audits of the gradient decide whether the run has converged.
        """
        return None

    def retarget_parts(self, problem: Problem) -> Parts | None:
        """What the sites need to go on from x under another strength of the penalty.

        It changes no state. None if the method must be started afresh instead.
        """
        return None

    def retarget(self, problem: Problem) -> None:
        """Go on under that penalty, as the sites now have. `site_state` stays as it is."""
        self.problem = problem

    def constants(self) -> dict[str, float]:
        """The constants that the method runs on, for the report."""
        return {}

    @abstractmethod
    def site_state(self, site: int) -> State:
        """What that site's `WorkerHalf.state` must be, as of the last committed round."""

    def audited_site_state(self, site: int) -> Audited:
        """`site_state`, in a form that may be cheaper to check."""
        return self.site_state(site)

    @abstractmethod
    def state(self) -> State:
        """All that changes during a run. Its names and meaning are part of the checkpoint."""

    @abstractmethod
    def restore(self, state: State) -> None: ...


class WorkerHalf(ABC):
    """A site's half of a method. The same instructions and seeds give the same answers."""

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        self.problem = task.problem
        self.plan = task.plan
        self.oracle = oracle

    @staticmethod
    def worker_init(task: Task, oracle: Oracle) -> Parts:
        """What the coordinator must know of this site before the first round."""
        return ()

    @property
    @abstractmethod
    def point(self) -> Vector:
        """The iterate, lifted. Coordinates that the site does not hold may be stale."""

    def loss(self) -> float:
        """f_i at the iterate."""
        return self.oracle.loss(self.point)

    @abstractmethod
    def advance(self, instruction: Instruction) -> None: ...

    @abstractmethod
    def answer(self, seed: int) -> Payload:
        """Raises `floats.Overflow`, with its state still in step, if the answer is not finite."""

    def retarget(self, problem: Problem, parts: Parts) -> None:
        """Go on from the same state under another strength of the penalty."""
        self.problem = problem

    @abstractmethod
    def state(self) -> State: ...

    def audited_state(self) -> Audited:
        """`state`, in a form that may be cheaper to check."""
        return self.state()

    @abstractmethod
    def restore(self, state: State) -> None: ...


@dataclass(frozen=True)
class PlanConstraints:
    """What the user fixed; None leaves a setting to the planner."""

    sketch: str | None = None
    rank: int | None = None
    bits: int | None = None
    tolerance: float = 1e-6


@dataclass(frozen=True)
class Forecast:
    """A plan and its estimated cost. Bytes are values only: per worker, both ways together."""

    plan: Plan
    rounds: float
    bytes_per_round: float
    setup_bytes: float = 0.0


@dataclass(frozen=True)
class Method:
    coordinator: type[CoordinatorHalf]
    worker: type[WorkerHalf]
    forecast: Callable[[Problem, Sequence[Site], PlanConstraints], Iterable[Forecast]]
    """The plans worth weighing within the constraints. Raises InputError if there can be none."""
    revision: int = 0
    """Of the protocol, that a worker needs for it."""
    takes_l1: bool = False
    sends: str = "loss and gradients, whole or in part"
    """What its rounds take from a site, for the site's log."""
    needs_curvature_bound: bool = False
    """Whether its steps come from L, which must then hold everywhere."""


def first_iterate(task: Task) -> Vector:
    return np.zeros(task.problem.dimension) if task.start is None else task.start.copy()


def weighted_sum(shares: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """Σ share·vector, added in the sites' fixed order so that a run repeats bit for bit."""
    total = shares[0] * vectors[0]
    for index in range(1, len(shares)):
        total += shares[index] * vectors[index]
    return total
