"""Running one method to a target loss within a budget."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from rsnag import session
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset
from rsnag.job import Job
from rsnag_common.errors import InputError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Method
from rsnag_server.run import Outcome
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.state import Progress

GAP = 1e-4
"""The target is a loss of (1 + GAP) times the optimum."""
_DIVERGED = 1e6


@dataclass(frozen=True)
class Entrant:
    label: str
    options: dict[str, Any]
    tuned: Callable[[], Method] | None = field(default=None, repr=False)
    """Makes a baseline with searched settings, to stand in for the registered one."""


def standard(method: str, bits: int | None = None) -> Entrant:
    return Entrant(method + (f", {bits} bits" if bits else ""), {"method": method, "bits": bits})


@dataclass(frozen=True)
class Course:
    """A problem, with an intercept as in a default fit, and what a run may spend on it."""

    data: Dataset
    workers: int
    optimum: float
    max_rounds: int = 1_000_000
    max_bytes: float = math.inf

    @classmethod
    def of(cls, data: Dataset, workers: int) -> "Course":
        optimum = data.known_optimum or datasets.solve(data, intercept=True)[0]
        if not optimum > 0:
            raise InputError(
                f"{data.name} is fitted exactly by its intercept, so a relative gap means nothing. "
                "Check that --label names the right column."
            )
        return cls(data, workers, optimum)

    @property
    def description(self) -> str:
        data = self.data
        source = "reference.json" if data.known_optimum else "scikit-learn on the pooled rows"
        return (
            f"{data.shape}, {data.loss} loss with an intercept, C = {data.C:g}, {self.workers} "
            f"workers. The target is within {GAP:g} of the optimum, relatively; that is "
            f"{self.optimum:.10g}, from {source}."
        )

    def gap(self, loss: float) -> float:
        return loss / self.optimum - 1

    def job(self, **options: Any) -> Job:
        goal = {"tol": GAP, "target_loss": (1 + GAP) * self.optimum, "max_rounds": self.max_rounds}
        return Job.of(loss=self.data.loss, C=self.data.C, **goal, **options)

    def set_up(self) -> ProblemSetup:
        return session.set_up(self.job(backend="inprocess"), self.data.sources(self.workers))

    def run(
        self,
        entrant: Entrant,
        give_up: Callable[[Progress], bool] = lambda progress: False,
        watch: session.Monitor = nullcontext,
        **options: Any,
    ) -> Outcome:
        losses: list[float] = []

        def is_over(progress: Progress) -> bool:
            losses.append(progress.loss)
            diverged = entrant.tuned is not None and progress.loss > _DIVERGED * losses[0]
            return give_up(progress) or diverged or progress.bytes > self.max_bytes

        job, sources = self.job(**entrant.options, **options), self.data.sources(self.workers)
        with _registered(entrant) if entrant.tuned else nullcontext():
            return session.fit(job, sources, callback=is_over, watch=watch)

    def reached(self, outcome: Outcome) -> bool:
        return self.gap(outcome.report["loss"]) <= GAP


@contextmanager
def _registered(entrant: Entrant) -> Iterator[None]:
    """A baseline's step is no option of a fit, so the tuned method takes its name for one run."""
    name = entrant.options["method"]
    usual = METHODS[name]
    METHODS[name] = usual if entrant.tuned is None else entrant.tuned()
    try:
        yield
    finally:
        METHODS[name] = usual
