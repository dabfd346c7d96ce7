"""Quasi-Newton solvers as a user of an all-reduce would run them: one copy at every site.

A solver starts from zero, and `evaluate` gives it the smooth part of the loss and its gradient.
It is not asked to stop: `evaluate` raises Finished.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from rsnag.bench.harness import SolvedProblem
from rsnag.bench.harness.quasi_newton import FLOAT32_ERROR, Evaluate, owlqn
from rsnag.bench.peers.shards import MAX_ROUNDS
from rsnag_common.arrays import Vector

AllReduce = Callable[[Vector], Vector]
"""Sums a vector over the sites, in 32-bit floats."""


class Finished(Exception):
    pass


@dataclass(frozen=True)
class Conditioning:
    """A change of variables. Centring and scaling cost an all-reduce each."""

    centred: bool
    scaling: float
    """The power of the Hessian's diagonal at zero that preconditions the solver."""

    def __str__(self) -> str:
        scaled = f", diagonal to the power {self.scaling:g}" if self.scaling else ""
        return ", centred" * self.centred + scaled


CONDITIONINGS = [Conditioning(centred, power) for power in (0.5, 1, 0) for centred in (True, False)]


class SiteFit:
    """One site's part. The solver's variables are centred and scaled; the problem stays as is."""

    def __init__(
        self, problem: SolvedProblem, rows: tuple[Any, Vector], all_reduce: AllReduce, budget: int
    ) -> None:
        self._problem, self._all_reduce, self._budget = problem, all_reduce, budget
        self._count, features = problem.matrix.shape
        penalty = float(problem.penalties[0])
        self._l1, self._l2 = (penalty, 0.0) if problem.lasso else (0.0, penalty)
        self._matrix, self._signs = rows[0], 2.0 * rows[1] - 1
        self._centre, self._scale = np.zeros(features), np.ones(features + 1)
        self.rounds, self.loss = 0, np.inf
        self.coef, self.intercept = np.zeros(features), 0.0

    @property
    def reached(self) -> bool:
        """By a margin, so that a rounded loss cannot pass for one that meets the target."""
        return self.loss <= self._problem.target * (1 - FLOAT32_ERROR)

    def run(self, conditioning: Conditioning) -> "SiteFit":
        if conditioning.centred:
            self._centre = self._mean(self._matrix.sum(axis=0))
        if conditioning.scaling:
            squares = self._mean((self._matrix * self._matrix).sum(axis=0))
            spread = np.maximum(squares - self._centre**2, 1e-6 * squares)
            penalty = self._l1 + self._l2
            self._scale = np.append(spread / 4 + penalty, 1 / 4) ** (-conditioning.scaling / 2)
        with contextlib.suppress(Finished):
            if self._problem.lasso:
                owlqn(self._evaluate, self._l1 * np.append(self._scale[:-1], 0))
            else:
                _by_torch(self._evaluate, len(self._scale))
        return self

    def _mean(self, sums: Vector) -> Vector:
        self.rounds += 1
        return self._all_reduce(sums / self._count)

    def _evaluate(self, x: Vector) -> tuple[float, Vector]:
        point = x * self._scale
        coef = point[:-1]
        intercept = float(point[-1] - self._centre @ coef)
        margins = self._signs * (self._matrix @ coef + intercept)
        residuals = -self._signs * expit(-margins)
        ends = residuals.sum(), np.logaddexp(0, -margins).sum()
        means = self._mean(np.append(residuals @ self._matrix, ends))
        smooth, gradient = float(means[-1] + self._l2 * (coef @ coef) / 2), means[:-1]
        if (loss := smooth + self._l1 * float(np.abs(coef).sum())) < self.loss:
            self.loss, self.coef, self.intercept = loss, coef, intercept
        if self.reached or self.rounds >= self._budget:
            raise Finished
        gradient[:-1] += self._l2 * coef - gradient[-1] * self._centre
        return smooth, gradient * self._scale


def _by_torch(evaluate: Evaluate, size: int) -> None:
    x = torch.zeros(size, dtype=torch.float64)

    def closure() -> float:
        loss, gradient = evaluate(x.numpy())
        x.grad = torch.from_numpy(gradient)
        return loss

    limits = {"max_iter": MAX_ROUNDS, "tolerance_grad": 0, "tolerance_change": 0}
    solver = torch.optim.LBFGS([x], line_search_fn="strong_wolfe", **limits)
    solver.step(closure)  # type: ignore[no-untyped-call]
