"""Backtracking along a step, and noticing when the steps have stopped paying.

A rejected step is cut to the least point of the parabola through what is known of it, within
bounds (Nocedal and Wright, Numerical Optimization, section 3.5).
"""

import math
from dataclasses import dataclass


@dataclass(kw_only=True)
class LineSearch:
    loss: float = math.inf
    """At the last point accepted."""
    rejections: int = 0
    idle: int = 0
    """Steps in a row that gained nothing."""
    milestone: float = math.inf
    since_milestone: int = 0

    def reject(self, slope: float = 0.0, change: float = math.inf) -> float:
        """The share to keep of a step that began with this slope, and so changed the loss."""
        self.rejections += 1
        least = -slope / (2 * (change - slope)) if change > slope else 0.5
        return min(max(least, 0.1), 0.5)

    def count(self, distance: float, factor: float) -> None:
        """Count a step. Each fall of `distance` by this factor is a milestone."""
        self.since_milestone += 1
        if distance < self.milestone / factor:
            self.milestone, self.since_milestone = distance, 0
