"""Deciding whether a step may stand, and whether the method as a whole still makes headway."""

import math
from dataclasses import dataclass

_ROUND_OFF = 1e-10
_MAX_RETREATS = 12
_STRETCH_SWEEPS = 30
_STRETCH_STEPS = 100
_LEAST_HEADWAY = 2.0
"""By how much ‖∇f‖² must fall from one stretch to the next."""


@dataclass
class Safeguard:
    loss: float = math.inf
    """At the last point accepted."""
    derivative: float = 0.0
    """Along the step on trial, where it began."""
    retreats: int = 0
    steps: int = 0
    """In the current stretch."""
    norm2_sum: float = 0.0
    """The sum of ‖∇f‖² over the current stretch."""
    last_mean: float = math.inf
    last_steps: int = 0

    def retreat(self, loss: float) -> float:
        """The fraction of the step on trial to take back; 0 if it may stand."""
        if loss <= self.loss + _ROUND_OFF * abs(self.loss):
            self.loss, self.retreats = loss, 0
            return 0.0
        parabola = self.derivative / (2 * (self.derivative + self.loss - loss))
        kept = min(max(parabola, 0.01), 0.5)
        self.derivative *= kept
        self.retreats += 1
        return 1 - kept

    @property
    def cornered(self) -> bool:
        return self.retreats > _MAX_RETREATS

    def is_slow(self, gradient_norm2: float, sweep: float, patient: bool) -> bool:
        """Count a step. True if it ends a stretch in which the gradient hardly fell.

        If `patient`, each stretch is twice the last, so a run that is slow but steady passes.
        """
        self.steps += 1
        self.norm2_sum += gradient_norm2
        if self.steps < max(_STRETCH_SWEEPS * sweep, _STRETCH_STEPS, 2 * patient * self.last_steps):
            return False
        mean = self.norm2_sum / self.steps
        slow = _LEAST_HEADWAY * mean >= self.last_mean
        self.last_mean, self.last_steps, self.norm2_sum, self.steps = mean, self.steps, 0.0, 0
        return slow
