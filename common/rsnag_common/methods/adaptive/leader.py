"""The coordinator's half of the adaptive method."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from rsnag_common import codecs, coding, holdings
from rsnag_common.arrays import Indices, State, Vector
from rsnag_common.messages import Payload
from rsnag_common.methods import conditioning
from rsnag_common.methods.adaptive import newton
from rsnag_common.methods.adaptive.replica import Order, Replica
from rsnag_common.methods.adaptive.schedule import (
    Schedule,
)
from rsnag_common.methods.adaptive.watch import Watch
from rsnag_common.methods.base import Handover, Leader, Parts, Verdict, first_iterate, weighted_sum
from rsnag_common.problem import Plan, Site, Task

Reading = tuple[Vector, Vector]
"""Slopes and Hessian after an AIM. Otherwise the block's gradient, then bend and intercept's."""

_NOTHING = np.zeros(0)
_LEAST_BEND = 1e-12


class AdaptiveLeader(Leader):
    def __init__(self, task: Task, sites: Sequence[Site], introductions: Sequence[Parts]) -> None:
        super().__init__(task, sites, introductions)
        self._held = holdings.read_held(introductions, self.problem)
        diagonal = holdings.read_diagonal(introductions, self.shares, self.problem)
        schedule = Schedule.for_rank(self.problem, diagonal, self.plan.rank)
        start = first_iterate(task) * np.any(self._held, axis=0)
        self._replica = Replica(self.problem, schedule, start)
        self._sent = np.zeros((len(sites), self.problem.dimension))
        self._watch = Watch()
        # Slow blocks still send less than L-BFGS, unless flat directions are what slows them.
        self._patient = not conditioning.flatness(self.problem, sites)
        self._coming: Indices = np.zeros(0, np.intp)
        self._queue(Order.STAY)

    @property
    def x(self) -> Vector:
        return self._replica.x.copy()

    def briefing(self, site: int) -> Parts:
        schedule = self._replica.schedule
        diagonal = holdings.pack_diagonal(schedule.diagonal, self._held[site], self.problem)
        return diagonal, Payload(numbers=(schedule.sweep, schedule.pace))

    def orders(self, seed: int) -> Sequence[Payload]:
        numbers, replica = tuple(self._numbers.tolist()), self._replica
        if self._order != Order.AIM:
            self._coming = replica.block_at(seed, replica.steps + (self._order == Order.STEP))
            return [Payload(numbers=numbers, flags=int(self._order))] * len(self._held)
        parts = (self._rounded.pack(np.flatnonzero(held[replica.block])) for held in self._held)
        return [replace(part, numbers=numbers, flags=int(Order.AIM)) for part in parts]

    def read(self, site: int, answer: Payload) -> Reading:
        replica = self._replica
        if self._order == Order.AIM:
            return newton.unpack_model(answer, len(replica.directions))
        block = self._coming[self._held[site][self._coming]]
        scales = replica.scales(block, replica.bend)
        arrived = coding.unpack_change(answer, self._sent[site, block] / scales, self.plan.bits)
        return arrived * scales, coding.numbers(answer, 1 + self.problem.free)

    def follow(self, seed: int) -> None:
        replica, numbers = self._replica, self._numbers
        if self._order == Order.AIM:
            replica.aim(self._rounded.values, numbers[1:], float(numbers[0]), self._scatter)
            return
        if self._order == Order.STEP:
            replica.step(numbers)
        elif self._order == Order.RETREAT:
            replica.retreat(float(numbers[0]))
        replica.draw(seed)

    def digest(self, readings: Sequence[Reading], loss: float | None) -> Verdict:
        if self._order == Order.AIM:
            return self._choose_step(readings)
        assert loss is not None
        block = self._replica.block
        gradient = self.problem.l2 * self._replica.x[block]
        for site, (values, _) in enumerate(readings):
            places = np.flatnonzero(self._held[site][block])
            self._sent[site, block[places]] = values
            gradient[places] += self.shares[site] * values
        if fraction := self._watch.retreat(loss):
            self._queue(Order.RETREAT, np.array([fraction]))
            return self._fall_back("kept raising the loss") if self._watch.cornered else Verdict()
        return self._choose_aim(gradient, weighted_sum(self.shares, [r[1] for r in readings]))

    def overflow(self) -> Verdict:
        self._queue(Order.STAY)
        return self._fall_back("met numbers too large to send")

    def settle(self) -> None:
        if self._order == Order.RETREAT:
            self._queue(Order.RETREAT, np.ones(1))
        else:
            self._queue(Order.STAY)

    def constants(self) -> dict[str, float]:
        problem = self.problem
        return {
            "L": problem.smoothness,
            "mu": problem.mu,
            "r_eff": problem.r_eff,
            "delta_diag": problem.delta,
        }

    def site_state(self, site: int) -> State:
        state = self._replica.state()
        state["directions"] *= self._held[site]
        return state | {"sent": self._sent[site].copy()}

    def state(self) -> State:
        return self._replica.state() | {
            "sent": self._sent.copy(),
            "order": np.append(self._order, self._numbers),
            "scaled": self._scaled,
            "watch": np.array(astuple(self._watch)),
        }

    def restore(self, state: State) -> None:
        self._replica.restore(state, np.copy)
        self._sent = state["sent"].copy()
        self._watch = Watch(*state["watch"].tolist())
        self._queue(Order(int(state["order"][0])), state["order"][1:], state["scaled"])

    def _queue(self, order: Order, numbers: Vector = _NOTHING, scaled: Vector = _NOTHING) -> None:
        self._rounded = coding.Rounded(scaled, self.plan.bits)
        self._order, self._numbers, self._scaled = order, numbers, scaled
        self.needs_loss = order != Order.AIM

    def _choose_aim(self, gradient: Vector, extras: Vector) -> Verdict:
        replica, schedule = self._replica, self._replica.schedule
        extras[0] = max(extras[0], _LEAST_BEND)
        try:
            self._queue(Order.AIM, extras, gradient / replica.scales(replica.block, extras[0]))
        except codecs.Overflow:
            return self.overflow()
        if not len(gradient) and schedule.sweep > 1:
            return Verdict()  # an empty block says nothing of the gradient
        norm2 = float(schedule.periods(replica.block) @ gradient**2 + extras[1:] @ extras[1:])
        if self._watch.is_slow(norm2, schedule.sweep, self._patient):
            return self._fall_back("made too little progress")
        return Verdict(norm2)

    def _choose_step(self, readings: Sequence[Reading]) -> Verdict:
        problem = self.problem
        penalised = self._replica.directions[:, : problem.dimension - problem.free]
        penalty = problem.l2 * (penalised @ penalised.T)
        slopes = weighted_sum(self.shares, [r[0] for r in readings]) + penalty[0]  # row 0 is x
        hessian = weighted_sum(self.shares, [r[1] for r in readings]) + penalty
        amounts = newton.minimiser(slopes, hessian)
        if not np.isfinite(amounts).all():
            return self.overflow()
        self._watch.slope = float(slopes @ amounts)
        self._queue(Order.STEP, amounts)
        return Verdict()

    def _scatter(self, values: Vector) -> Vector:
        vector, block = np.zeros(self.problem.dimension), self._replica.block
        vector[block] = values[: len(block)]
        vector[len(vector) - self.problem.free :] = values[len(block) :]
        return vector

    def _fall_back(self, symptom: str) -> Verdict:
        plan = Plan("lbfgs", "", self.problem.dimension, max(self.plan.bits, 8))
        reason = f"the adaptive method {symptom}, so L-BFGS took over"
        return Verdict(handover=Handover(self.problem, plan, reason))
