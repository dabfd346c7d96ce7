"""The CPU time of a whole in-process fit, against scikit-learn's `lbfgs` on the pooled rows."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import rsnag
from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench.harness import GAP, Bench, Dataset, Row, SolvedProblem, synthetic
from rsnag.bench.harness.timing import best_of, cpu_seconds, duration
from rsnag.bench.speed.findings import finding
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError

_USUAL_SETS = "dorothea", "rt_polarity", "flights", "imdb"
_MOST_ITERATIONS = 10_000


def fit(bench: Bench) -> list[Row]:
    sets = filter(None, map(bench.named, () if bench.quick else _USUAL_SETS))
    if found := [_compare(data, 2) for data in sets]:
        return found
    shape = (200, 1500, 30) if bench.quick else (20_000, 100_000, 60)
    return [_compare(synthetic(*shape), 1 if bench.quick else 2)]


def _compare(data: Dataset, turns: int) -> Row:
    problem = SolvedProblem.of(data, DEFAULT_WORKERS)
    goal, rows = problem.target, (data.matrix, data.targets)
    model = rsnag.LogisticRegression(data.C, workers=DEFAULT_WORKERS, tol=GAP, target_loss=goal)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*converge")
        pooled = _pooled(problem)
        ours, theirs = best_of(
            turns,
            lambda: cpu_seconds(lambda: model.fit(*rows)),
            lambda: cpu_seconds(lambda: pooled.fit(*rows)),
        )
    if model.report_["loss"] > goal:
        raise RunError(f"The fit of {data.name} ended short of its target.")
    return finding(
        f"CPU of a whole fit in process, {data.name}: times scikit-learn's",
        f"{duration(ours)} in {model.report_['rounds']:,} rounds",
        f"{duration(theirs)} in {pooled.max_iter:,} iterations of lbfgs",
        ours / theirs,
    )


def _pooled(problem: SolvedProblem) -> Any:
    """scikit-learn's model, held to just the iterations that reach the goal.

    SciPy's L-BFGS-B, which is its solver, gives the first guess at their number.
    """
    from sklearn.linear_model import LogisticRegression

    data, goal = problem.data, problem.target
    X, y = data.matrix, data.targets

    def objective(x: Vector) -> tuple[float, Vector]:
        loss, gradient = problem.misfit(x)
        return loss + problem.penalty(x), gradient + problem.penalties * x

    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    start, options = np.zeros(X.shape[1] + 1), {"ftol": 0, "gtol": 0, "maxls": 50}
    guess = minimize(objective, start, (), "L-BFGS-B", True, callback=stop_at_goal, options=options)
    model = LogisticRegression(C=data.C, tol=0, max_iter=guess.nit)
    while problem.loss(np.append(model.fit(X, y).coef_, model.intercept_)) > goal:
        model.max_iter = math.ceil(1.03 * model.max_iter)
        if model.max_iter > _MOST_ITERATIONS:
            raise RunError(f"scikit-learn's lbfgs does not reach the target on {data.name}.")
    return model
