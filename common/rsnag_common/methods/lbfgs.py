"""Distributed L-BFGS: a trial point down and a whole gradient up. The baseline to beat.

It has the memory, first step and scaling of SciPy's L-BFGS-B. SciPy's driver keeps its state to
itself and trusts that f was evaluated exactly where it asked, which rules out checkpoints and
rounded points, so only its inverse-Hessian product is used.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rsnag_common import codecs
from rsnag_common.arrays import State, Vector
from rsnag_common.errors import InputError
from rsnag_common.messages import Payload
from rsnag_common.methods.base import (
    Follower,
    Forecast,
    Leader,
    Method,
    Parts,
    Verdict,
    Wishes,
    first_iterate,
    weighted_sum,
)
from rsnag_common.oracle import Oracle
from rsnag_common.problem import Plan, Problem, Site, Task

_MEMORY = 10
_SUFFICIENT_DECREASE = 1e-3
_MAX_REJECTIONS = 30


class LbfgsLeader(Leader):
    needs_loss = True

    def __init__(self, task: Task, sites: Sequence[Site], introductions: Sequence[Parts]) -> None:
        super().__init__(task, sites, introductions)
        d = self.problem.dimension
        self._x = self._anchor = self._wanted = first_iterate(task)
        self._site_gradients = np.zeros((len(sites), d))
        self._gradient = np.zeros(d)
        self._steps = self._changes = np.zeros((0, d))
        self._loss = math.inf
        self._rejections = 0

    @property
    def x(self) -> Vector:
        return self._x

    def orders(self, seed: int) -> Sequence[Payload]:
        move = self._wanted - self._x
        self._order = codecs.pack(move, self.plan.bits) if move.any() else Payload()
        return [self._order] * len(self.shares)

    def read(self, site: int, answer: Payload) -> Vector:
        return codecs.unpack(answer, self.problem.dimension, self.plan.bits)

    def follow(self, seed: int) -> None:
        if self._order.count:
            self._x = self._x + self.read(0, self._order)

    def digest(self, readings: Sequence[Vector], loss: float | None) -> Verdict:
        assert loss is not None
        self._site_gradients = self._site_gradients + readings
        gradient = weighted_sum(self.shares, list(self._site_gradients))
        gradient += self.problem.penalty_gradient(self._x)
        step = self._x - self._anchor
        before, after = float(self._gradient @ step), float(gradient @ step)
        change = loss - self._loss
        if abs(change) <= 1e-13 * abs(loss):
            change = (before + after) / 2  # lost in round-off, which the slopes are not
        if change < _SUFFICIENT_DECREASE * before:
            self._accept(step, gradient, loss)
        else:
            self._reject(-before / (2 * (change - before)) if change > before else 0.5)
        return Verdict(float(gradient @ gradient), stalled=self._rejections > _MAX_REJECTIONS)

    def overflow(self) -> Verdict:
        self._reject(0.0)
        return Verdict(stalled=self._rejections > _MAX_REJECTIONS)

    def settle(self) -> None:
        self._wanted = self._anchor

    def site_state(self, site: int) -> State:
        return {"x": self._x, "gradient": self._site_gradients[site]}

    def state(self) -> State:
        return {
            "points": np.array([self._x, self._anchor, self._wanted, self._gradient]),
            "site_gradients": self._site_gradients,
            "steps": self._steps,
            "changes": self._changes,
            "search": np.array([self._loss, self._rejections]),
        }

    def restore(self, state: State) -> None:
        self._x, self._anchor, self._wanted, self._gradient = state["points"]
        self._site_gradients = state["site_gradients"]
        self._steps, self._changes = state["steps"], state["changes"]
        self._loss, self._rejections = float(state["search"][0]), int(state["search"][1])

    def _accept(self, step: Vector, gradient: Vector, loss: float) -> None:
        from scipy.optimize import LbfgsInvHessProduct

        change = gradient - self._gradient
        if step @ change > 1e-12 * np.linalg.norm(step) * np.linalg.norm(change):
            self._steps = np.vstack([self._steps[1 - _MEMORY :], step])
            self._changes = np.vstack([self._changes[1 - _MEMORY :], change])
        if len(self._steps):
            scale = (self._steps[-1] @ self._changes[-1]) / (self._changes[-1] @ self._changes[-1])
            move = scale * LbfgsInvHessProduct(self._steps, scale * self._changes).matvec(gradient)
        else:
            length = max(1.0, 4 * float(np.linalg.norm(step)))
            move = length * gradient / (np.linalg.norm(gradient) or 1.0)
        self._anchor, self._gradient, self._loss, self._rejections = self._x, gradient, loss, 0
        self._wanted = self._x - move

    def _reject(self, fraction: float) -> None:
        self._wanted = self._anchor + min(max(fraction, 0.1), 0.5) * (self._x - self._anchor)
        self._rejections += 1


class LbfgsFollower(Follower):
    def __init__(self, task: Task, oracle: Oracle, briefing: Parts) -> None:
        super().__init__(task, oracle, briefing)
        self.restore({"x": first_iterate(task), "gradient": np.zeros(task.problem.dimension)})

    @property
    def point(self) -> Vector:
        return self._point

    def follow(self, order: Payload) -> None:
        if order.count:
            d = self.problem.dimension
            move = codecs.unpack(order, d, self.plan.bits)
            self._point = self.oracle.lift(self._point[:d] + move)

    def answer(self, seed: int) -> Payload:
        payload = codecs.pack(self.oracle.gradient(self._point) - self._sent, self.plan.bits)
        self._sent = self._sent + codecs.unpack(payload, payload.count, self.plan.bits)
        return payload

    def state(self) -> State:
        return {"x": self._point[: self.problem.dimension], "gradient": self._sent}

    def restore(self, state: State) -> None:
        self._point: Vector = self.oracle.lift(state["x"])
        self._sent: Vector = state["gradient"]


def _forecast(problem: Problem, sites: Sequence[Site], wishes: Wishes) -> Iterator[Forecast]:
    if wishes.sketch or wishes.rank:
        raise InputError(
            "--method lbfgs sends whole gradients and takes no --sketch or --rank. "
            "Leave them out, or use --method adaptive or rs-nag."
        )
    bits, d = wishes.bits or 64, problem.dimension
    condition = problem.smoothness / problem.mu if problem.mu else 1e6
    rounds = condition**0.25 * math.log(2 / wishes.tolerance) / 2
    yield Forecast(Plan("lbfgs", "", d, bits), rounds, 2 * d * bits / 8)


LBFGS = Method(LbfgsLeader, LbfgsFollower, _forecast)
