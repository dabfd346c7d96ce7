"""The CPU time of a whole lasso in process, against LIBLINEAR's on the pooled rows."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rsnag.bench.harness import Bench, Row, SolvedProblem, synthetic
from rsnag.bench.harness.timing import best_of, cpu_seconds, duration
from rsnag.bench.speed.findings import finding
from rsnag_common.errors import RunError

_USUAL_SETS = {"rt_polarity": 5.0, "dorothea": 0.5}
"""Each with its C."""
_HEIGHTS = 10, 100, 1000
"""LIBLINEAR penalises the intercept. A larger constant column makes that matter less."""
_TOLERANCES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5
_DEFAULT_TOLERANCE = 1e-4


def lasso(bench: Bench) -> list[Row]:
    found = filter(None, map(bench.named, () if bench.quick else _USUAL_SETS))
    sets = [replace(data, C=_USUAL_SETS[data.name]) for data in found]
    shape = (200, 1500, 30) if bench.quick else (10_000, 100_000, 40)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*converge")
        sets = sets or [synthetic(*shape)]
        problems = (SolvedProblem.of(data, bench.workers, lasso=True) for data in sets)
        return [row for each in problems for row in _compare(each, 1 if bench.quick else 5)]


def _compare(problem: SolvedProblem, turns: int) -> Iterator[Row]:
    """With the loosest tolerance that reaches the gap, and with none looser than its default."""
    data = problem.data
    rivals = {"tuned": _quickest(problem, 1.0), "default": _quickest(problem, _DEFAULT_TOLERANCE)}
    fits = [functools.partial(model.fit, data.matrix, data.targets) for model in rivals.values()]
    timers = [functools.partial(cpu_seconds, fit) for fit in fits]
    ours, *theirs = best_of(turns, lambda: problem.reach().cpu_seconds, *timers)
    for (label, model), seconds in zip(rivals.items(), theirs, strict=True):
        yield finding(
            f"lasso's CPU in process, {data.name}: times LIBLINEAR's at its {label} tolerance",
            duration(ours),
            f"{duration(seconds)} at tol {model.tol:g}, a constant of {model.intercept_scaling}",
            ours / seconds,
        )


def _quickest(problem: SolvedProblem, loosest: float) -> Any:
    from sklearn.linear_model import LogisticRegression

    data, reached = problem.data, []
    for height in _HEIGHTS:
        model = LogisticRegression(C=data.C, solver="liblinear", intercept_scaling=height)
        uses_ratio = model.get_params().get("penalty") != "l2"  # from scikit-learn 1.8
        model.set_params(random_state=0, **({"l1_ratio": 1} if uses_ratio else {"penalty": "l1"}))
        for tol in (tol for tol in _TOLERANCES if tol <= loosest):
            fit = functools.partial(model.set_params(tol=tol).fit, data.matrix, data.targets)
            seconds = cpu_seconds(fit)
            if problem.loss(np.append(model.coef_, model.intercept_)) <= problem.target:
                reached.append((seconds, model))
                break
    if not reached:
        raise RunError(f"LIBLINEAR does not reach the target on {data.name}.")
    return min(reached, key=lambda timed: timed[0])[1]
