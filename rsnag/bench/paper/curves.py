"""One method on one problem over several seeds, beside what the theorems promise of it."""

import math
from dataclasses import dataclass

import numpy as np

from rsnag.bench.harness import measure
from rsnag.bench.paper.cases import PaperProblem
from rsnag_common.arrays import Vector

SKETCHES = ("haar", "coordinate", "gaussian")
RISK = 0.1
"""The η of the high-probability bounds: the share of runs that may ever pass them."""


@dataclass(frozen=True)
class Variant:
    method: str
    sketch: str | None = None
    rank: int | None = None

    def __str__(self) -> str:
        return self.method.upper() + (f", {self.sketch}" if self.sketch else "")


@dataclass(frozen=True)
class Curve:
    """The arrays of gaps and bounds have a row for each seed and a column for each of `calls`."""

    variant: Variant
    calls: Vector
    gaps: Vector
    expected: Vector
    """The bound on the mean gap."""
    likely: Vector | None
    """The bound that a run keeps throughout, with probability 1 − RISK. For acceleration only."""
    constants: dict[str, float]
    restarts: int

    @property
    def final(self) -> Vector:
        return self.gaps[:, -1]

    @property
    def q(self) -> float:
        """The paper's Q = r√(ωℓ)."""
        return (self.variant.rank or 1) * math.sqrt(self.constants["omega"] * self.constants["ell"])


Study = dict[str, dict[Variant, Curve]]
"""Curves by problem and variant."""


def trace(case: PaperProblem, variant: Variant, budget: int, seeds: int) -> Curve:
    """Run for `budget` oracle calls. A seed fixes the Gaussian start, which all variants share."""
    d = len(case.minimiser)
    cost = variant.rank or d
    starts = [np.random.default_rng(seed).normal(size=d) for seed in range(seeds)]
    options = {**case.options, **vars(variant), "tol": 0, "max_rounds": max(budget // cost, 1)}
    runs = [
        measure(case.sources, start, seed=seed, **options).outcome
        for seed, start in enumerate(starts)
    ]
    histories = [np.array(run.history)[:, :2].T for run in runs]
    rounds = histories[0][0]
    gaps = np.array([np.interp(rounds, *history) for history in histories]) - case.least_loss
    constants = min((run.report["constants"] for run in runs), key=lambda found: found["L"])
    distances2 = np.array([[case.distance2(start)] for start in starts])
    bounds = _accelerated_bounds if variant.method.endswith("nag") else _descent_bounds
    expected, likely = bounds(constants, rounds, gaps[:, :1], distances2)
    restarts = sum(len(run.report["fallbacks"]) for run in runs)
    return Curve(variant, rounds * cost, gaps, expected, likely, constants, restarts)


def _accelerated_bounds(
    constants: dict[str, float], rounds: Vector, first_gaps: Vector, distances2: Vector
) -> tuple[Vector, Vector]:
    """Written out from the paper, and not taken from the update rules that they check."""
    L, mu, omega, ell = (constants[name] for name in ("L", "mu", "omega", "ell"))
    if mu:
        decay = (1 - math.sqrt(mu / (L * omega * ell))) ** rounds
        return 2 * first_gaps * decay, (first_gaps + mu / 2 * distances2) / RISK * decay
    m, totals = 1 / (2 * L * ell), [0.0]
    for _ in range(int(rounds[-1])):
        totals.append(totals[-1] + (m + math.sqrt(m * m + 2 * omega * m * totals[-1])) / omega)
    with np.errstate(divide="ignore"):  # nothing is promised of the start
        expected = 2 * L * omega * ell * distances2 / rounds**2
        return expected, distances2 / (2 * RISK * np.array(totals)[rounds.astype(int)])


def _descent_bounds(
    constants: dict[str, float], rounds: Vector, first_gaps: Vector, distances2: Vector
) -> tuple[Vector, None]:
    """For μ > 0, the only case in which the paper runs RS-GD."""
    return first_gaps * (1 - constants["mu"] / (constants["ell"] * constants["L"])) ** rounds, None
