"""Quasi-Newton solvers as a user of an all-reduce would run them: one copy at every site.

A solver starts from zero, and `evaluate` gives it the smooth part of the loss and its gradient.
It is not asked to stop: `evaluate` raises Finished.
"""

import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from rsnag.bench.peers.problem import MAX_ROUNDS, Problem, Rows
from rsnag_common.arrays import Vector

Evaluate = Callable[[Vector], tuple[float, Vector]]
AllReduce = Callable[[Vector], Vector]
"""Sums a vector over the sites, in 32-bit floats."""

_OWLQN_MEMORY = 30
_FLOAT32_ERROR = 3e-7
"""The target is lowered by this share, so that a rounded loss cannot pass for one that meets it."""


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


class Fit:
    """One site's part. The solver's variables are centred and scaled; the problem stays as is."""

    def __init__(self, problem: Problem, rows: Rows, all_reduce: AllReduce, budget: int) -> None:
        self._problem, self._all_reduce, self._budget = problem, all_reduce, budget
        self._matrix, self._signs = rows[0], 2.0 * rows[1] - 1
        self._centre, self._scale = np.zeros(problem.features), np.ones(problem.features + 1)
        self.rounds, self.loss = 0, np.inf
        self.coef, self.intercept = np.zeros(problem.features), 0.0

    @property
    def reached(self) -> bool:
        return self.loss <= self._problem.target * (1 - _FLOAT32_ERROR)

    def run(self, conditioning: Conditioning) -> "Fit":
        if conditioning.centred:
            self._centre = self._mean(self._matrix.sum(axis=0))
        if conditioning.scaling:
            squares = self._mean((self._matrix * self._matrix).sum(axis=0))
            spread = np.maximum(squares - self._centre**2, 1e-6 * squares)
            penalty = self._problem.l1 + self._problem.l2
            self._scale = np.append(spread / 4 + penalty, 1 / 4) ** (-conditioning.scaling / 2)
        with contextlib.suppress(Finished):
            if self._problem.lasso:
                _by_owlqn(self._evaluate, self._problem.l1 * np.append(self._scale[:-1], 0))
            else:
                _by_torch(self._evaluate, len(self._scale))
        return self

    def _mean(self, sums: Vector) -> Vector:
        self.rounds += 1
        return self._all_reduce(sums / self._problem.rows)

    def _evaluate(self, x: Vector) -> tuple[float, Vector]:
        problem, point = self._problem, x * self._scale
        coef = point[:-1]
        intercept = float(point[-1] - self._centre @ coef)
        margins = self._signs * (self._matrix @ coef + intercept)
        residuals = -self._signs * expit(-margins)
        ends = residuals.sum(), np.logaddexp(0, -margins).sum()
        means = self._mean(np.append(residuals @ self._matrix, ends))
        smooth, gradient = float(means[-1] + problem.l2 * (coef @ coef) / 2), means[:-1]
        if (loss := smooth + problem.l1 * float(np.abs(coef).sum())) < self.loss:
            self.loss, self.coef, self.intercept = loss, coef, intercept
        if self.reached or self.rounds >= self._budget:
            raise Finished
        gradient[:-1] += problem.l2 * coef - gradient[-1] * self._centre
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


def _by_owlqn(evaluate: Evaluate, l1: Vector) -> None:
    """Andrew and Gao's method (ICML 2007), with the curvature of the free coordinates alone.

    Coordinates that rest at zero are left out of the two-loop recursion, and only those that leave
    zero are held to the sign of steepest descent.
    """
    x = np.zeros(len(l1))
    loss, gradient = evaluate(x)
    pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_OWLQN_MEMORY)
    while True:
        at_zero = np.sign(gradient) * np.maximum(np.abs(gradient) - l1, 0)
        pseudo = np.where(x == 0, at_zero, gradient + l1 * np.sign(x))
        free, direction = np.flatnonzero((x != 0) | (pseudo != 0)), np.zeros(len(x))
        direction[free] = -_two_loop(pseudo[free], [(s[free], y[free]) for s, y in pairs])
        orthant = np.where(x == 0, -np.sign(pseudo), np.sign(x))
        while True:
            trial = x + direction
            trial[(trial * orthant < 0) & (l1 > 0)] = 0
            smooth, new_gradient = evaluate(trial)
            new_loss = smooth + float(l1 @ np.abs(trial))
            if new_loss <= loss * (1 + _FLOAT32_ERROR) + 1e-4 * pseudo @ (trial - x):
                break
            direction /= 2
        pairs.append((trial - x, new_gradient - gradient))
        x, loss, gradient = trial, new_loss, new_gradient


def _two_loop(gradient: Vector, pairs: list[tuple[Vector, Vector]]) -> Vector:
    pairs = [(s, y) for s, y in pairs if s @ y > 1e-10 * (y @ y)]
    if not pairs:
        return gradient / (float(np.linalg.norm(gradient)) or 1.0)
    result, weights = gradient.copy(), []
    for s, y in reversed(pairs):
        weights.append(s @ result / (s @ y))
        result -= weights[-1] * y
    s, y = pairs[-1]
    result *= s @ y / (y @ y)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        result += (weight - y @ result / (s @ y)) * s
    return result
