"""The duality gap, which proves how far an iterate is above the optimum.

With z = Ax, any θ whose gradient u = Aᵀθ vanishes in the unpenalised coordinates gives

    f(x) − f* ≤ [loss(z) + loss*(θ) − θ·z] + [penalty(x) + penalty*(−u) + u·x].

The loss's derivatives at z nearly qualify. They are *balanced* by one linearised Newton step in the
unpenalised coordinates, which cancels the gradient there, and then *scaled* until no entry of u
exceeds l1. Sites evaluate the first bracket. The coordinator takes the worst case of the second
over all that rounding can have hidden in u.
"""

import math

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.penalties.elastic_net import ElasticNetPenalty
from rsnag_common.problem.oracle import LinearOracle

NO_BOUND = 1e300
"""Stands for the infinite gap of a θ outside the domain of loss*."""

_ROUND_OFF = 4e-16
_BALANCE = 1e-9


def balance_size(unpenalised: int) -> int:
    return unpenalised * (unpenalised + 3) // 2


def balance_terms(oracle: LinearOracle, point: Vector, unpenalised: Indices) -> Vector:
    """A site's gradient in the unpenalised coordinates, then a triangle of its Hessian there."""
    view, size = oracle.columns(unpenalised), oracle.dimension
    images = np.array([view.lift(unit)[size:].copy() for unit in np.eye(len(unpenalised))])
    gradient, hessian = oracle.evaluate(point[size:]).expansion(images)
    return np.concatenate([gradient, hessian[np.triu_indices(len(gradient))]])


def balancing_step(terms: Vector, unpenalised: int) -> Vector:
    """The Newton step from the pooled `balance_terms`. Collinear columns make it one of many."""
    gradient, hessian = terms[:unpenalised], np.zeros((unpenalised, unpenalised))
    hessian[np.triu_indices(unpenalised)] = terms[unpenalised:]
    hessian += np.triu(hessian, 1).T
    roots = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    scaled = np.linalg.lstsq(hessian / roots / roots[:, None], -gradient / roots, rcond=1e-14)[0]
    return np.asarray(scaled / roots)


def dual_point(oracle: LinearOracle, point: Vector, unpenalised: Indices, step: Vector) -> Vector:
    """θ for each row, without its weight: the derivatives after the step, to first order."""
    loss, margins, targets = oracle.function, oracle.margins(point), oracle.targets
    derivatives = loss.derivatives(margins, targets)
    if not len(unpenalised):
        return derivatives
    change = oracle.columns(unpenalised).lift(step)[oracle.dimension :].reshape(margins.shape)
    if margins.ndim == 1:
        return derivatives + loss.curvatures(margins, targets) * change
    whitened = loss.whiten(margins, targets, change)
    for output, unit in enumerate(np.eye(margins.shape[1])):
        root = loss.whiten(margins, targets, np.broadcast_to(unit, margins.shape))
        derivatives[:, output] += (root * whitened).sum(axis=1)
    return derivatives


def loss_gap(oracle: LinearOracle, point: Vector, theta: Vector) -> float:
    """A site's part of the first bracket."""
    loss, counts = oracle.function, oracle.weights > 0
    margins, targets, theta = oracle.margins(point)[counts], oracle.targets[counts], theta[counts]
    products = (theta * margins).reshape(len(margins), -1).sum(axis=1) if len(margins) else 0.0
    gaps = loss.values(margins, targets) + loss.conjugates(theta, targets) - products
    gap = float(oracle.weights[counts] @ gaps)
    return max(gap, 0.0) if abs(gap) < NO_BOUND else NO_BOUND


def is_balanced(gradient: Vector, error: float, diagonal: Vector, loss: float) -> bool:
    """Whether the unpenalised gradient did vanish, which nearly collinear columns can prevent."""
    return bool(np.all(np.abs(gradient) <= error + _BALANCE * np.sqrt(diagonal * loss)))


def bound(
    penalty: ElasticNetPenalty,
    x: Vector,
    gradient: Vector,
    error: Vector,
    least_scale: float,
    loss_gaps: tuple[float, float],
    loss: float,
) -> float:
    """On f(x) − f*, given the first bracket at θ and at `least_scale` times θ.

    That bracket is convex in the scale, so between the two it lies below their chord.
    """
    best = math.inf
    for scale in _scales(penalty, gradient, error):
        if scale >= least_scale:
            along = (1 - scale) / (1 - least_scale)
            chord = (1 - along) * loss_gaps[0] + along * loss_gaps[1]
            best = min(best, chord + penalty.duality_gap(x, gradient, error, scale))
    return best + _ROUND_OFF * loss


def estimate(penalty: ElasticNetPenalty, x: Vector, gradient: Vector, loss: float) -> float:
    """About what `bound` would be if these were all the coordinates, and balanced."""
    return min(
        penalty.duality_gap(x, gradient, 0.0, scale) + (1 - scale) ** 2 * loss
        for scale in _scales(penalty, gradient, 0.0)
    )


def precision(
    penalty: ElasticNetPenalty, x: Vector, gradient: Vector, spare: float, loss: float
) -> tuple[float, float]:
    """The error in this gradient that adds little to the bound beside `spare`, and the least
    scale that the bound should then need."""
    room = math.sqrt(spare / (8 * loss)) if loss else 0.0
    largest = float(np.abs(penalty.covered(gradient)).max(initial=0.0)) or penalty.l1
    error = min(largest / 256, penalty.l1 * min(room, 1 / 64) / 4)
    if size := float(np.abs(penalty.covered(x)).sum()):
        error = min(error, spare / (8 * size))
    shortfall = 1 - penalty.feasible_scale(gradient, error)
    return error, 1 - min(max(8 * shortfall, room, 1e-9), 1.0)


def _scales(penalty: ElasticNetPenalty, gradient: Vector, error: Vector | float) -> list[float]:
    feasible = penalty.feasible_scale(gradient, error)
    return [feasible, 1.0] if penalty.l2 else [feasible]
