"""Noticing that a method has stopped getting anywhere, whatever it believes itself."""

import math

from rsnag_common.methods import METHODS
from rsnag_common.methods.base import StepResult
from rsnag_common.problem.task import Plan

_ROUND_OFF = 1e-14


class ProgressWatch:
    def __init__(self, plan: Plan, sweep: float, tol: float) -> None:
        method, is_rounded = METHODS[plan.method], plan.bits < 32
        self._is_on = bool(tol) and (is_rounded or method.can_crawl) and not method.runs_its_budget
        self._tol = tol
        self._window = int(max(100 if is_rounded else 500, 8 * sweep))
        """The number of rounds over which ‖∇f‖² is averaged."""
        self._rounds = 0
        self._logs: list[float] = []
        self._levels: list[float] = []
        self._losses: list[float] = []

    def stall(self, result: StepResult, best_loss: float) -> str:
        """Count a round, and say why the method cannot go on, if it cannot.

        `round_off`: for two windows, neither ‖∇f‖² nor the loss has improved at all.
        `no_progress`: in the run's second half, the one has not halved and the other hardly moved.
        """
        if result.stalled:
            return "round_off"
        if not self._is_on:
            return ""
        self._rounds += 1
        if (norm2 := result.gradient_norm2) is not None:
            self._logs.append(math.log2(max(norm2, 1e-300)))
        if self._rounds % self._window:
            return ""
        levels, losses = self._levels, self._losses
        losses.append(best_loss)
        if not self._logs:
            return self._by_loss_alone()
        levels.append(sum(self._logs) / len(self._logs))
        self._logs = []
        if len(levels) < 3:
            return ""
        if levels[-1] > levels[-3] - 0.1 and losses[-3] - best_loss <= _ROUND_OFF * abs(best_loss):
            return "round_off"
        half = len(levels) // 2 - 1
        if levels[-1] > levels[half] - 1 and losses[half] - best_loss < 0.01 * abs(best_loss):
            return "no_progress"
        return ""

    def _by_loss_alone(self) -> str:
        """A run that converges gains less and less. One that crawls gains little but steadily."""
        losses, count = self._losses, len(self._losses)
        if count < 4:
            return ""
        quarter, half, now = losses[count // 4 - 1], losses[count // 2 - 1], losses[-1]
        if count >= 8 and quarter - now <= self._tol * abs(now):
            return "no_progress"
        is_little = 10 * self._tol * abs(now) < half - now < 0.01 * abs(now)
        return "no_progress" if is_little and half - now > 1.2 * (quarter - half) else ""
