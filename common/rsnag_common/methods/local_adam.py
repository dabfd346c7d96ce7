"""Fine-tuning: each site takes a few Adam steps on minibatches, and the differences are averaged.

That is FedAvg (McMahan et al., 2017). As in Adam-mini (Zhang et al., 2024), Adam keeps one second
moment for each tensor. Those are so few that they can be pooled and sent down again, so a site has
no state of its own, and sites with different labels scale their gradients alike.

The coordinator steps along the averaged difference with Nesterov momentum, as in DiLoCo (Douillard
et al., 2023). Both ways are rounded, and what the coordinator rounds off goes into its next step.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.coding import floats, quantiser
from rsnag_common.coding.precision import Digits, Precision, Relative, Total
from rsnag_common.errors import InputError, ProtocolError, RunError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import base
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.task import Plan, Problem, Site, Task
from rsnag_common.problem.trainer import Trainer
from rsnag_common.replies.statement import Disclosure

_USUAL_ROUNDS = 50
_MOST_USUAL_STEPS = 200
_WARM_UP = 0.1
"""The share of the steps over which the learning rate rises. It then falls to zero."""
_ROUNDING = 0.6
"""The step at 4 bits, in root mean squares. Minibatches are far noisier than that."""
_MOMENT_DECAY = 0.7
_MOMENTUM = 0.7

_CHANGES = Disclosure(
    "the change that a few of its batches make to the trained weights, and the size of each "
    "tensor's gradients",
    ("fine-tuning",),
)


@dataclass(frozen=True)
class TrainingSettings:
    epochs: float = 3
    learning_rate: float | None = None
    """The sites have a default for each kind of tensor."""
    local_steps: float | None = None

    def __post_init__(self) -> None:
        for flag, value in (("--epochs", self.epochs), ("--learning-rate", self.learning_rate)):
            if value is not None and not value > 0:
                raise InputError(f"{flag} must be above 0, not {value:g}.")
        if (steps := self.local_steps) is not None and (steps < 1 or steps % 1):
            raise InputError(f"--local-steps must be a whole number of at least 1, not {steps:g}.")


class Schedule:
    """Every site takes the same steps, so that it counts by its share alone."""

    def __init__(self, problem: Problem, settings: TrainingSettings) -> None:
        self.epochs = settings.epochs
        self.steps = max(round(settings.epochs * problem.epoch_steps), 1)
        usual = min(max(round(self.steps / _USUAL_ROUNDS), 1), _MOST_USUAL_STEPS)
        self.local_steps = int(settings.local_steps or usual)
        self.rounds = math.ceil(self.steps / self.local_steps)

    def steps_of(self, round_number: int) -> range:
        """Rounds count from 1."""
        first = (round_number - 1) * self.local_steps
        return range(first, min(first + self.local_steps, self.steps))

    def rate(self, step: int) -> float:
        """As a share of the peak."""
        rising = (step + 1) / max(_WARM_UP * self.steps, 1)
        falling = (self.steps - step) / ((1 - _WARM_UP) * self.steps)
        return min(rising, falling, 1.0)

    def epoch_of(self, round_number: int) -> int:
        """The epoch, from 1, in which that round begins."""
        first = min((round_number - 1) * self.local_steps, self.steps - 1)
        return int(max(first, 0) * self.epochs / self.steps) + 1


class _Coding:
    """A message is each tensor's root mean square gradient in float32, then a change to x."""

    def __init__(self, task: Task) -> None:
        self._plan = task.plan
        self._size, self._tensors = task.problem.dimension, task.problem.tensors

    def pack(self, change: Vector, moments: Vector) -> Payload:
        plan, head = self._plan, floats.pack(np.sqrt(moments), 32).values
        if plan.bits >= 32:
            body = floats.pack(change, plan.bits).values
        else:
            body = quantiser.Quantised(change, plan.bits, plan.step).encode(slice(None))
        return Payload(head + body, self._tensors + self._size)

    def unpack(self, payload: Payload) -> tuple[Vector, Vector]:
        bits, cut = self._plan.bits, 4 * self._tensors
        head, body = payload.values[:cut], payload.values[cut:]
        moments = floats.unpack(Payload(head, self._tensors), self._tensors, 32) ** 2
        if bits >= 32:
            return floats.unpack(Payload(body, self._size), self._size, bits), moments
        change = quantiser.decode(body, self._size, bits)
        if not np.abs(change).max() < 1e30:
            raise ProtocolError("a change that is too large to hold")
        return change, moments


class _TrainingReplica:
    """What both ends hold. x stays within float32, which halves a snapshot and the stored model."""

    def __init__(self, task: Task) -> None:
        self.coding = _Coding(task)
        self.schedule = Schedule(task.problem, TrainingSettings(**task.plan.given()))
        self.x = np.zeros(task.problem.dimension)
        self.moments = np.zeros(0)
        self.round = 0

    def follow(self, payload: Payload) -> None:
        self.round += 1
        if payload.count:
            change, self.moments = self.coding.unpack(payload)
            self.x = (self.x + change).astype(np.float32).astype(np.float64)

    def state(self) -> State:
        x = self.x.astype(np.float32)
        return {"x": x, "moments": self.moments, "round": np.array([self.round])}

    def restore(self, state: State) -> None:
        self.x, self.moments = state["x"].astype(np.float64), state["moments"]
        self.round = int(state["round"][0])


class LocalAdamCoordinator(base.CoordinatorHalf):
    needs_loss = True

    def __init__(self, task: Task, sites: Sequence[Site], inits: Sequence[base.Parts]) -> None:
        super().__init__(task, sites, inits)
        self._replica = _TrainingReplica(task)
        self._schedule = self._replica.schedule
        self._next = Payload()
        self._velocity = np.zeros(task.problem.dimension)
        self._unsent = np.zeros(task.problem.dimension)
        """The steps that x has yet to take up."""
        self._losses: list[float] = []
        """Of the rounds of this epoch."""

    @property
    def x(self) -> Vector:
        return self._replica.x

    @property
    def stage(self) -> base.Stage:
        schedule, played = self._schedule, self._replica.round
        name = f"epoch {schedule.epoch_of(played)} of {math.ceil(schedule.epochs)}"
        return base.Stage(name, played / schedule.rounds)

    def instructions(self, seed: int) -> Sequence[Instruction]:
        return [Instruction(self._next)] * len(self.shares)

    def decode(self, site: int, answer: Payload) -> Vector:
        return np.concatenate(self._replica.coding.unpack(answer))

    def precisions(self) -> Sequence[Precision]:
        """As coarse as one site's rounding would be."""
        bits = self.plan.bits
        error = (self.plan.step or quantiser.STEPS.get(bits, 2.0**-20)) / math.sqrt(12)
        change = Relative("change", error, self.problem.dimension, rotate=True, slack=2)
        return change, Digits("moments", 10)

    def from_totals(self, totals: Sequence[Total]) -> Vector:
        return np.concatenate([total.values for total in totals])

    def advance(self, seed: int) -> None:
        before = self.x
        self._replica.follow(self._next)
        self._unsent = self._unsent - (self.x - before)
        self._next = Payload()

    def update(self, answers: Sequence[Vector], loss: float | None) -> base.StepResult:
        pooled = base.weighted_sum(self.shares, answers)
        replica, schedule = self._replica, self._schedule
        if replica.round > schedule.rounds:  # it was resumed at its very end
            return base.StepResult(is_spent=True)
        change, moments = np.split(pooled, [self.problem.dimension])
        moments = np.maximum(moments, 0.0)
        if len(replica.moments):
            moments = _MOMENT_DECAY * replica.moments + (1 - _MOMENT_DECAY) * moments
        self._velocity = _MOMENTUM * self._velocity + change
        self._unsent = self._unsent + change + _MOMENTUM * self._velocity
        self._next = replica.coding.pack(self._unsent, moments)

        assert loss is not None
        self._losses.append(loss)
        result = base.StepResult(is_spent=replica.round == schedule.rounds)
        if result.is_spent or schedule.epoch_of(replica.round + 1) > schedule.epoch_of(
            replica.round
        ):
            result.milestone = f"Finished {self.stage.name}: mean loss {np.mean(self._losses):.4g}."
            self._losses = []
        return result

    def overflow(self) -> base.StepResult:
        raise RunError(
            f"The run diverged in {self.stage.name}, round {self._replica.round}: a site's loss "
            "grew a hundredfold or was not finite. Lower --learning-rate, and check for NaN."
        )

    def constants(self) -> dict[str, float]:
        schedule = self._schedule
        steps = {"steps": schedule.steps, "local_steps": schedule.local_steps}
        return {"epochs": schedule.epochs, **steps}

    def site_state(self, site: int) -> State:
        return self._replica.state()

    def state(self) -> State:
        own = {"velocity": self._velocity, "unsent": self._unsent, "losses": np.array(self._losses)}
        return self._replica.state() | own | {"next": np.frombuffer(self._next.values, np.uint8)}

    def restore(self, state: State) -> None:
        self._replica.restore(state)
        self._velocity, self._unsent = state["velocity"], state["unsent"]
        self._losses = state["losses"].tolist()
        count = self.problem.tensors + self.problem.dimension
        self._next = Payload(state["next"].tobytes(), count) if len(state["next"]) else Payload()


class LocalAdamWorker(base.WorkerHalf):
    def __init__(self, task: Task, oracle: Oracle, coordinator_init: base.Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        if not isinstance(oracle, Trainer):
            raise ProtocolError("a request to fine-tune, but it has no network")
        self._trainer = oracle
        self._replica = _TrainingReplica(task)
        self._loss = math.nan

    @property
    def point(self) -> Vector:
        return self._replica.x

    def loss(self) -> float:
        """The mean over this round's batches."""
        return self._loss

    def advance(self, instruction: Instruction) -> None:
        self._replica.follow(instruction.payload)

    def answer(self, seed: int) -> Payload:
        return self._replica.coding.pack(*self._train(seed))

    def summands(self, seed: int) -> Sequence[Vector]:
        try:
            return self._train(seed)
        except floats.Overflow:
            self._loss = math.nan
            return np.full(self.problem.dimension, math.nan), np.zeros(self.problem.tensors)

    def state(self) -> State:
        return self._replica.state()

    def restore(self, state: State) -> None:
        self._replica.restore(state)

    def _train(self, seed: int) -> tuple[Vector, Vector]:
        replica = self._replica
        if not (steps := replica.schedule.steps_of(replica.round)):
            self._loss = self._trainer.loss(replica.x)
            return np.zeros(self.problem.dimension), np.zeros(self.problem.tensors)
        rates = list(map(replica.schedule.rate, steps))
        moments = replica.moments if len(replica.moments) else None
        run = self._trainer.train(replica.x, steps.start, rates, moments, seed)
        self._loss = run.loss
        return run.change, run.moments


def _forecast(
    problem: Problem, sites: Sequence[Site], constraints: base.PlanConstraints
) -> Iterator[base.Forecast]:
    bits = constraints.bits or 4
    sketch, rank = ("subspace", constraints.rank) if constraints.rank else ("", problem.dimension)
    step = _ROUNDING if bits == 4 else None
    plan = Plan("local-adam", sketch, rank, bits, step, settings=constraints.settings)
    schedule = Schedule(problem, TrainingSettings(**plan.given()))
    yield base.Forecast(plan, schedule.rounds, problem.dimension * bits / 4)


def _offers(
    problem: Problem, sites: Sequence[Site], constraints: base.PlanConstraints
) -> Iterator[base.Offer]:
    if problem.is_fine_tuning:
        yield base.Offer(constraints, "the one method that fine-tunes")


LOCAL_ADAM = base.Method(
    LocalAdamCoordinator,
    LocalAdamWorker,
    _forecast,
    _offers,
    settings=TrainingSettings,
    revision=2,
    fine_tunes=True,
    is_literal=False,
    runs_its_budget=True,
    sends=(_CHANGES,),
)
