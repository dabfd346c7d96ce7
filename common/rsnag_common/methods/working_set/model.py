"""The coordinator's quadratic model of the loss on the working set, and its penalised minimum.

The Hessian is limited-memory BFGS on top of the sites' diagonal. In coordinates scaled by that
diagonal it is γ·I + Zᵀ·diag(±1)·Z, with two rows of Z for each remembered step: the compact form of
Byrd, Nocedal and Schnabel (1994). On an orthant the penalty is quadratic too, so its minimum there
is one linear solve, whose cost is linear in the coordinates. Those that would change sign are fixed
at zero, and the solve is repeated.
"""

import numpy as np

from rsnag_common.arrays import Indices, Mask, Vector
from rsnag_common.methods.working_set.request import carried
from rsnag_common.penalties.elastic_net import ElasticNetPenalty

_MEMORY = 10, 100
"""The range of steps that are remembered."""
_MEMORY_ENTRIES = 200_000
_SPOILT = 0.2
"""The share of a step's curvature that may leave with the coordinates that are dropped."""
_RECENT = 3
_PASSES = 8
_SETTLED = 0.01
"""The search for the minimum ends with a pass that adds only this share to its gain."""
_HALVINGS = 30
_UPDATED_ABOVE = 500
"""With fewer coordinates, a product is cheap enough to be taken afresh, for its last digits."""


def remembered(pairs: Vector, step: Vector, change: Vector) -> Vector:
    """The pairs (count × 2 × coordinates) with one more, scaled so that step·change is one."""
    length = min(max(_MEMORY_ENTRIES // len(step), _MEMORY[0]), _MEMORY[1], 3 * len(step))
    pair = np.array([[step, change]]) / np.sqrt(step @ change)
    return np.concatenate([pairs[max(len(pairs) + 1 - length, 0) :], pair])


def carried_pairs(pairs: Vector, old: Indices, new: Indices) -> Vector:
    """The pairs on a new working set, less those that moved much outside it."""
    pairs = carried(pairs, old, new)
    products = (pairs[:, 0] * pairs[:, 1]).sum(axis=1)
    kept = np.abs(products - 1) < _SPOILT
    return np.asarray(pairs[kept] / np.sqrt(products[kept])[:, None, None])


class QuadraticModel:
    def __init__(self, pairs: Vector, diagonal: Vector, free: Mask, damping: float) -> None:
        """γ is fitted on the `free` coordinates, and `damping` multiplies the whole Hessian."""
        self._roots = np.sqrt(diagonal * damping)
        steps, changes = pairs[:, 0] * np.sqrt(diagonal), pairs[:, 1] / np.sqrt(diagonal)
        self._gamma = _usual_curvature(steps[-_RECENT:], changes[-_RECENT:] * free)
        self._rows = _low_rank(steps, changes, self._gamma)
        self._signs = np.repeat([1.0, -1.0], len(self._rows) // 2)
        self._last_gram: tuple[Mask, Vector] | None = None

    def times(self, move: Vector) -> Vector:
        scaled = move * self._roots
        low_rank = (self._signs * (self._rows @ scaled)) @ self._rows
        return np.asarray((self._gamma * scaled + low_rank) * self._roots)

    def minimum(self, penalty: ElasticNetPenalty, x: Vector, gradient: Vector) -> Vector:
        """Near enough, by Newton steps within orthants. Each pass lowers the model."""
        point, gained = x, 0.0
        for _ in range(_PASSES):
            model_gradient = gradient + self.times(point - x)
            better, gain, is_whole = self._descend(penalty, point, model_gradient)
            point, gained = better, gained + gain
            if gain <= _SETTLED * gained:
                break
            if is_whole:
                model_gradient = gradient + self.times(point - x)
                if not penalty.least_subgradient(point, model_gradient)[(point == 0)].any():
                    break
        return point

    def _descend(
        self, penalty: ElasticNetPenalty, x: Vector, gradient: Vector
    ) -> tuple[Vector, float, bool]:
        """A lower point, how much lower it is, and whether it is the least on its face."""

        def gain(point: Vector) -> float:
            move = point - x
            return -float(move @ (gradient + self.times(move) / 2)) - penalty.change(x, point)

        descent = -penalty.least_subgradient(x, gradient)
        signs = np.sign(np.where(x == 0, descent, x)) * penalty.is_covered
        free = (signs != 0) | ~penalty.is_covered
        ridge = penalty.curvatures(x)
        start, first = x, None
        while True:
            residual = gradient + self.times(start - x) + penalty.orthant_gradient(start, signs)
            point = start - self._solve(residual, free, ridge)
            crossed = point * signs < 0
            if first is None:
                if (refused := crossed & (x == 0)).any():
                    crossed = refused
                else:
                    first = point
            if not crossed.any():
                break
            free, start = free & ~crossed, np.where(crossed, 0.0, start)
        if (gained := gain(point)) > 0:
            return point, gained, True
        assert first is not None
        for halvings in range(_HALVINGS):
            point = x + (first - x) / 2**halvings
            point[point * signs < 0] = 0.0
            if (gained := gain(point)) > 0:
                return point, gained, False
        steps = 1 / (self._roots**2 * (self._gamma + np.square(self._rows).sum()))
        point = penalty.prox(x - steps * gradient, steps)
        return point, max(gain(point), 0.0), False

    def _solve(self, residual: Vector, free: Mask, ridge: Vector) -> Vector:
        """The Hessian plus `ridge`, on the free coordinates, inverted and applied."""
        roots = self._roots
        diagonal, scaled = self._gamma + ridge / roots**2, np.where(free, residual, 0.0) / roots
        if np.count_nonzero(free) <= len(self._rows):
            rows = self._rows[:, free]
            hessian = (rows.T * self._signs) @ rows + np.diag(diagonal[free])
            scaled[free] = _solved(hessian, scaled[free])
        else:  # by Woodbury's identity
            small = np.diag(self._signs) + self._gram(free, diagonal)
            inner = _solved(small, self._rows @ (scaled / diagonal))
            scaled = np.where(free, scaled - inner @ self._rows, 0.0) / diagonal
        return np.asarray(scaled / roots)

    def _gram(self, free: Mask, diagonal: Vector) -> Vector:
        """Z·diag(1/diagonal)·Zᵀ over the free coordinates, of which a search changes only a few."""
        counted, gram = np.zeros_like(free), np.zeros((len(self._rows), len(self._rows)))
        if self._last_gram is not None and len(free) > _UPDATED_ABOVE:
            counted, gram = self._last_gram
        for sign, changed in (1, free & ~counted), (-1, counted & ~free):
            places = np.flatnonzero(changed)
            half = self._rows.take(places, axis=1) / np.sqrt(diagonal[places])
            gram = gram + sign * (half @ half.T)
        self._last_gram = free, gram
        return gram


def _usual_curvature(steps: Vector, changes: Vector) -> float:
    """γ: midway between the two estimates of Barzilai and Borwein. Either alone costs rounds."""
    if not len(steps):
        return 1.0
    low = 1 / np.square(steps).sum(axis=1)
    high = np.maximum(np.square(changes).sum(axis=1), low)
    return float(np.exp(np.mean(np.log(low) + np.log(high)) / 2))


def _low_rank(steps: Vector, changes: Vector, gamma: float) -> Vector:
    """Z, from the compact form of BFGS. Old pairs go until the rest are independent enough."""
    from scipy.linalg import solve_triangular

    while len(steps):
        lower = np.tril(steps @ changes.T, -1)
        try:
            factor = np.linalg.cholesky(gamma * steps @ steps.T + lower @ lower.T)
        except np.linalg.LinAlgError:
            steps, changes = (rows[(len(rows) + 1) // 2 :] for rows in (steps, changes))
            continue
        inverse = solve_triangular(factor, np.eye(len(steps)), lower=True, check_finite=False)
        return np.concatenate([changes, inverse @ (gamma * steps + lower @ changes)])
    return steps


def _solved(matrix: Vector, vector: Vector) -> Vector:
    try:
        return np.asarray(np.linalg.solve(matrix, vector), np.float64)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.lstsq(matrix, vector)[0], np.float64)
