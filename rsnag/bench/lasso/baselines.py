"""Dense quasi-Newton solvers for the lasso on the pooled rows, and the gradients that they take."""

import itertools
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rsnag.bench.harness import SolvedProblem
from rsnag.bench.harness.quasi_newton import MOST_GRADIENTS, Evaluate, lbfgsb, owlqn
from rsnag_common.arrays import Vector

_Solver = Callable[[Evaluate, Vector], object]
_SOLVERS: dict[str, _Solver] = {"OWL-QN": owlqn, "L-BFGS-B": lbfgsb}


class _Over(Exception):
    pass


def best_baseline(problem: SolvedProblem) -> tuple[str, int]:
    """Its name and its gradients. Each later one may use only as many as the best so far."""
    norms = problem.column_norms()
    scalings = {"": np.ones_like(norms), ", scaled": norms}
    best = "none reached it", MOST_GRADIENTS
    for name, scaling in itertools.product(_SOLVERS, scalings):
        if count := _gradients(problem, _SOLVERS[name], scalings[scaling], best[1]):
            best = name + scaling, count
    return best


def _gradients(problem: SolvedProblem, solver: _Solver, scales: Vector, budget: int) -> int | None:
    """Those that it takes to reach the target, if they are within the budget."""
    losses: list[float] = []

    def evaluate(scaled: Vector) -> tuple[float, Vector]:
        x = scaled / scales
        loss, gradient = problem.misfit(x)
        losses.append(loss + problem.penalty(x))
        if losses[-1] <= problem.target or len(losses) >= budget:
            raise _Over
        return loss, gradient / scales

    with suppress(_Over):
        solver(evaluate, problem.penalties / scales)
    return len(losses) if losses[-1] <= problem.target else None
