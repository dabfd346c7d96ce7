"""What every method provides: one half for the coordinator, and one for each worker.

A round runs in this order:

1. `CoordinatorHalf.instructions` says what goes down, and changes no state.
2. Each `WorkerHalf` `advance`s to the next iterate as instructed, and `answer`s there.
3. `CoordinatorHalf.decode` checks and decodes each answer, again changing nothing.
4. Once all have answered, the round commits: the coordinator's half `advance`s to the same
   iterate, and `update`s its next instructions from the answers.

So a round that fails half way leaves no trace, and the coordinator can always rebuild a site.

Under masks the coordinator's half is built for one site, which stands for them all. A worker's half
then gives its plain `summands` in place of an answer, the coordinator's says what `precisions` they
need, and `from_totals` stands in for `decode`. The rounding happens outside the method, and keeps
nothing at the site, so every site's state is the same.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.arrays import weighted_sum as weighted_sum
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import computing
from rsnag_common.problem.audit import Audited
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.second_order import PooledModel
from rsnag_common.problem.task import Plan, Problem, Setting, Site, Task
from rsnag_common.replies.curvature import GRADIENTS
from rsnag_common.replies.statement import Disclosure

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
    is_spent: bool = False
    """The method has played all the rounds of its budget. See `Method.runs_its_budget`."""
    milestone: str = ""
    """What the user should hear of, such as the end of an epoch."""
    fallback: Fallback | None = None
    model: PooledModel | None = None
    """The second-order model at x, if the round paid for one."""


class Stage(NamedTuple):
    """Where a method that runs its budget stands."""

    name: str = ""
    fraction_done: float = 0.0


class CoordinatorHalf(ABC):
    """The coordinator's half of a method."""

    needs_loss = False
    """Whether `update` must be given the loss every round."""

    tolerance = 1e-6
    """The relative gap at which the run will stop."""

    has_coarse_units = False
    """Whether features have too small a scale until `next_coordinates` has first named them."""

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        self.problem = task.problem
        self.plan = task.plan
        self.shares = [site.share for site in sites]

    @property
    @abstractmethod
    def x(self) -> Vector:
        """The iterate at which the sites stand, and whose loss they report."""

    @property
    def stage(self) -> Stage:
        return Stage()

    def site_of(self, seat: int) -> int:
        """Which of this half's sites stands for the worker at this place in the roster."""
        return 0 if self.problem.is_masked else seat

    @staticmethod
    def pooled_init(task: Task, diagonal: Callable[[], Vector]) -> Parts:
        """Under masks, the one site's `worker_init`. `diagonal` asks for the pooled diag 𝕃."""
        return ()

    def next_coordinates(self) -> Indices:
        """Those that the next round may move."""
        return np.arange(self.problem.dimension)

    def coordinator_init(self, site: int) -> Parts:
        """What that site's half is built with."""
        return ()

    @abstractmethod
    def instructions(self, seed: int) -> Sequence[Instruction]:
        """One for each site. Repeat one object to have it serialised once."""

    @abstractmethod
    def decode(self, site: int, answer: Payload) -> Any:
        """Decode an answer, or raise ProtocolError."""

    def precisions(self) -> Sequence[Precision]:
        """One for each of the `summands` that the last instructions ask for."""
        raise NotImplementedError

    def from_totals(self, totals: Sequence[Total]) -> Any:
        """What `decode` would give for the sites' weighted mean. It changes no state."""
        return totals[0].values

    @abstractmethod
    def advance(self, seed: int) -> None: ...

    @abstractmethod
    def update(self, answers: Sequence[Any], loss: float | None) -> StepResult: ...

    @abstractmethod
    def overflow(self) -> StepResult:
        """Stands in for `update` when f or its gradient is not finite at the iterate."""

    def finalise(self) -> None:  # noqa: B027
        """Make the next instructions, which are the last, lead to the point to hand in."""

    def gap_bound(self) -> float:
        """A proof of how far f(x) is above the optimum, for a method that `proves_its_gap`.

        It must cover every coordinate, and rounding. It is math.inf while there is none for x.
        """
        return math.inf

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

    def summands(self, seed: int) -> Sequence[Vector]:
        """The answer unrounded, as vectors whose weighted means over the sites make sense."""
        raise NotImplementedError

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
    settings: tuple[Setting, ...] = ()
    needs_hessian: bool = False
    """Whether the job takes the Hessian at the optimum, whichever method gets there."""


class Offer(NamedTuple):
    """A method's bid for a job that names none."""

    constraints: PlanConstraints
    reason: str = ""
    """Why no other method should be weighed, if none should."""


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
    offers: Callable[[Problem, Sequence[Site], PlanConstraints], Iterable[Offer]] = lambda *_: ()
    """What `--method auto` should weigh. With no offer, it runs only when it is named."""
    round_seconds: Callable[[Problem, Sequence[Site], Plan], float] = computing.gradient_round
    """The time that a round spends computing."""
    settings: type | None = None
    """A dataclass of numbers, each with a default, that raises InputError for a bad one. Its
    fields are options of a fit, and the halves find those given in `Plan.given`."""
    successor: Callable[[Problem, Plan], Plan] | None = None
    """What goes on from the best point if it stalls."""

    revision: int = 0
    """Of the protocol, that a worker needs for it."""
    needs_linear_model: bool = False
    fine_tunes: bool = False
    """Whether it is for sites that train a network on minibatches, and for no others."""
    needs_curvature_bound: bool = False
    """Whether its steps come from L, which must then hold everywhere."""
    takes_l1: bool = False

    is_literal: bool = True
    """Whether it must run on the problem as given, which set-up would else centre and scale."""
    is_second_order: bool = False
    """Whether its rounds carry the Hessian, so that the features' units do not matter to it."""
    can_crawl: bool = False
    """Whether it can all but stop even with exact values, so that its pace must be watched."""
    proves_its_gap: bool = False
    """Whether it keeps `CoordinatorHalf.gap_bound`."""
    runs_its_budget: bool = False
    """Whether it ends at `StepResult.is_spent`, with no claim about the optimum."""
    sends: tuple[Disclosure, ...] = (GRADIENTS,)
    """What its rounds take from a site, besides the loss."""
    hessian_size: Callable[[Problem], int] = lambda problem: 0
    """In how many parameters those carry the site's Hessian."""
    prepares: tuple[Disclosure, ...] = ()
    """The same for each part of its `worker_init`."""

    @property
    def takes_masks(self) -> bool:
        return self.worker.summands is not WorkerHalf.summands

    @property
    def setting_names(self) -> list[str]:
        return [] if self.settings is None else [field.name for field in fields(self.settings)]


def first_iterate(task: Task) -> Vector:
    return np.zeros(task.problem.dimension) if task.start is None else task.start.copy()
