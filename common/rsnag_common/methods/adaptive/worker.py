"""A site's half of the adaptive method."""

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.coding import differences, floats, support
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods.adaptive import subspace
from rsnag_common.methods.adaptive.replica import Command, Replica
from rsnag_common.methods.adaptive.sampler import (
    BlockSampler,
)
from rsnag_common.methods.base import Parts, WorkerHalf, first_iterate
from rsnag_common.problem.oracle import LinearOracle, Oracle, View
from rsnag_common.problem.task import Problem, Task


class AdaptiveWorker(WorkerHalf):
    oracle: LinearOracle

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        problem = task.problem
        held = support.of_site(oracle)
        diagonal = support.unpack_diagonal(coordinator_init[0], held, problem)
        sampler = BlockSampler(problem, diagonal, *differences.numbers(coordinator_init[1], 2))
        self._replica = Replica(problem, sampler, oracle.lift(first_iterate(task) * held))
        self._sent = np.zeros(problem.dimension)
        self._view: View | None = None
        self._aimed = False

    @staticmethod
    def worker_init(task: Task, oracle: Oracle) -> Parts:
        return support.worker_init(oracle, task.problem, with_diagonal=True)

    @property
    def point(self) -> Vector:
        return self._replica.x

    def advance(self, instruction: Instruction) -> None:
        replica, payload = self._replica, instruction.payload
        self._aimed = instruction.command == Command.AIM
        if self._aimed:
            scaled = differences.unpack(payload, len(replica.block), self.plan.bits)
            extras = differences.numbers(payload, 1 + self.problem.intercepts)
            view = self._view or self._block_view()
            replica.aim(scaled, extras[1:], float(extras[0]), view.lift)
        elif instruction.command == Command.STEP:
            replica.step(differences.numbers(payload, len(replica.directions)))
        elif instruction.command == Command.RETREAT:
            replica.retreat(float(differences.numbers(payload, 1)[0]))
        elif instruction.command == Command.FOLLOW_PATH:
            replica.follow_path(self.oracle.lift)
        replica.refresh(self.oracle.lift)

    def answer(self, seed: int) -> Payload:
        replica = self._replica
        if self._aimed:
            return subspace.pack_model(*self.oracle.expansion(replica.x, replica.directions))
        replica.draw(seed)
        self._view = self._block_view()
        gradient, block = self._view.project(replica.x), replica.block
        extras = np.append(self.oracle.mean_curvature(replica.x), gradient[len(block) :])
        if not np.isfinite(extras).all():
            raise floats.Overflow
        scales = replica.scales(block, replica.curvature)
        payload, arrived = differences.pack_change(
            gradient[: len(block)] / scales, self._sent[block] / scales, self.plan.bits
        )
        self._sent[block] = arrived * scales
        payload.numbers = tuple(extras.tolist())
        return payload

    def retarget(self, problem: Problem, parts: Parts) -> None:
        if len(parts) != 1:
            raise ProtocolError("a new penalty without the pace of its blocks")
        super().retarget(problem, parts)
        self._replica.retarget(problem, *differences.numbers(parts[0], 2))
        self._view = None

    def state(self) -> State:
        return self._replica.state() | {"sent": self._sent.copy()}

    def restore(self, state: State) -> None:
        self._replica.restore(state, self.oracle.lift)
        self._sent, self._view = state["sent"].copy(), None

    def _block_view(self) -> View:
        intercept = np.arange(
            self.problem.dimension - self.problem.intercepts, self.problem.dimension
        )
        return self.oracle.columns(np.append(self._replica.block, intercept))
