"""Dense quasi-Newton solvers for the lasso on the pooled rows, and the gradients that they take."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rsnag.bench.datasets import Dataset
from rsnag_common.arrays import Vector
from rsnag_common.losses import LOSSES
from rsnag_common.penalties.elastic_net import ElasticNet
from rsnag_server.run import Outcome
from rsnag_worker.objectives import design
from rsnag_worker.objectives.linear import LinearObjective

MEMORY = 30
_MOST_GRADIENTS = 3000


@dataclass(frozen=True)
class Pooled:
    """The problem on all rows, in the data's own units."""

    oracle: LinearObjective
    penalty: ElasticNet

    @classmethod
    def of(cls, data: Dataset, outcome: Outcome) -> tuple["Pooled", Vector]:
        """With it comes the fit's model."""
        problem, rows, loss = outcome.setup.problem, len(data.targets), LOSSES[data.loss]
        coef, intercept = outcome.setup.units.coefficients(outcome.x, problem.outputs)
        x = np.append(coef.T.ravel(), intercept)
        matrix = design.with_constant(design.by_column(data.matrix), 1.0)
        oracle = LinearObjective(matrix, data.targets, np.full(rows, 1 / rows), loss, len(coef))
        intercepts = np.arange(coef.size, len(x))
        return cls(oracle, ElasticNet(len(x), intercepts, 0.0, problem.l1)), x

    def roots(self) -> Vector:
        """Of the Hessian's diagonal at zero, and one for an empty column."""
        size = self.oracle.dimension
        diagonal = self.oracle.curvatures(self.oracle.lift(np.zeros(size)), np.arange(size))
        return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


class _Over(Exception):
    pass


@dataclass
class _Count:
    """Counts a solver's gradients, and stops it at the target or at the end of its budget."""

    pooled: Pooled
    target: float
    budget: int
    gradients: int = 0
    least: float = math.inf

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        """The loss and its gradient, without the penalty."""
        oracle = self.pooled.oracle
        point = oracle.lift(x)
        loss = oracle.loss(point)
        self.gradients += 1
        self.least = min(self.least, loss + self.pooled.penalty.value(x))
        if self.least <= self.target or self.gradients >= self.budget:
            raise _Over
        return loss, oracle.gradient(point)


def least_loss(pooled: Pooled, start: Vector) -> float:
    """The optimum, by L-BFGS-B from `start` until it stalls."""
    return _bounded(_Count(pooled, -math.inf, _MOST_GRADIENTS), pooled.roots(), start)


def best_baseline(pooled: Pooled, target: float) -> tuple[str, int]:
    """Each later one may use only as many gradients as the best so far."""
    solvers: dict[str, Callable[[_Count, Vector, Vector], float]] = {
        "OWL-QN": _orthant_wise,
        "L-BFGS-B": _bounded,
    }
    roots = pooled.roots()
    best = "none reached it", _MOST_GRADIENTS
    for name, solver in solvers.items():
        for label, scales in (name, np.ones_like(roots)), (f"{name}, scaled", roots):
            count = _Count(pooled, target, best[1])
            if solver(count, scales, np.zeros_like(roots)) <= target:
                best = label, count.gradients
    return best


def _bounded(count: _Count, scales: Vector, start: Vector) -> float:
    """The least loss that SciPy finds, with x·scales as the difference of two positive parts."""
    from scipy.optimize import Bounds, minimize

    penalty = count.pooled.penalty
    prices = np.tile(penalty.orthant_gradient(start, np.ones_like(start)) / scales, 2)

    def objective(parts: Vector) -> tuple[float, Vector]:
        loss, gradient = count(np.subtract(*parts.reshape(2, -1)) / scales)
        scaled = gradient / scales
        return loss + float(prices @ parts), np.append(scaled, -scaled) + prices

    parts = np.maximum(np.append(start * scales, -start * scales), 0.0)
    options = {"maxcor": MEMORY, "ftol": 1e-13, "gtol": 0.0}
    with suppress(_Over):
        minimize(objective, parts, jac=True, bounds=Bounds(0.0, np.inf), options=options)
    return count.least


def _orthant_wise(count: _Count, scales: Vector, start: Vector) -> float:
    """The least loss that Andrew and Gao's OWL-QN finds. Its pairs are cut down to the free
    coordinates, and only those at zero are held to the sign of steepest descent."""
    penalty, x = count.pooled.penalty, start
    pairs: list[tuple[Vector, Vector]] = []
    with suppress(_Over):
        loss, gradient = count(x)
        while (subgradient := penalty.least_subgradient(x, gradient)).any():
            free = np.flatnonzero((x != 0) | (subgradient != 0))
            cut = [(step[free], change[free]) for step, change in pairs]
            move = np.zeros_like(x)
            move[free] = -_two_loops(cut, subgradient[free] / scales[free]) / scales[free]
            signs = np.sign(np.where(x == 0, -subgradient, x)) * penalty.is_covered
            while True:
                trial = np.where((x + move) * signs < 0, 0.0, x + move)
                new_loss, new_gradient = count(trial)
                rise = new_loss - loss + penalty.change(x, trial)
                if rise <= 1e-4 * min(float(subgradient @ (trial - x)), 0.0):
                    break
                move /= 2
            pair = (trial - x) * scales, (new_gradient - gradient) / scales
            pairs = [*pairs[1 - MEMORY :], pair]
            x, loss, gradient = trial, new_loss, new_gradient
    return count.least


def _two_loops(pairs: list[tuple[Vector, Vector]], subgradient: Vector) -> Vector:
    from scipy.optimize import LbfgsInvHessProduct

    pairs = [(step, change) for step, change in pairs if step @ change > 0]
    if not pairs:
        return np.asarray(subgradient / np.linalg.norm(subgradient))
    steps, changes = np.array(pairs).transpose(1, 0, 2)
    scale = (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    return np.asarray(scale * LbfgsInvHessProduct(steps, scale * changes).matvec(subgradient))
