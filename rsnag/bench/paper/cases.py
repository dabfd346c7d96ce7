"""The paper's problems: four quadratics, and logistic regression on whichever sets are present."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsnag.bench.harness import Dataset, SolvedProblem
from rsnag_common.arrays import Vector
from rsnag_worker.objectives.custom import Smoothness
from rsnag_worker.objectives.quadratic import Quadratic
from rsnag_worker.sources import ObjectiveSource, Source

PUBLISHED = {
    "colon-cancer": (6.7435, 0.0034),
    "hiva_agnostic": (3.2773, 0.0196),
    "bioresponse": (2.3746, 0.0170),
    "gisette": (1.3812, 0.0003),
    "leukemia": (4.5306, 0.0011),
    "duke": (3.0240, 0.0004),
    "phishing": (1.5749, 0.0496),
    "a9a": (2.2081, 0.1516),
    "w8a": (4.4139, 0.1329),
    "mushrooms": (2.0352, 0.0967),
    "ijcnn1": (6.5350, 0.6329),
    "splice": (1.1819, 0.0253),
}
"""The paper's data sets, with the r_eff and δ that it prints, to check ours against."""


@dataclass(frozen=True)
class PaperProblem:
    name: str
    sources: Sequence[Source]
    least_loss: float
    minimiser: Vector
    flat: Vector | None = None
    """The unit direction along which f is constant, if it is not strongly convex."""
    options: dict[str, Any] = field(default_factory=dict)

    def distance2(self, x: Vector) -> float:
        """The squared distance to the nearest minimiser."""
        offset = x - self.minimiser
        return float(offset @ offset - (0.0 if self.flat is None else (self.flat @ offset) ** 2))


@dataclass(frozen=True)
class Spiked:
    """`level`·I, but with the eigenvalue 1 along `top` and 0 along `flat`. A product costs O(d)."""

    level: float
    top: Vector
    flat: Vector | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.top), len(self.top)

    def __matmul__(self, x: Vector) -> Vector:
        product = self.level * x + (1 - self.level) * float(self.top @ x) * self.top
        return product if self.flat is None else product - self.level * (self.flat @ x) * self.flat


def quadratics(d: int) -> list[PaperProblem]:
    first, last, even = np.eye(1, d)[0], np.eye(1, d, d - 1)[0], np.full(d, d**-0.5)
    hessians = {
        "convex diagonal": Spiked(1 / (d - 2), first, last),
        "convex dense": Spiked(1 / (d - 2), even * (-1) ** np.arange(d), even),
        "strongly convex diagonal": Spiked(1 / (d - 1), first, None),
        "strongly convex dense": Spiked(1 / (d - 1), even, None),
    }
    cases = []
    for name, hessian in hessians.items():
        diagonal = np.array([unit @ (hessian @ unit) for unit in np.eye(d)])
        mu = hessian.level if hessian.flat is None else 0.0
        objective = Quadratic(hessian, Smoothness(1.0, diagonal.sum(), diagonal.max(), mu))
        cases.append(
            PaperProblem(name, [ObjectiveSource(name, objective)], 0.0, np.zeros(d), hessian.flat)
        )
    return cases


def logistic(data: Dataset) -> PaperProblem:
    """With μ = 1/n, no intercept and the exact L, as in the paper."""
    options = {"loss": "logistic", "C": data.C, "intercept": False, "constants": "exact"}
    problem = SolvedProblem(data, 1, np.nan, intercept=False)
    x = problem.ridge_solution()
    return PaperProblem(data.name, data.sources(1), problem.loss(x), x[:-1], None, options)
