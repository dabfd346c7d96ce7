"""Two dense solvers for a smooth loss plus Σ l1ⱼ·|xⱼ|, as baselines and for optima."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rsnag_common.arrays import Vector

Evaluate = Callable[[Vector], tuple[float, Vector]]
"""Gives the smooth part of the loss, and its gradient."""

MEMORY = 30
MOST_GRADIENTS = 3000
FLOAT32_ERROR = 3e-7
"""The share of a loss that may be round-off, if it was summed in 32 bits."""


def lbfgsb(evaluate: Evaluate, l1: Vector, start: Vector | None = None) -> Vector:
    """SciPy's L-BFGS-B until it stalls, with x as the difference of two positive parts."""
    from scipy.optimize import Bounds, minimize

    prices = np.tile(l1, 2)

    def objective(parts: Vector) -> tuple[float, Vector]:
        loss, gradient = evaluate(np.subtract(*parts.reshape(2, -1)))
        return loss + float(prices @ parts), np.append(gradient, -gradient) + prices

    x = np.zeros(len(l1)) if start is None else start
    parts = np.maximum(np.append(x, -x), 0.0)
    options = {"maxcor": MEMORY, "maxfun": MOST_GRADIENTS, "ftol": 1e-13, "gtol": 0.0}
    found = minimize(objective, parts, jac=True, bounds=Bounds(0.0, np.inf), options=options)
    return np.asarray(np.subtract(*found.x.reshape(2, -1)))


def owlqn(evaluate: Evaluate, l1: Vector) -> None:
    """Andrew and Gao's method (ICML 2007), from zero, with the free coordinates' curvature.

    Coordinates that rest at zero are left out of the two-loop recursion, and only those that leave
    zero are held to the sign of steepest descent. It runs until `evaluate` raises.
    """
    x = np.zeros(len(l1))
    loss, gradient = evaluate(x)
    pairs: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)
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
            if new_loss <= loss * (1 + FLOAT32_ERROR) + 1e-4 * pseudo @ (trial - x):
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
