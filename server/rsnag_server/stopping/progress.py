"""Noticing that a method has stopped getting anywhere, whatever it believes itself."""

import math
from enum import Enum, auto

_ROUND_OFF = 1e-14


class Pace(Enum):
    FINE = auto()
    CRAWLING = auto()
    """In the second half of the run, ‖∇f‖² has not halved and the loss has hardly moved."""
    FLAT = auto()
    """For two windows, neither has improved at all."""


class ProgressWatch:
    def __init__(self, window: int, tol: float) -> None:
        """`window` is the number of rounds over which ‖∇f‖² is averaged."""
        self._tol = tol
        self._window = window
        self._rounds = 0
        self._logs: list[float] = []
        self._levels: list[float] = []
        self._losses: list[float] = []

    def note(self, norm2: float | None, best_loss: float) -> Pace:
        """Count a round."""
        self._rounds += 1
        if norm2 is not None:
            self._logs.append(math.log2(max(norm2, 1e-300)))
        if self._rounds % self._window:
            return Pace.FINE
        levels, losses = self._levels, self._losses
        losses.append(best_loss)
        if not self._logs:
            return self._by_loss_alone()
        levels.append(sum(self._logs) / len(self._logs))
        self._logs = []
        if len(levels) < 3:
            return Pace.FINE
        if levels[-1] > levels[-3] - 0.1 and losses[-3] - best_loss <= _ROUND_OFF * abs(best_loss):
            return Pace.FLAT
        half = len(levels) // 2 - 1
        if levels[-1] > levels[half] - 1 and losses[half] - best_loss < 0.01 * abs(best_loss):
            return Pace.CRAWLING
        return Pace.FINE

    def _by_loss_alone(self) -> Pace:
        """A run that converges gains less and less. One that crawls gains little but steadily."""
        losses, count = self._losses, len(self._losses)
        if count < 4:
            return Pace.FINE
        quarter, half, now = losses[count // 4 - 1], losses[count // 2 - 1], losses[-1]
        if count >= 8 and quarter - now <= self._tol * abs(now):
            return Pace.CRAWLING
        is_little = 10 * self._tol * abs(now) < half - now < 0.01 * abs(now)
        return Pace.CRAWLING if is_little and half - now > 1.2 * (quarter - half) else Pace.FINE
