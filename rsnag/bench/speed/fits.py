"""The CPU time of a whole in-process fit, against scikit-learn's `lbfgs` on the pooled rows."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

import rsnag
from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset
from rsnag.bench.race import GAP, Course
from rsnag.bench.results import Results, Settings
from rsnag.bench.speed.timing import Finding, best_of, duration
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError

_TARGETS = {"dorothea": 2.5, "rt_polarity": 2.5, "flights": 0.5, "imdb": 0.5}
_MOST_ITERATIONS = 10_000


def fit(settings: Settings, results: Results) -> list[Finding]:
    files = {} if settings.quick else datasets.files_in(settings.data)
    if names := [name for name in _TARGETS if name in files]:
        return [_compare(datasets.load(name, files[name]), 2) for name in names]
    shape = (200, 1500, 30) if settings.quick else (20_000, 100_000, 60)
    return [_compare(datasets.synthetic(*shape), 1 if settings.quick else 2)]


def _compare(data: Dataset, turns: int) -> Finding:
    goal = (1 + GAP) * Course.of(data, DEFAULT_WORKERS).optimum
    model = rsnag.LogisticRegression(data.C, workers=DEFAULT_WORKERS, tol=GAP, target_loss=goal)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*converge")
        pooled = _pooled(data, goal)
        ours, theirs = best_of(turns, _timer(model, data), _timer(pooled, data))
    if model.report_["loss"] > goal:
        raise RunError(f"The fit of {data.name} ended short of its target.")
    return Finding(
        f"CPU of a whole fit in process, {data.name}: times scikit-learn's",
        f"{duration(ours)} in {model.report_['rounds']:,} rounds",
        f"{duration(theirs)} in {pooled.max_iter:,} iterations of lbfgs",
        ours / theirs,
        _TARGETS.get(data.name),
    )


def _timer(model: Any, data: Dataset) -> Callable[[], float]:
    def seconds() -> float:
        began = time.process_time()
        model.fit(data.matrix, data.targets)
        return time.process_time() - began

    return seconds


def _pooled(data: Dataset, goal: float) -> Any:
    """scikit-learn's model, held to just the iterations that reach the goal.

    SciPy's L-BFGS-B, which is its solver, gives the first guess at their number.
    """
    from sklearn.linear_model import LogisticRegression

    X, y, rows = data.matrix, data.targets, len(data.targets)

    def objective(x: Vector) -> tuple[float, Vector]:
        coef, margins = x[:-1], X @ x[:-1] + x[-1]
        loss = np.sum(np.logaddexp(0, margins) - y * margins) + coef @ coef / (2 * data.C)
        errors = expit(margins) - y
        return loss / rows, np.append(X.T @ errors + coef / data.C, errors.sum()) / rows

    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    start, options = np.zeros(X.shape[1] + 1), {"ftol": 0, "gtol": 0, "maxls": 50}
    guess = minimize(objective, start, (), "L-BFGS-B", True, callback=stop_at_goal, options=options)
    model = LogisticRegression(C=data.C, tol=0, max_iter=guess.nit)
    while objective(np.append(model.fit(X, y).coef_, model.intercept_))[0] > goal:
        model.max_iter = math.ceil(1.03 * model.max_iter)
        if model.max_iter > _MOST_ITERATIONS:
            raise RunError(f"scikit-learn's lbfgs does not reach the target on {data.name}.")
    return model
