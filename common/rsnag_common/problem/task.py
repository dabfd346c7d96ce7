"""What set-up establishes: the problem, the sites that hold it, and the plan for solving it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.penalties import PENALTIES
from rsnag_common.penalties.base import Penalty


@dataclass(frozen=True)
class Problem:
    """f(x) = Σ share_i·f_i(x) + penalty(x).

    Sites evaluate their f_i and the coordinator adds the penalty. A linear model stores x feature
    by feature, `outputs` entries each; its intercept is one more feature, the last.
    """

    dimension: int
    outputs: int
    intercepts: int
    """How many of the last coordinates are intercepts: `outputs`, or none."""
    l2: float
    mu: float
    """The strong convexity that the methods may assume; 0 for none."""
    smoothness: float
    """L = ‖𝕃‖ or a bound on it, where the smoothness matrix 𝕃 includes the penalty."""
    trace: float
    max_diagonal: float
    loss: str
    """A linear model's loss, or "" for a user's own objective, whose constants may be wrong."""
    penalty_name: str = ""
    """Empty for the L2 penalty."""
    l1: float = 0.0
    unpenalised: tuple[int, ...] = ()
    """Coordinates besides the intercepts that the penalty does not cover, ascending."""
    is_masked: bool = False
    """Whether the coordinator sees only the sum over the sites, as if there were one site."""
    epoch_steps: float = 0.0
    """For fine-tuning: the batches in a site's rows, averaged by share."""
    tensors: int = 0
    """For fine-tuning: how many are trained."""

    @property
    def is_fine_tuning(self) -> bool:
        return self.tensors > 0

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear model of data files, and not a user's own objective."""
        return bool(self.loss)

    @property
    def r_eff(self) -> float:
        return self.trace / self.smoothness

    @property
    def delta(self) -> float:
        return self.max_diagonal / self.smoothness

    @cached_property
    def penalty(self) -> Penalty:
        intercepts = range(self.dimension - self.intercepts, self.dimension)
        unpenalised = np.array([*self.unpenalised, *intercepts], np.intp)
        return PENALTIES[self.penalty_name or "l2"](self.dimension, unpenalised, self.l2, self.l1)


@dataclass(frozen=True)
class Site:
    """What the coordinator knows of one worker's shard."""

    rows: int
    share: float
    """The weight of its f_i; the shares sum to one."""
    held: int
    """How many coordinates its f_i depends on."""
    nonzeros: int
    revision: int = 0
    """Of the protocol. A plan may use only what the oldest worker knows."""
    largest_hessian: int | None = None
    """The most parameters in which its rows are enough to hide behind their Hessian. None if they
    need no hiding: under masks, or if one user holds them all."""

    def is_small_for(self, parameters: int) -> bool:
        return self.largest_hessian is not None and parameters > self.largest_hessian


def shuns_hessian(problem: Problem, sites: Sequence[Site]) -> bool:
    """Whether the whole Hessian would expose a small site, and the penalty offers another way."""
    return problem.mu > 0 and any(site.is_small_for(problem.dimension) for site in sites)


def sites_seen(problem: Problem, sites: Sequence[Site]) -> Sequence[Site]:
    """The sites as a method's half sees them: under masks, one that holds all the rows."""
    if not problem.is_masked:
        return sites
    rows, nonzeros = sum(site.rows for site in sites), sum(site.nonzeros for site in sites)
    return [Site(rows, 1.0, sites[0].held, nonzeros, sites[0].revision)]


@dataclass(frozen=True)
class Setting:
    """A value that the user gave for one of `Method.settings`."""

    name: str
    value: float


@dataclass(frozen=True)
class Plan:
    """A method with all of its settings."""

    method: str
    sketch: str
    """Empty for a method that sends whole gradients."""
    rank: int
    bits: int
    step: float | None = None
    """Of rounding, in root mean squares. None stands for the usual step at these bits."""
    variant: int = 0
    """Of the method. Workers of every revision know variant 0."""
    settings: tuple[Setting, ...] = ()

    def given(self) -> dict[str, float]:
        """The settings, as keywords for the method's own class of them."""
        return {setting.name: setting.value for setting in self.settings}

    def __str__(self) -> str:
        sketch = f", {self.sketch} sketch of rank {self.rank:,}" if self.sketch else ""
        return f"{self.method}{sketch}, {self.bits} bits"


@dataclass(frozen=True)
class Task:
    """All that both halves of a method are built from."""

    problem: Problem
    plan: Plan
    start: Vector | None = None
    """The first iterate; None stands for zero, which then need not be sent."""
