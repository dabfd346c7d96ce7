"""Timing rounds and their yardsticks in the same way, on a machine that may not be quiet."""

import statistics
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from rsnag import session
from rsnag.job import Job
from rsnag_server.state import Progress
from rsnag_worker.sources import Source

_WINDOWS = 6

SMALLEST_ROUND: dict[str, Any] = {"method": "rs-nag", "sketch": "coordinate", "rank": 1}
"""One value each way."""


def duration(seconds: float) -> str:
    for unit, step in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * step:
            return f"{seconds / step:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def per_round(
    sources: Sequence[Source],
    rounds: int,
    clocks: Sequence[Callable[[], float]] = (time.process_time,),
    **options: Any,
) -> list[float]:
    """How far each clock advances in a round of a real fit, its monitoring included."""
    marks: list[tuple[int, list[float]]] = []

    def mark(progress: Progress) -> None:
        if not marks or progress.round - marks[-1][0] >= max(rounds // (_WINDOWS + 1), 1):
            marks.append((progress.round, [clock() for clock in clocks]))

    session.fit(Job.of(tol=0, max_rounds=rounds, **options), sources, callback=mark)
    return [_typical([(done, times[k]) for done, times in marks]) for k in range(len(clocks))]


def per_call(step: Callable[[], object], calls: int) -> float:
    """The CPU seconds that a call takes."""
    each, marks = max(calls // _WINDOWS, 1), [(0, time.process_time())]
    for _ in range(_WINDOWS):
        for _ in range(each):
            step()
        marks.append((marks[-1][0] + each, time.process_time()))
    return _typical(marks)


def cpu_seconds(step: Callable[[], object]) -> float:
    began = time.process_time()
    step()
    return time.process_time() - began


def best_of(turns: int, *timers: Callable[[], float]) -> list[float]:
    """Each timer's least result. They take turns, so that a busy spell falls on all alike."""
    results = [[timer() for timer in timers] for _ in range(turns)]
    return [min(column) for column in zip(*results, strict=True)]


def _typical(marks: Sequence[tuple[int, float]]) -> float:
    """The median rate over the windows between marks. The first is a warm-up."""
    rates = [(t1 - t0) / (n1 - n0) for (n0, t0), (n1, t1) in pairwise(marks)]
    return statistics.median(rates[1:] or rates)
