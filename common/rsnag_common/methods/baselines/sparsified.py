"""The round that the compressed baselines share: k corrections up, and k down.

A site remembers h_i, the sum of all that it has sent, and sends k entries of ∇f_i(x) − h_i. The
coordinator does the same with Σ share·h_i against h, which every replica holds, so the downlink is
as small as the uplink. With that correction Δ, everyone takes the step

    v ← βv + h + boost·Δ + ∇penalty(x);   x ← x − γv;   h ← h + Δ.

The baselines differ in how they choose the k entries. The theory's γ is far too timid for a fair
comparison, so they take the settings in `Tuning`, over which the benchmarks search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.coding import floats
from rsnag_common.errors import InputError, RunError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods.base import (
    CoordinatorHalf,
    Forecast,
    Method,
    Parts,
    PlanConstraints,
    StepResult,
    WorkerHalf,
    first_iterate,
    weighted_sum,
)
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.task import Plan, Problem, Site, Task

Entries = tuple[Indices, Vector]


class Sparsifier(ABC):
    """Sends `plan.rank` entries of a vector."""

    name: ClassVar[str]
    index_bytes: ClassVar[float]
    """Roughly what it costs to say where an entry goes, for the forecast."""

    def __init__(self, task: Task) -> None:
        self.dimension, self.count, self.bits = (
            task.problem.dimension,
            task.plan.rank,
            task.plan.bits,
        )

    @property
    @abstractmethod
    def boost(self) -> float: ...

    @abstractmethod
    def pack(self, vector: Vector, seed: int) -> Payload: ...

    @abstractmethod
    def unpack(self, payload: Payload, seed: int) -> Entries: ...


@dataclass(frozen=True)
class Tuning:
    gain: float = 0.5
    """γ = gain·(1 − β)·k/dL."""
    momentum: float = 0.0
    """The heavy ball's β."""

    def __post_init__(self) -> None:
        if not (self.gain > 0 and 0 <= self.momentum < 1):
            raise InputError("gain must be above 0, and momentum from 0 to below 1.")


class _Replica:
    """What the coordinator and every site keep alike."""

    def __init__(self, task: Task, sparsifier: Sparsifier, rate: float, momentum: float) -> None:
        self.x = first_iterate(task)
        self.estimate, self._velocity = np.zeros((2, len(self.x)))
        self.seed = 0
        self._problem, self._sparsifier = task.problem, sparsifier
        self._rate, self._momentum = rate, momentum

    def step(self, correction: Payload) -> None:
        if not correction.count:
            return
        indices, change = self._sparsifier.unpack(correction, self.seed)
        self._velocity *= self._momentum
        self._velocity += self.estimate
        self._velocity += self._problem.penalty.gradient(self.x)
        self._velocity[indices] += self._sparsifier.boost * change
        self.estimate[indices] += change
        self.x = self.x - self._rate * self._velocity

    def state(self, sent: Vector) -> State:
        vectors = {"x": self.x, "estimate": self.estimate, "velocity": self._velocity, "sent": sent}
        copies: State = {name: vector.copy() for name, vector in vectors.items()}
        return copies | {"seed": np.array([self.seed], dtype=np.uint64)}

    def restore(self, state: State) -> Vector:
        """Returns what `state` was given."""
        self.x, self.estimate = state["x"].copy(), state["estimate"].copy()
        self._velocity, self.seed = state["velocity"].copy(), int(state["seed"][0])
        return np.array(state["sent"])


class _Coordinator(CoordinatorHalf):
    kind: ClassVar[type[Sparsifier]]

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        self._step = _step(task.problem, task.plan)
        self._sparsifier = self.kind(task)
        self._replica = _Replica(task, self._sparsifier, *self._step)
        self._sent = np.zeros((len(sites), task.problem.dimension))
        self._pending = Payload()

    @property
    def x(self) -> Vector:
        return self._replica.x

    def coordinator_init(self, site: int) -> Parts:
        return (Payload(numbers=self._step),)

    def instructions(self, seed: int) -> Sequence[Instruction]:
        self._asked = seed
        return [Instruction(self._pending)] * len(self.shares)

    def decode(self, site: int, answer: Payload) -> Entries:
        return self._sparsifier.unpack(answer, self._asked)

    def advance(self, seed: int) -> None:
        self._replica.step(self._pending)
        self._replica.seed, self._pending = seed, Payload()

    def update(self, answers: Sequence[Entries], loss: float | None) -> StepResult:
        for sent, (indices, change) in zip(self._sent, answers, strict=True):
            sent[indices] += change
        gradient = self._queue() + self.problem.penalty.gradient(self.x)
        return StepResult(float(gradient @ gradient))

    def overflow(self) -> StepResult:
        raise RunError(
            f"The run diverged: the baseline {self.plan.method} has a fixed step, which is too "
            "long here. Use --method adaptive or lbfgs."
        )

    def constants(self) -> dict[str, float]:
        rate, momentum = self._step
        return {"L": self.problem.smoothness, "step": rate, "momentum": momentum}

    def site_state(self, site: int) -> State:
        return self._replica.state(self._sent[site])

    def state(self) -> State:
        return self._replica.state(self._sent) | {"queued": np.array([self._pending.count])}

    def restore(self, state: State) -> None:
        self._sent, self._pending = self._replica.restore(state), Payload()
        if state["queued"][0]:
            self._queue()

    def _queue(self) -> Vector:
        """Prepare the next instruction, and return the sites' pooled memory."""
        pooled = weighted_sum(self.shares, list(self._sent))
        try:
            self._pending = self._sparsifier.pack(
                pooled - self._replica.estimate, self._replica.seed
            )
        except floats.Overflow:
            self.overflow()
        return pooled


class _Worker(WorkerHalf):
    kind: ClassVar[type[Sparsifier]]

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        self._sparsifier = self.kind(task)
        self._replica = _Replica(task, self._sparsifier, *coordinator_init[0].numbers)
        self._sent: Vector = np.zeros(task.problem.dimension)
        self._point = oracle.lift(self._replica.x)

    @property
    def point(self) -> Vector:
        return self._point

    def advance(self, instruction: Instruction) -> None:
        self._replica.step(instruction.payload)
        self._point = self.oracle.lift(self._replica.x)

    def answer(self, seed: int) -> Payload:
        self._replica.seed = seed
        payload = self._sparsifier.pack(self.oracle.gradient(self._point) - self._sent, seed)
        indices, change = self._sparsifier.unpack(payload, seed)
        self._sent[indices] += change
        return payload

    def state(self) -> State:
        return self._replica.state(self._sent)

    def restore(self, state: State) -> None:
        self._sent = self._replica.restore(state)
        self._point = self.oracle.lift(self._replica.x)


def _step(problem: Problem, plan: Plan) -> tuple[float, float]:
    """γ and β. The coordinator sends them to the sites."""
    tuning = Tuning(**plan.given())
    rate = (
        tuning.gain * (1 - tuning.momentum) * plan.rank / (problem.dimension * problem.smoothness)
    )
    return rate, tuning.momentum


def method(sparsifier: type[Sparsifier]) -> Method:
    class SparsifiedCoordinator(_Coordinator):
        kind = sparsifier

    class SparsifiedWorker(_Worker):
        kind = sparsifier

    def forecast(
        problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
    ) -> Iterator[Forecast]:
        name, d, bits = sparsifier.name, problem.dimension, constraints.bits or 32
        count = constraints.rank or math.ceil(d / 10)
        if constraints.sketch or bits < 32 or count > d:
            raise InputError(
                f"--method {name} sends --rank entries of the gradient, from 1 to {d}, at --bits "
                "32 or 64, and takes no --sketch. Change those, or use --method adaptive."
            )
        plan = Plan(name, "", count, bits, settings=constraints.settings)
        curvature = problem.mu or constraints.tolerance * problem.smoothness
        rounds = math.log(2 / constraints.tolerance) / (curvature * _step(problem, plan)[0])
        size = 2 * count * (bits / 8 + sparsifier.index_bytes)
        yield Forecast(plan, rounds, size)

    return Method(
        SparsifiedCoordinator,
        SparsifiedWorker,
        forecast,
        settings=Tuning,
        needs_curvature_bound=True,
    )
