"""A site's half of the adaptive method."""

import numpy as np

from rsnag_common import codecs, coding, holdings
from rsnag_common.arrays import State, Vector
from rsnag_common.messages import Payload
from rsnag_common.methods.adaptive import newton
from rsnag_common.methods.adaptive.replica import Order, Replica
from rsnag_common.methods.adaptive.schedule import (
    Schedule,
)
from rsnag_common.methods.base import Follower, Parts, first_iterate
from rsnag_common.oracle import LinearOracle, Oracle, View
from rsnag_common.problem import Task


class AdaptiveFollower(Follower):
    oracle: LinearOracle

    def __init__(self, task: Task, oracle: Oracle, briefing: Parts) -> None:
        super().__init__(task, oracle, briefing)
        problem = task.problem
        held = holdings.own(oracle)
        diagonal = holdings.unpack_diagonal(briefing[0], held, problem)
        schedule = Schedule(problem, diagonal, *coding.numbers(briefing[1], 2))
        self._replica = Replica(problem, schedule, oracle.lift(first_iterate(task) * held))
        self._sent = np.zeros(problem.dimension)
        self._view: View | None = None
        self._aimed = False

    @staticmethod
    def introduce(task: Task, oracle: Oracle) -> Parts:
        return holdings.introduce(oracle, task.problem, with_diagonal=True)

    @property
    def point(self) -> Vector:
        return self._replica.x

    def follow(self, order: Payload) -> None:
        replica = self._replica
        self._aimed = order.flags == Order.AIM
        if self._aimed:
            scaled = coding.unpack(order, len(replica.block), self.plan.bits)
            extras = coding.numbers(order, 1 + self.problem.free)
            view = self._view or self._block_view()
            replica.aim(scaled, extras[1:], float(extras[0]), view.lift)
        elif order.flags == Order.STEP:
            replica.step(coding.numbers(order, len(replica.directions)))
        elif order.flags == Order.RETREAT:
            replica.retreat(float(coding.numbers(order, 1)[0]))
        replica.refresh(self.oracle.lift)

    def answer(self, seed: int) -> Payload:
        replica = self._replica
        if self._aimed:
            return newton.pack_model(*self.oracle.expansion(replica.x, replica.directions))
        replica.draw(seed)
        self._view = self._block_view()
        gradient, block = self._view.project(replica.x), replica.block
        extras = np.append(self.oracle.mean_bend(replica.x), gradient[len(block) :])
        if not np.isfinite(extras).all():
            raise codecs.Overflow
        scales = replica.scales(block, replica.bend)
        payload, arrived = coding.pack_change(
            gradient[: len(block)] / scales, self._sent[block] / scales, self.plan.bits
        )
        self._sent[block] = arrived * scales
        payload.numbers = tuple(extras.tolist())
        return payload

    def state(self) -> State:
        return self._replica.state() | {"sent": self._sent.copy()}

    def restore(self, state: State) -> None:
        self._replica.restore(state, self.oracle.lift)
        self._sent, self._view = state["sent"].copy(), None

    def _block_view(self) -> View:
        intercept = np.arange(self.problem.dimension - self.problem.free, self.problem.dimension)
        return self.oracle.columns(np.append(self._replica.block, intercept))
