"""Proximal quasi-Newton steps on the working set, and how finely each of them is rounded.

A move goes to the minimum of a quadratic model plus the penalty (Lee, Sun and Saunders 2014). A
line search would cost a round for each trial, so a move that fails is taken back and the model is
damped, as Levenberg and Marquardt do. The move, and the gradient that answers it, are rounded so
coarsely that this wastes a few percent of the move's gain. A round thus costs about the same number
of bits however near the optimum is.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import Indices, State, Vector, from_state, to_state
from rsnag_common.methods.working_set import certificate, model, steps
from rsnag_common.methods.working_set.request import Command, RoundRequest, carried, levels_towards
from rsnag_common.penalties.elastic_net import ElasticNetPenalty

_SUFFICIENT_DECREASE = 1e-4
_ROUND_OFF = 1e-12
"""A change of the loss below this share of it is judged by the derivatives."""
_WILD = 1e3
"""A move that multiplies the loss by more says nothing of the curvature where it began."""
_PATIENCE = 20, 150
"""The range of rounds that may pass with no gain in the loss or the gradient."""
_LOST_AFTER = 8
"""Rejections in a row that are blamed on the remembered steps."""
_MOVE_WASTE = 0.03
_GRADIENT_WASTE = 0.03
"""The shares of a move's gain that rounding the move, and the next gradient, may cost."""
_THRIFTY_ABOVE = 300
"""With fewer free coordinates a round is largely envelopes, so more digits are nearly free."""
_THRIFT_POWER = 1.5
_NOISY = 0.7
"""A gradient is sent again if its rounding is above this share of what the move rests on."""


@dataclass
class _Record:
    loss: float = math.inf
    noise: float = 0.0
    """The step that the gradient was rounded to, in scaled coordinates."""
    remeasured: bool = False
    damping: float = 1.0
    rejections: int = 0
    least_loss: float = math.inf
    least_violation: float = math.inf
    least_gap: float = math.inf
    idle: int = 0


@dataclass(frozen=True)
class AcceptedPoint:
    """The last point accepted, on the working set."""

    penalty: ElasticNetPenalty
    x: Vector
    gradient: Vector
    diagonal: Vector
    """Of the loss's Hessian."""
    loss: float

    def violation(self) -> float:
        """About twice what moving each coordinate by itself would gain, summed."""
        least = self.penalty.least_subgradient(self.x, self.gradient)
        return float(np.sum(least**2 / (self.diagonal + self.penalty.curvatures(self.x))))

    def gap(self) -> float:
        """About what the duality gap would be if there were no other coordinates."""
        free = self.penalty.unpenalised
        balancing = float(np.sum(self.gradient[free] ** 2 / self.diagonal[free]))
        return certificate.estimate(self.penalty, self.x, self.gradient, self.loss) + balancing


class ProximalDescent:
    """Remembers the last accepted gradient, the curvature pairs, and how far to trust them."""

    def __init__(self, size: int) -> None:
        self.gradient = np.zeros(size)
        """At the last point accepted, like `loss` and `noise`."""
        self._pairs = np.zeros((0, 2, size))
        self._record = _Record()

    @property
    def loss(self) -> float:
        return self._record.loss

    @property
    def noise(self) -> float:
        return self._record.noise

    def carry(self, old: Indices, new: Indices) -> None:
        """Go on with another working set."""
        self.gradient = carried(self.gradient, old, new)
        self._pairs = model.carried_pairs(self._pairs, old, new)

    def accept(self, gradient: Vector, loss: float, noise: float) -> None:
        self.gradient, self._record.loss, self._record.noise = gradient, loss, noise

    def judge(
        self, penalty: ElasticNetPenalty, old: Vector, new: Vector, gradient: Vector, loss: float
    ) -> bool:
        """Learn from a move, and say whether it is to be accepted."""
        record, move, change = self._record, new - old, gradient - self.gradient
        first_order = float(self.gradient @ move) + penalty.change(old, new)
        second_order, rise = float(move @ change) / 2, loss - record.loss
        if abs(rise) <= _ROUND_OFF * abs(loss):
            rise = first_order + second_order
        is_lower = rise < _SUFFICIENT_DECREASE * min(first_order, 0.0)
        is_wild = rise > _WILD * record.loss
        is_quadratic = not is_wild and abs(rise - first_order - second_order) < 0.3 * second_order
        if is_learnt := second_order > 0 and (is_lower or is_quadratic):
            self._pairs = model.remembered(self._pairs, move, change)
        if is_lower:
            relaxed = min(record.damping / 4, math.sqrt(record.damping))
            record.damping = max(relaxed, 1.0 if is_learnt else 1e-12)
            record.remeasured, record.rejections = False, 0
            if record.damping < 1 / _WILD:  # moves keep falling far short, so the model is wrong
                self._pairs = self._pairs[:0]
        elif is_learnt:
            self.reject(1.5)
        else:
            overshoot = 2 * (rise - first_order) / -first_order if first_order < 0 else 0.0
            self.reject(min(max(overshoot, 2.0), 100.0 if is_wild else 10.0))
        return is_lower

    def reject(self, damping: float) -> None:
        """Make the next move shorter by this factor."""
        record = self._record
        record.damping, record.rejections = (
            min(record.damping * damping, 1e100),
            record.rejections + 1,
        )
        if record.rejections % _LOST_AFTER == 0:
            self._pairs, record.remeasured = self._pairs[:0], False

    def is_exhausted(self, violation: float, gap: float) -> bool:
        """Note how a round ended, and say whether round-off has put an end to progress.

        The gap then wanders, so this waits a while for one of its better moments.
        """
        record = self._record
        record.idle += 1
        if record.loss * (1 + _ROUND_OFF) < record.least_loss:
            record.least_loss, record.least_violation, record.idle = record.loss, violation, 0
            record.least_gap = gap
        elif violation < record.least_violation / 2:
            record.least_violation, record.idle = violation, 0
        record.least_gap = min(record.least_gap, gap)
        patience = min(_PATIENCE[0] + len(self.gradient), _PATIENCE[1])
        return record.idle > (patience if gap <= 4 * record.least_gap else 2 * patience)

    def reset_progress(self) -> None:
        """The problem has changed, so earlier progress is no measure of the next."""
        record = self._record
        self._record = _Record(record.loss, record.noise)

    def next_request(self, at: AcceptedPoint) -> RoundRequest:
        """A move, unless the gradient is too coarse to base one on and must be sent again."""
        record, penalty, x = self._record, at.penalty, at.x
        free = (x != 0) | (penalty.least_subgradient(x, at.gradient) != 0)
        quadratic = model.QuadraticModel(self._pairs, at.diagonal, free, record.damping)
        target = quadratic.minimum(penalty, x, at.gradient)
        move, count = target - x, max(int(free.sum()), 1)
        norm2 = float(move @ (quadratic.times(move) + penalty.bound(move)))
        length = float(move**2 @ (at.diagonal + penalty.curvatures(x)))
        if not (0 < norm2 < math.inf and 0 < length < math.inf):
            self._pairs, record.damping = self._pairs[:0], 1.0
            return self._remeasure(record.noise / 16)
        # Rounding to a step s adds s²/12 to the square of each scaled coordinate. That costs a move
        # as much of its squared norm in the model, and a gradient as much over the curvature
        # along the move.
        thrift = min(count / _THRIFTY_ABOVE, 1.0) ** _THRIFT_POWER
        move_step = math.sqrt(12 * _MOVE_WASTE * thrift * min(norm2, length) / count)
        signal = math.sqrt(12 * norm2 * min(norm2 / length, 1.0) / count)
        working_step = math.sqrt(_GRADIENT_WASTE * thrift) * signal
        if record.noise > _NOISY * signal and not record.remeasured:
            return self._remeasure(working_step)
        scales = steps.exponents(np.sqrt(at.diagonal)) // 2 * 2
        finest = float(np.abs(move * steps.power(scales)).max()) / steps.MOST_LEVELS
        exponent = steps.exponent(max(move_step, finest))
        return RoundRequest(
            Command.MOVE | Command.WORKING,
            scales=scales,
            levels=levels_towards(x, target, steps.power(exponent - scales)),
            move_step=exponent,
            working_step=steps.exponent(working_step),
        )

    def state(self) -> State:
        return {
            "gradient": self.gradient,
            "pairs": self._pairs,
            **to_state("descent", self._record),
        }

    def restore(self, state: State) -> None:
        self.gradient, self._pairs = state["gradient"], state["pairs"]
        self._record = from_state("descent", _Record, state)

    def _remeasure(self, step: float) -> RoundRequest:
        self._record.remeasured = True
        return RoundRequest(Command.WORKING, working_step=steps.exponent(step))
