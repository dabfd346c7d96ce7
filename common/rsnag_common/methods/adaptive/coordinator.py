"""The coordinator's half of the adaptive method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsnag_common.arrays import Indices, State, Vector, from_state, to_state
from rsnag_common.coding import differences, floats, quantiser, support
from rsnag_common.coding.precision import Digits, Precision, Relative, Total, like_floats
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import conditioning, lbfgs
from rsnag_common.methods.adaptive import subspace
from rsnag_common.methods.adaptive.replica import AdaptiveCommand, Replica
from rsnag_common.methods.adaptive.safeguard import Safeguard
from rsnag_common.methods.adaptive.sampler import (
    Block,
    BlockSampler,
    Pacing,
    coordinates,
    of_features,
    sweep,
)
from rsnag_common.methods.base import (
    CoordinatorHalf,
    Fallback,
    Parts,
    StepResult,
    first_iterate,
    weighted_sum,
)
from rsnag_common.problem.audit import Audited, Sparse
from rsnag_common.problem.task import Problem, Site, Task

Decoded = tuple[Vector, Vector]
"""Derivatives and Hessian after an AIM. Otherwise the block's gradient, and then the mean
curvature with the intercept's gradient."""

_NOTHING = np.zeros(0)
_LEAST_CURVATURE = 1e-12
_SUM_ERROR = 0.29
"""Under masks, as a share of the plan's step: what rounding once to that step would leave."""
_SLACK = 1.4


class _Part(NamedTuple):
    """What one site holds of a block."""

    members: Indices
    slots: Indices
    """The places of its features in the block, and of their coordinates."""
    features: Indices
    places: Indices
    """The same in the model."""


class AdaptiveCoordinator(CoordinatorHalf):
    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        self._held = support.read_held(worker_inits, self.problem)
        diagonal = support.read_diagonal(worker_inits, self.shares, self.problem)
        diagonal = diagonal[:: self.problem.outputs].copy()
        pacing = Pacing.of(self.problem, diagonal, self.plan)
        self._sweep = sweep(self.problem, diagonal, self.plan.rank)
        sampler = BlockSampler(self.problem, np.arange(len(diagonal)), diagonal, pacing)
        start = first_iterate(task) * np.any(self._held, axis=0)
        self._replica = Replica(self.problem, sampler, start)
        self._sent = np.zeros((len(sites), self.problem.dimension))
        self._safeguard = Safeguard()
        self._sites = sites
        self._held_features = [held[:: self.problem.outputs].copy() for held in self._held]
        self._parts: list[_Part] = []
        self._deal(self._replica.block_at(0, 0))
        self._queue(AdaptiveCommand.STAY)

    @property
    def x(self) -> Vector:
        """It changes in place with the next step."""
        return self._replica.x

    @staticmethod
    def pooled_init(task: Task, diagonal: Callable[[], Vector]) -> Parts:
        return support.pooled_init(diagonal(), task.problem)

    def coordinator_init(self, site: int) -> Parts:
        sampler = self._replica.sampler
        diagonal = np.repeat(sampler.diagonal, self.problem.outputs)
        packed = support.pack_diagonal(diagonal, self._held[site], self.problem)
        return *support.told(self._held[site], self.problem), packed, sampler.pacing.pack()

    def instructions(self, seed: int) -> Sequence[Instruction]:
        numbers, replica = tuple(self._numbers.tolist()), self._replica
        block = replica.block_at(seed, replica.steps + (self._command == AdaptiveCommand.STEP))
        if block is not self._block:
            self._deal(block)
        if self._command != AdaptiveCommand.AIM:
            self._scales = replica.scales(block, replica.curvature)
            return [Instruction(Payload(numbers=numbers), self._command)] * len(self._held)
        parts = (self._rounded.pack(part.slots) for part in self._parts)
        return [Instruction(replace(part, numbers=numbers), AdaptiveCommand.AIM) for part in parts]

    def decode(self, site: int, answer: Payload) -> Decoded:
        replica = self._replica
        if self._command == AdaptiveCommand.AIM:
            return subspace.unpack_model(answer, len(replica.images))
        part, outputs = self._parts[site], self.problem.outputs
        scales = of_features(self._scales, part.members, outputs)
        last = of_features(self._sent[site], part.features, outputs)
        last /= scales
        arrived = differences.unpack_change(answer, last, self.plan.bits)
        arrived *= scales
        return arrived, differences.numbers(answer, 1 + self.problem.intercepts)

    def precisions(self) -> Sequence[Precision]:
        """At the optimum, the sites' gradients sum to minus the penalty's."""
        if self._command == AdaptiveCommand.AIM:
            return subspace.PRECISIONS
        x = self._replica.x_after(self._command, self._numbers)
        guess = -self.problem.penalty.gradient_at(x, self._block.places) / self._scales
        extras = Digits("curvature and intercept", 30)
        if self.plan.bits not in quantiser.STEPS:
            return [like_floats("block", self.plan.bits, len(guess), guess), extras]
        error = _SUM_ERROR * (self.plan.step or quantiser.STEPS[self.plan.bits])
        return [Relative("block", error, len(guess), guess, rotate=True, slack=_SLACK), extras]

    def from_totals(self, totals: Sequence[Total]) -> Decoded:
        first, second = (total.values for total in totals)
        if self._command == AdaptiveCommand.AIM:
            return first, subspace.symmetric(second, len(first))
        return first * self._scales, second

    def advance(self, seed: int) -> None:
        replica, numbers = self._replica, self._numbers
        if self._command == AdaptiveCommand.AIM:
            replica.aim(self._rounded.values, numbers[1:], float(numbers[0]))
            return
        if self._command == AdaptiveCommand.STEP:
            replica.step(numbers)
        elif self._command == AdaptiveCommand.RETREAT:
            replica.retreat(float(numbers[0]))
        elif self._command == AdaptiveCommand.FOLLOW_PATH:
            replica.follow_path()
        replica.draw(seed)

    def update(self, answers: Sequence[Decoded], loss: float | None) -> StepResult:
        if self._command == AdaptiveCommand.AIM:
            return self._choose_step(answers)
        assert loss is not None
        gradient = self.problem.penalty.gradient_at(self._replica.x, self._block.places)
        for site, ((values, _), part) in enumerate(zip(answers, self._parts, strict=True)):
            self._sent[site][part.places] = values
            np.add.at(gradient, part.slots, self.shares[site] * values)
        if fraction := self._safeguard.retreat(loss):
            self._queue(AdaptiveCommand.RETREAT, np.array([fraction]))
            return (
                self._fall_back("kept raising the loss")
                if self._safeguard.cornered
                else StepResult()
            )
        return self._choose_aim(gradient, weighted_sum(self.shares, [r[1] for r in answers]))

    def overflow(self) -> StepResult:
        self._queue(AdaptiveCommand.STAY)
        return self._fall_back("met numbers too large to send")

    def finalise(self) -> None:
        if self._command == AdaptiveCommand.RETREAT:
            self._queue(AdaptiveCommand.RETREAT, np.ones(1))
        else:
            self._queue(AdaptiveCommand.STAY)

    def retarget_parts(self, problem: Problem) -> Parts:
        return (Pacing.of(problem, self._replica.sampler.diagonal, self.plan).pack(),)

    def retarget(self, problem: Problem) -> None:
        super().retarget(problem)
        self._replica.retarget(problem, Pacing.unpack(self.retarget_parts(problem)))
        self._safeguard = Safeguard()
        self._queue(AdaptiveCommand.FOLLOW_PATH)

    def constants(self) -> dict[str, float]:
        problem = self.problem
        return {
            "L": problem.smoothness,
            "mu": problem.mu,
            "r_eff": problem.r_eff,
            "delta_diag": problem.delta,
        }

    def site_state(self, site: int) -> State:
        state = self._replica.state(lambda rows: np.where(self._held[site], rows, 0.0))
        return state if self.problem.is_masked else state | {"sent": self._sent[site].copy()}

    def audited_site_state(self, site: int) -> Audited:
        held = self._held[site]
        sparse = partial(Sparse, kept=np.flatnonzero(held), dimension=len(held))
        state = self._replica.state(sparse)
        return state if self.problem.is_masked else state | {"sent": sparse(self._sent[site][None])}

    def state(self) -> State:
        return self._replica.state(self._replica.spread) | {
            "sent": self._sent.copy(),
            "command": np.array(int(self._command)),
            "numbers": self._numbers,
            "scaled": self._scaled,
            **to_state("safeguard", self._safeguard),
        }

    def restore(self, state: State) -> None:
        self._replica.restore(state)
        self._sent = state["sent"].copy()
        self._safeguard = from_state("safeguard", Safeguard, state)
        self._queue(AdaptiveCommand(int(state["command"])), state["numbers"], state["scaled"])

    def _queue(
        self, command: AdaptiveCommand, numbers: Vector = _NOTHING, scaled: Vector = _NOTHING
    ) -> None:
        self._rounded = differences.Rounded(scaled, self.plan.bits, self.plan.step)
        self._command, self._numbers, self._scaled = command, numbers, scaled
        self.needs_loss = command != AdaptiveCommand.AIM

    def _choose_aim(self, gradient: Vector, extras: Vector) -> StepResult:
        replica = self._replica
        extras[0] = max(extras[0], _LEAST_CURVATURE)
        try:
            self._queue(
                AdaptiveCommand.AIM, extras, gradient / replica.scales(replica.block, extras[0])
            )
        except floats.Overflow:
            return self.overflow()
        if not len(gradient) and self._sweep > 1:
            return StepResult()  # an empty block says nothing of the gradient
        norm2 = float(replica.block.periods @ gradient**2 + extras[1:] @ extras[1:])
        # Slow blocks still send less than L-BFGS, unless flat directions are what slows them.
        patient = not conditioning.flatness(self.problem, self._sites)
        if self._safeguard.is_slow(norm2, self._sweep, patient):
            return self._fall_back("made too little progress")
        return StepResult(norm2)

    def _choose_step(self, answers: Sequence[Decoded]) -> StepResult:
        derivatives, hessian = self.problem.penalty.expansion(
            self._replica.x, self._replica.directions
        )
        derivatives = weighted_sum(self.shares, [each[0] for each in answers]) + derivatives
        hessian = weighted_sum(self.shares, [each[1] for each in answers]) + hessian
        coefficients = subspace.minimiser(derivatives, hessian)
        if not np.isfinite(coefficients).all():
            return self.overflow()
        self._safeguard.derivative = float(derivatives @ coefficients)
        self._queue(AdaptiveCommand.STEP, coefficients)
        return StepResult()

    def _deal(self, block: Block) -> None:
        """Find each site's part of a block."""
        self._block, self._parts, outputs = block, [], self.problem.outputs
        for held in self._held_features:
            members = held.take(block.features).nonzero()[0]
            features = block.features.take(members)
            slots, places = coordinates(members, outputs), coordinates(features, outputs)
            self._parts.append(_Part(members, slots, features, places))

    def _fall_back(self, symptom: str) -> StepResult:
        plan = lbfgs.taking_over(self.problem, self.plan)
        reason = f"the adaptive method {symptom}, so L-BFGS took over"
        return StepResult(fallback=Fallback(self.problem, plan, reason))
