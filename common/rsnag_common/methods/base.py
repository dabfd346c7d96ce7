"""What every method provides: a leader on the coordinator and a follower at each site.

A round runs in this order:

1. `Leader.orders` says what goes down. It changes nothing that `state` or `site_state` returns.
2. Each `Follower.follow`s its order, which moves it to the next iterate, and `answer`s there.
3. `Leader.read` checks and decodes each answer, again changing nothing.
4. Once all have answered, the round commits: the leader `follow`s its own orders to the same
   iterate, and `digest`s the readings into the next orders.

So a round that fails half way leaves no trace, and the leader can always rebuild a site.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.messages import Payload
from rsnag_common.oracle import Oracle
from rsnag_common.problem import Plan, Problem, Site, Task

Parts = tuple[Payload, ...]


@dataclass(frozen=True)
class Handover:
    """A request to go on from the best point seen, with another plan or other constants."""

    problem: Problem
    plan: Plan
    reason: str


@dataclass(slots=True)
class Verdict:
    """What a round taught the leader. Whatever it says, the leader can still play another."""

    gradient_norm2: float | None = None
    """An estimate of ‖∇f‖² that cost nothing. It only decides when to audit."""
    stalled: bool = False
    """Round-off forbids further progress."""
    handover: Handover | None = None


class Leader(ABC):
    """The coordinator's half of a method."""

    needs_loss = False
    """Whether `digest` must be given the loss every round."""

    def __init__(self, task: Task, sites: Sequence[Site], introductions: Sequence[Parts]) -> None:
        self.problem = task.problem
        self.plan = task.plan
        self.shares = [site.share for site in sites]

    @property
    @abstractmethod
    def x(self) -> Vector:
        """The iterate at which the sites stand, and whose loss they report."""

    def briefing(self, site: int) -> Parts:
        """What that site's follower is built with."""
        return ()

    @abstractmethod
    def orders(self, seed: int) -> Sequence[Payload]:
        """One payload for each site. Repeat one object to have it serialised once."""

    @abstractmethod
    def read(self, site: int, answer: Payload) -> Any:
        """Decode an answer, or raise ProtocolError."""

    @abstractmethod
    def follow(self, seed: int) -> None: ...

    @abstractmethod
    def digest(self, readings: Sequence[Any], loss: float | None) -> Verdict: ...

    @abstractmethod
    def overflow(self) -> Verdict:
        """Stands in for `digest` when f or its gradient is not finite at the iterate."""

    def settle(self) -> None:  # noqa: B027
        """Make the next orders, which are the last, lead to the point to hand in."""

    def constants(self) -> dict[str, float]:
        """The constants that the method runs on, for the report."""
        return {}

    @abstractmethod
    def site_state(self, site: int) -> State:
        """What that site's `Follower.state` must be, as of the last committed round."""

    @abstractmethod
    def state(self) -> State:
        """All that changes during a run. Its names and meaning are part of the checkpoint."""

    @abstractmethod
    def restore(self, state: State) -> None: ...


class Follower(ABC):
    """A site's half of a method. Given the same orders and seeds, it gives the same answers."""

    def __init__(self, task: Task, oracle: Oracle, briefing: Parts) -> None:
        self.problem = task.problem
        self.plan = task.plan
        self.oracle = oracle

    @staticmethod
    def introduce(task: Task, oracle: Oracle) -> Parts:
        """What the leader must know of this site before the first round."""
        return ()

    @property
    @abstractmethod
    def point(self) -> Vector:
        """The iterate, lifted. Coordinates that the site does not hold may be stale."""

    @abstractmethod
    def follow(self, order: Payload) -> None: ...

    @abstractmethod
    def answer(self, seed: int) -> Payload:
        """Raises `codecs.Overflow`, leaving its state in step with the leader's, if not finite."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...


@dataclass(frozen=True)
class Wishes:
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
    leader: type[Leader]
    follower: type[Follower]
    forecast: Callable[[Problem, Sequence[Site], Wishes], Iterable[Forecast]]
    """The plans worth weighing that meet the wishes. Raises InputError if there can be none."""


def first_iterate(task: Task) -> Vector:
    return np.zeros(task.problem.dimension) if task.start is None else task.start.copy()


def weighted_sum(shares: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """Σ share·vector, added in the sites' fixed order so that a run repeats bit for bit."""
    total = shares[0] * vectors[0]
    for index in range(1, len(shares)):
        total += shares[index] * vectors[index]
    return total
