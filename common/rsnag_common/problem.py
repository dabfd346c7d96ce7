"""What set-up establishes: the problem, the sites that hold it, and the plan for solving it."""

from dataclasses import dataclass

from rsnag_common.arrays import Vector


@dataclass(frozen=True)
class Problem:
    """f(x) = Σ share_i·f_i(x) + (l2/2)‖x without its last `free` entries‖².

    Sites evaluate their f_i and the coordinator adds the penalty. A linear model stores x feature
    by feature, `outputs` entries each; its intercept is one more feature, the last.
    """

    dimension: int
    outputs: int
    free: int
    l2: float
    mu: float
    """The strong convexity that the methods may assume; 0 for none."""
    smoothness: float
    """L = ‖𝕃‖ or a bound on it, where the smoothness matrix 𝕃 includes the penalty."""
    trace: float
    max_diagonal: float
    loss: str
    """A linear model's loss, or "" for a user's own objective, whose constants may be wrong."""

    @property
    def r_eff(self) -> float:
        return self.trace / self.smoothness

    @property
    def delta(self) -> float:
        return self.max_diagonal / self.smoothness

    def penalty(self, x: Vector) -> float:
        penalised = x[: self.dimension - self.free]
        return self.l2 / 2 * float(penalised @ penalised) if self.l2 else 0.0

    def penalty_gradient(self, x: Vector) -> Vector:
        gradient = self.l2 * x
        if self.free:
            gradient[-self.free :] = 0.0
        return gradient


@dataclass(frozen=True)
class Site:
    """What the coordinator knows of one worker's shard."""

    rows: int
    share: float
    """The weight of its f_i; the shares sum to one."""
    held: int
    """How many coordinates its f_i depends on."""
    nonzeros: int


@dataclass(frozen=True)
class Plan:
    """A method with all of its settings."""

    method: str
    sketch: str
    """Empty for a method that sends whole gradients."""
    rank: int
    bits: int


@dataclass(frozen=True)
class Task:
    """All that both halves of a method are built from."""

    problem: Problem
    plan: Plan
    start: Vector | None = None
    """The first iterate; None stands for zero, which then need not be sent."""
