"""The search for a compressed baseline's best k, momentum and step. It is not charged for."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

from rsnag.bench.race import GAP, Course, Entrant
from rsnag.bench.results import Row
from rsnag_common.methods.diana import RandK
from rsnag_common.methods.sparsified import Sparsifier, Tuning, method
from rsnag_common.methods.topk import TopK
from rsnag_server.state import Progress

BASELINES = TopK, RandK
METHOD = (
    "Top-k (EF21) and rand-k DIANA send 32-bit values, k each way. Top-k's indices are compressed "
    "and counted, and DIANA's come from the shared seed. Their settings were searched with the "
    "optimum known, and the search is not charged to them: k of d/3, d/10 and d/30, and on down "
    "while that helps; heavy-ball momentum of 0 and 0.9, and 0.7 at the best k; steps a factor of "
    "4 apart, from 1/μ down, then a factor of 2 either side of the best. A trial ends early once "
    "its pace would take it past twice the best so far. The quick setting tries d/10 and 0.9 alone."
)

_DIVISORS = 10, 3, 30
_MOMENTA = 0.9, 0.0
_MIDDLE_MOMENTUM = 0.7
_LEAST_GAIN = 0.2


@dataclass(frozen=True)
class Trial:
    kind: type[Sparsifier]
    count: int
    tuning: Tuning
    step: float
    end: Progress
    gap: float
    cost: float
    """The bytes to the target: measured if it got there, and otherwise extrapolated."""

    @property
    def merit(self) -> tuple[bool, float, float]:
        """Less is better."""
        return self.gap > GAP, self.cost, self.gap

    @property
    def entrant(self) -> Entrant:
        return _entrant(self.kind, self.count, self.tuning)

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


def search(course: Course, kind: type[Sparsifier], quick: bool) -> list[Trial]:
    """Every trial made, best first."""
    problem = course.survey().problem
    d, condition = problem.dimension, problem.smoothness / problem.mu
    trials: list[Trial] = []

    def attempt(count: int, tuning: Tuning) -> Trial:
        limit = min([course.max_bytes, *(trial.cost for trial in trials if trial.gap <= GAP)])
        trials.append(trial := _trial(replace(course, max_bytes=limit), kind, count, tuning, d))
        trials.sort(key=lambda trial: trial.merit)
        return trial

    def descend(count: int, momentum: float) -> None:
        """Shorten the step until doing so has lost ground. Later descents start near the best."""
        gain = condition * d / count
        if trials and trials[0].cost < math.inf:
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
    while trials[0].count == min(counts) > 1:
        counts.append(math.ceil(min(counts) / 3))
        descend(counts[-1], trials[0].tuning.momentum)
    descend(trials[0].count, _MIDDLE_MOMENTUM)
    best = trials[0]
    for factor in (2, 0.5):
        attempt(best.count, replace(best.tuning, gain=factor * best.tuning.gain))
    return trials


def _has_turned(ladder: list[Trial]) -> bool:
    """Whether the last step was worse than one that worked, or the last two than any that moved."""
    best = min(ladder, key=lambda trial: trial.merit)
    since = len(ladder) - 1 - ladder.index(best)
    return best.cost < math.inf and since >= (1 if best.gap <= GAP else 2)


def _entrant(kind: type[Sparsifier], count: int, tuning: Tuning) -> Entrant:
    options = {"method": kind.name, "rank": count}
    return Entrant(f"{kind.name}, tuned", options, functools.partial(method, kind, tuning))


def _trial(course: Course, kind: type[Sparsifier], count: int, tuning: Tuning, d: int) -> Trial:
    least_gaps: list[tuple[int, float]] = []
    grace = max(100, 5 * d // count)

    def stretch(now: Progress) -> float:
        """How many times as long the whole run would be, at the pace of its second half."""
        gap = least_gaps[-1][1]
        if gap <= GAP:
            return 1.0
        earlier = min(old for rounds, old in least_gaps if rounds <= now.round / 2)
        return 1 + math.log(gap / GAP) / math.log(earlier / gap) / 2 if earlier > gap else math.inf

    def is_hopeless(now: Progress) -> bool:
        gap = course.gap(now.loss)
        least_gaps.append((now.round, min(gap, least_gaps[-1][1]) if least_gaps else gap))
        spent = max(now.bytes / course.max_bytes, now.round / course.max_rounds)
        return now.round >= grace and spent * stretch(now) > 2

    outcome = course.run(_entrant(kind, count, tuning), is_hopeless, backend="inprocess")
    end, step = outcome.history[-1], outcome.report["constants"]["step"]
    return Trial(kind, count, tuning, step, end, least_gaps[-1][1], end.bytes * stretch(end))
