"""A site's half of the adaptive method."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.coding import differences, floats, support
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods.adaptive import subspace
from rsnag_common.methods.adaptive.replica import AdaptiveCommand, Replica
from rsnag_common.methods.adaptive.sampler import BlockSampler, Pacing, of_features
from rsnag_common.methods.adaptive.shard import BlockProducts
from rsnag_common.methods.base import Parts, WorkerHalf, first_iterate
from rsnag_common.problem.audit import Audited, Sparse
from rsnag_common.problem.oracle import Expansion, LinearOracle, Oracle
from rsnag_common.problem.task import Problem, Task


class AdaptiveWorker(WorkerHalf):
    oracle: LinearOracle

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        problem = task.problem
        sampled, (packed, *pace) = support.travelling(oracle, problem, coordinator_init)
        self._held = sampled | oracle.held()  # under masks, some may lie in held-out rows alone
        features = np.flatnonzero(self._held[:: problem.outputs])
        diagonal = support.unpack_diagonal(packed, sampled, problem)[features * problem.outputs]
        sampler = BlockSampler(problem, features, diagonal, Pacing.unpack(pace))
        self._shard = BlockProducts(self.oracle, problem)
        self._replica = Replica(problem, sampler, first_iterate(task) * sampled, self._shard)
        self._sent = np.zeros(self._replica.width)
        self._evaluation: Expansion | None = None
        self._aimed = False

    @staticmethod
    def worker_init(task: Task, oracle: Oracle) -> Parts:
        return support.worker_init(oracle, task.problem, with_diagonal=True)

    @property
    def point(self) -> Vector:
        return np.append(self._replica.spread(self._replica.x), self._replica.image)

    def loss(self) -> float:
        return self._evaluate().loss

    def advance(self, instruction: Instruction) -> None:
        replica, payload = self._replica, instruction.payload
        self._aimed = instruction.command == AdaptiveCommand.AIM
        if self._aimed:
            scaled = differences.unpack(payload, len(replica.block.places), self.plan.bits)
            extras = differences.numbers(payload, 1 + self.problem.intercepts)
            replica.aim(scaled, extras[1:], float(extras[0]))
            return
        self._evaluation = None
        if instruction.command == AdaptiveCommand.STEP:
            replica.step(differences.numbers(payload, len(replica.images)))
        elif instruction.command == AdaptiveCommand.RETREAT:
            replica.retreat(float(differences.numbers(payload, 1)[0]))
        elif instruction.command == AdaptiveCommand.FOLLOW_PATH:
            replica.follow_path()

    def answer(self, seed: int) -> Payload:
        replica = self._replica
        if self._aimed:
            return subspace.pack_model(*self._evaluate().expansion(replica.images))
        gradient, extras = self.summands(seed)
        if not np.isfinite(extras).all():
            raise floats.Overflow
        block, scales = replica.block, self._scales
        last = of_features(self._sent, block.positions, self.problem.outputs)
        last /= scales
        payload, arrived = differences.pack_change(gradient, last, self.plan.bits, self.plan.step)
        arrived *= scales
        self._sent[block.places] = arrived
        payload.numbers = tuple(extras.tolist())
        return payload

    def summands(self, seed: int) -> Sequence[Vector]:
        replica, evaluation = self._replica, self._evaluate()
        if self._aimed:
            return subspace.summands(*evaluation.expansion(replica.images))
        block = replica.draw(seed)
        self._scales = replica.scales(block, replica.curvature)
        gradient = self._shard.block_gradient(block, evaluation.residuals)
        gradient /= self._scales
        intercept = self._shard.intercept_gradient(evaluation.residuals)
        return gradient, np.append(evaluation.mean_curvature, intercept)

    def retarget(self, problem: Problem, parts: Parts) -> None:
        super().retarget(problem, parts)
        self._replica.retarget(problem, Pacing.unpack(parts))
        self._evaluation = None

    def state(self) -> State:
        spread = self._replica.spread
        state = self._replica.state(spread)
        return state if self.problem.is_masked else state | {"sent": spread(self._sent)}

    def audited_state(self) -> Audited:
        sparse = partial(Sparse, kept=np.flatnonzero(self._held), dimension=len(self._held))
        state = self._replica.state(sparse)
        return state if self.problem.is_masked else state | {"sent": sparse(self._sent[None])}

    def restore(self, state: State) -> None:
        self._replica.restore(state)
        self._evaluation = None
        if not self.problem.is_masked:
            self._sent = state["sent"][self._held]

    def _evaluate(self) -> Expansion:
        """Both rounds of a step are at the same x."""
        if self._evaluation is None:
            self._evaluation = self.oracle.evaluate(self._replica.image)
        return self._evaluation
