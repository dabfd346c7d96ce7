"""The search for a compressed baseline's best k, momentum and step. It is not charged for."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsnag.bench.harness import GAP, Row, SolvedProblem
from rsnag_common.methods.baselines.diana import RandK
from rsnag_common.methods.baselines.sparsified import Sparsifier, Tuning
from rsnag_common.methods.baselines.topk import TopK
from rsnag_server.planning.planner import ROUND_OVERHEAD_BYTES
from rsnag_server.state import Progress

BASELINES = TopK, RandK
METHOD = (
    "Top-k (EF21) and rand-k DIANA send 32-bit values, k each way. Top-k's indices are compressed "
    "and counted, and DIANA's come from the shared seed. Their settings were searched for the "
    "fewest bytes with headers, with the optimum known and at no charge: k of d/3, d/10 and d/30, "
    "and on down while that helps; heavy-ball momentum of 0 and 0.9, and 0.7 at the best k; steps "
    "a factor of 4 apart, from 1/μ down, then a factor of 2 either side of the best. A trial ends "
    "early once its pace would take it past twice the best so far. The quick setting tries d/10 "
    "and 0.9 alone."
)

_DIVISORS = 10, 3, 30
_MOMENTA = 0.9, 0.0
_MIDDLE_MOMENTUM = 0.7
_DIVERGED = 1e6
_LEAST_GAIN = 0.2
_CLEAR_PROGRESS = 100
"""A step that cuts the gap this many times is about the right length, and not merely lucky."""


@dataclass(frozen=True)
class Trial:
    kind: type[Sparsifier]
    count: int
    tuning: Tuning
    step: float
    end: Progress
    gap: float
    """The least seen."""
    progress: float
    """The first gap over that."""
    cost: int

    @property
    def reached(self) -> bool:
        return self.gap <= GAP

    @property
    def merit(self) -> tuple[float, float]:
        """Less is better."""
        return self.cost if self.reached else math.inf, self.gap

    @property
    def options(self) -> dict[str, Any]:
        """Those of a job with these settings."""
        return {"method": self.kind.name, "rank": self.count, **vars(self.tuning)}

    def row(self) -> Row:
        return {
            "method": self.kind.name,
            "k": self.count,
            "momentum": self.tuning.momentum,
            "step": self.step,
            "rounds": self.end.round,
            "message bytes": self.end.bytes,
            "least gap": self.gap,
        }


def search(problem: SolvedProblem, kind: type[Sparsifier], quick: bool) -> list[Trial]:
    """Every trial made, best first."""
    constants = problem.set_up().problem
    d, condition = constants.dimension, constants.smoothness / constants.mu
    trials: list[Trial] = []

    def attempt(count: int, tuning: Tuning) -> Trial:
        record = trials[0].merit[0] if trials else math.inf
        trials.append(trial := _trial(problem, kind, count, tuning, d, record))
        trials.sort(key=lambda trial: trial.merit)
        return trial

    def descend(count: int, momentum: float) -> None:
        """Shorten the step until doing so has lost ground. Later descents start near the best."""
        gain = condition * d / count
        if trials and trials[0].reached:
            gain = min(gain, 16 * trials[0].tuning.gain)
        ladder = [attempt(count, Tuning(gain, momentum))]
        while (gain := gain / 4) > _LEAST_GAIN and not _has_turned(ladder):
            ladder.append(attempt(count, Tuning(gain, momentum)))

    if quick:
        descend(math.ceil(d / _DIVISORS[0]), _MOMENTA[0])
        return trials
    counts = list(dict.fromkeys(math.ceil(d / divisor) for divisor in _DIVISORS))
    for count, momentum in itertools.product(counts, _MOMENTA):
        descend(count, momentum)
    while trials[0].reached and trials[0].count == min(counts) > 1:
        counts.append(math.ceil(min(counts) / 3))
        descend(counts[-1], trials[0].tuning.momentum)
    descend(trials[0].count, _MIDDLE_MOMENTUM)
    best = trials[0]
    for factor in (2, 0.5):
        attempt(best.count, replace(best.tuning, gain=factor * best.tuning.gain))
    return trials


def _has_turned(ladder: list[Trial]) -> bool:
    """Whether the best step is behind: by one rung if it clearly worked, and otherwise two."""
    best = min(ladder, key=lambda trial: trial.merit)
    since = len(ladder) - 1 - ladder.index(best)
    return best.progress > 1 and since >= (1 if best.progress > _CLEAR_PROGRESS else 2)


def _trial(
    problem: SolvedProblem,
    kind: type[Sparsifier],
    count: int,
    tuning: Tuning,
    d: int,
    record: float,
) -> Trial:
    """Runs until it reaches the target, costs more than the record, or is plainly going to."""
    history: list[tuple[int, float]] = []
    grace = max(150, 10 * d // count)

    def cost(now: Progress) -> int:
        """Headers count, or the search would favour tiny messages that lose on the sockets."""
        return now.bytes + now.round * problem.workers * ROUND_OVERHEAD_BYTES

    def is_hopeless(now: Progress) -> bool:
        history.append((now.round, max(problem.gap(now.loss), GAP / 2)))
        if history[-1][1] > _DIVERGED * history[0][1]:
            return True
        if now.round < grace:
            return cost(now) > record
        spent = max(
            now.bytes / problem.max_bytes, now.round / problem.max_rounds, cost(now) / record
        )
        return spent > 1 or spent * _stretch(history) > 2

    outcome = problem.reach(is_hopeless, method=kind.name, rank=count, **vars(tuning)).outcome
    end, step = outcome.history[-1], outcome.report["constants"]["step"]
    least = min(gap for _, gap in history)
    return Trial(kind, count, tuning, step, end, least, history[0][1] / least, cost(end))


def _stretch(history: list[tuple[int, float]]) -> float:
    """How many times as long the whole run would be, if its second half's trend went on.

    The best steps overshoot at first, so the trend is of the gap itself and not of its least.
    """
    rounds, gaps = np.array(history).T
    recent = rounds >= rounds[-1] / 2
    slope, offset = np.polyfit(rounds[recent] / rounds[-1], np.log(gaps[recent]), 1)
    return float((math.log(GAP) - offset) / slope) if slope < 0 else math.inf
