"""Where a run stands between two rounds."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rsnag_common.arrays import Vector
from rsnag_common.messages import WorkerInit
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.problem.task import Task
from rsnag_server.setup.phases import ProblemSetup


class Progress(NamedTuple):
    """The loss after `round` rounds, and the traffic and time that it took to learn it."""

    round: int
    loss: float
    scalars: int
    bytes: int
    seconds: float


@dataclass
class Position:
    """The plain values of a run's state."""

    seed: int
    """The seed of the last round."""
    rounds: int = 0
    seconds: float = 0.0
    next_loss: int = 0
    best_loss: float = math.inf
    reason: str = ""
    """Why the plan was chosen."""
    fallbacks: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class AuditState:
    """When the next audit is due."""

    last: int = 0
    """The rounds that had been played at the last audit."""
    correction: float = 1.0
    """The last audit's result over what the method's estimate had promised."""
    first_norm2: float | None = None
    """‖∇f‖² at the start, of which a run with μ = 0 must come within the tolerance."""
    doubted_at: int = 0
    """The round at which the curvature last belied a small gradient, or 0."""
    doubted_gap: float = math.inf


@dataclass
class RunState:
    setup: ProblemSetup
    task: Task
    worker_inits: list[WorkerInit]
    half: CoordinatorHalf
    position: Position
    best: Vector
    """The iterate whose loss is `position.best_loss`."""
    audits: AuditState = field(default_factory=AuditState)
    history: list[Progress] = field(default_factory=list)

    @property
    def sweep(self) -> float:
        """The rounds in which the plan's sketches add up to one gradient."""
        return self.task.problem.dimension / self.task.plan.rank
