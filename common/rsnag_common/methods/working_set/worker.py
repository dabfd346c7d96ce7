"""A site's half: it follows the moves, and reports what the request asks for.

A site never sees the penalty, and makes no decisions. Most rounds touch only the working set's
columns, so they cost a small part of a gradient. Only a scan passes over all the data.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rsnag_common.arrays import State, Vector
from rsnag_common.coding import differences
from rsnag_common.coding.floats import Overflow
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import base
from rsnag_common.methods.working_set import certificate, memory, screening, sums
from rsnag_common.methods.working_set.bits import Integers, Writer
from rsnag_common.methods.working_set.request import Command, Iterate, RoundRequest
from rsnag_common.problem.oracle import LinearOracle, Oracle
from rsnag_common.problem.task import Task

_LEAST_CURVATURE = 1e-6
"""As a share of its bound. Rows that are fitted perfectly now may not be after the next move."""
_LARGEST_GRADIENT = 1e140


class WorkingSetWorker(base.WorkerHalf):
    oracle: LinearOracle
    _iterate: Iterate

    def __init__(self, task: Task, oracle: Oracle, coordinator_init: base.Parts) -> None:
        super().__init__(task, oracle, coordinator_init)
        self._share = float(differences.numbers(coordinator_init[0], 1)[0])
        self._memory = memory.Memory(task.problem.dimension)
        self._request = RoundRequest(Command(0))
        self._stand_at(screening.opening(task))

    @property
    def point(self) -> Vector:
        return self._point

    def advance(self, instruction: Instruction) -> None:
        before = self._before = self._iterate
        self._request = before.unpack(instruction, self._memory.held(before.working))
        self._iterate = before.after(self._request)
        if Command.FORGET in self._request.command:
            self._memory = memory.Memory(self.problem.dimension)
        if not np.array_equal(self._iterate.working, before.working):
            self._columns = self.oracle.columns(self._iterate.working)
        if self._request.command & (Command.MOVE | Command.BACK | Command.SETS):
            self._point = self._columns.lift(self._iterate.x)

    def answer(self, seed: int) -> Payload:
        request, command, working = self._request, self._request.command, self._iterate.working
        out, report, count = Writer(), self._memory.blank_report(working), 0
        gradient, numbers = self._gradient_and_numbers()
        if Command.CURVATURES in command:
            memory.write_curvatures(out, report, self._kinds[working], self._curvatures())
            count += len(working)
        for group in memory.groups(request, self._before, self._iterate, report):
            values = self._share * gradient[group.indices]
            if not np.abs(values).max() < _LARGEST_GRADIENT:
                raise Overflow
            self._memory.write_gradient(out, report, group, values, command)
            count += len(values)
        self._memory.keep(report, working)
        return Payload(out.finish(), count, tuple(numbers))

    def summands(self, seed: int) -> Sequence[Vector]:
        gradient, numbers = self._gradient_and_numbers()
        vectors = [self._curvatures()] if Command.CURVATURES in self._request.command else []
        for group in sums.groups(self._request, self._before, self._iterate):
            values = sums.summand(gradient, group)
            vectors.append(np.where(np.abs(values) < _LARGEST_GRADIENT, values, np.nan))
        return [*vectors, np.array(numbers)]

    def state(self) -> State:
        held = self._memory.held(self._iterate.working)
        return self._iterate.seen_by(held).state() | self._memory.state()

    def restore(self, state: State) -> None:
        self._memory = memory.Memory.of(self.problem.dimension, state)
        self._stand_at(Iterate.of(self.problem.dimension, state))

    def _stand_at(self, iterate: Iterate) -> None:
        self._iterate = self._before = iterate
        self._columns = self.oracle.columns(iterate.working)
        self._point = self._columns.lift(iterate.x)

    def _gradient_and_numbers(self) -> tuple[Vector, list[float]]:
        gradient, numbers = self._gradient()
        if Command.BALANCE in self._request.command:
            unpenalised = self.problem.penalty.unpenalised
            numbers = certificate.balance_terms(self.oracle, self._point, unpenalised).tolist()
        return gradient, numbers

    def _gradient(self) -> tuple[Vector, list[float]]:
        """It is right wherever the request asks for it. With it come a dual point's loss gaps."""
        oracle, point, command = self.oracle, self._point, self._request.command
        if Command.DUAL in command:
            unpenalised = self.problem.penalty.unpenalised
            dual = differences.numbers(
                Payload(numbers=tuple(self._request.dual)), len(unpenalised) + 1
            )
            theta = certificate.dual_point(oracle, point, unpenalised, dual[1:])
            gaps = [certificate.loss_gap(oracle, point, scale * theta) for scale in (1.0, dual[0])]
            return oracle.transposed(theta), gaps if Command.SCAN in command else []
        if command & (Command.SCAN | Command.WATCH):
            return oracle.gradient(point), []
        gradient = np.empty(oracle.dimension)
        gradient[self._iterate.working] = self._columns.project(point)
        return gradient, []

    def _curvatures(self) -> Vector:
        working = self._iterate.working
        current = self.oracle.curvatures(self._point, working)
        bound = self.oracle.diagonal()[working]
        return self._share * np.maximum(current, _LEAST_CURVATURE * bound)

    @cached_property
    def _kinds(self) -> Integers:
        has_weight = self._share * self.oracle.diagonal() > 0
        weighted = np.where(has_weight, memory.PRESENT, memory.WEIGHTLESS)
        return np.where(self.oracle.held(), weighted, memory.ABSENT)
