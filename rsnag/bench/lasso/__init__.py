"""The working-set method's traffic, against one dense round and against dense L-BFGS."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rsnag import backends
from rsnag.bench.harness import GAP, Bench, Row, SolvedProblem, tracked
from rsnag.bench.harness.quasi_newton import MEMORY
from rsnag.bench.lasso.baselines import best_baseline
from rsnag.job import Job
from rsnag_common.errors import RunError
from rsnag_common.messages import Stop
from rsnag_common.methods.working_set.coordinator import WorkingSetCoordinator
from rsnag_server import launch, queries
from rsnag_server.coordinator import Coordinator
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.roster import Roster
from rsnag_server.setup.constants import penalised
from rsnag_server.state import Progress

_USUAL_SETS = {"duke": 1.0, "dorothea": 0.5, "rt_polarity": 5.0, "imdb": 0.1, "golub": 1.0}
"""Each with its C."""
_UNSCALED = {"golub"}
"""These are always standardised."""
_PATH_LENGTH = 20


def run(bench: Bench, standardize: bool = False) -> None:
    workers = bench.workers
    sets = [
        replace(data, C=bench.reading.C or _USUAL_SETS.get(data.name, data.C))
        for data in bench.sets(list(_USUAL_SETS))
    ]
    bench.say(
        f"The lasso with an intercept, on {workers} workers. Bytes are the meter's, of all phases "
        "and both directions. A dense round is 4 bytes for each coefficient, each way, for each "
        f"worker. A fit first reaches a loss within {GAP:g} of the optimum, relatively, and later "
        f"proves it and stops. The optimum is from SciPy's L-BFGS-B on the pooled rows, run from "
        f"the fit's model until it stalls. The path has {_PATH_LENGTH} values, each proved, from "
        "the penalty that keeps nothing down to the fit's."
    )
    bench.say(
        "The baseline is charged one dense round for each gradient until it reaches that loss, and "
        "nothing for envelopes, set-up, rounding to 32 bits or a proof. It is the best of OWL-QN "
        f"and L-BFGS-B, each with {MEMORY} remembered steps, and with and without scaling by the "
        "columns' norms."
    )
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        rows = []
        for data in tracked("Fitting", sets, len(sets)):
            scaled = standardize or data.name in _UNSCALED
            rows.append(_measure(SolvedProblem.of(data, workers, lasso=True, standardize=scaled)))
    bench.table("lasso", rows)


def _measure(problem: SolvedProblem) -> Row:
    data, fit = problem.data, problem.converge()
    reached = next((row for row in fit.outcome.history if row.loss <= problem.target), None)
    if reached is None:
        raise RunError(f"The fit of {data.name} claimed a gap that SciPy's solver refutes.")
    coefficients = problem.parameters(fit.outcome)[problem.penalties > 0]
    size, dense = fit.bytes, 2 * 4 * problem.workers * len(coefficients)
    baseline, gradients = best_baseline(problem)
    path = _path(problem)
    return {
        "data": data.name,
        "C": data.C,
        "standardised": "yes" if problem.standardize else "no",
        "optimum": f"{problem.optimum:.10g}",
        "kept": int(np.count_nonzero(coefficients)),
        "dense round, kB": dense / 1e3,
        "rounds to reach": reached.round + 1,
        "kB to reach": reached.bytes / 1e3,
        "rounds to prove": fit.rounds,
        "kB to prove": size / 1e3,
        "in dense rounds": size / dense,
        "path, rounds": path.round,
        "path, kB": path.bytes / 1e3,
        "path, in fits": path.bytes / size,
        "baseline": baseline,
        "its gradients": gradients,
        "times fewer bytes to reach": gradients * dense / reached.bytes,
        "times fewer to prove": gradients * dense / size,
    }


def _path(solved: SolvedProblem) -> Progress:
    """The cost of a path on all rows, as cross-validation plays it but with no folds."""
    data, workers = solved.data, solved.workers
    job = Job.of(**solved.options(backend="inprocess", target_loss=None))
    options = job.options
    with closing(backends.launch(data.sources(workers), job.placement, options)) as transport:
        cluster = Cluster(transport, Roster(workers), options.timing, threading.Event())
        cluster.assemble()
        state = launch.begin(
            cluster, replace(options, model=replace(options.model, C=1e-100)), None
        )
        coordinator, weight = Coordinator(cluster, state, options), state.setup.weight

        def fit() -> int:
            steps = coordinator.steps(lambda progress: None, lambda: None, lambda: None)
            ending = queries.alone(cluster, steps)
            if ending.status != "converged":
                raise RunError(f"A fit on the path of {data.name} did not converge.")
            return coordinator.state.position.rounds

        rounds = fit()
        assert isinstance(state.half, WorkingSetCoordinator)
        first = 1 / (weight * (state.half.critical_l1() or 1.0))
        for C in np.geomspace(min(first, data.C), data.C, _PATH_LENGTH).tolist():
            problem = penalised(state.setup.problem, replace(options.model, C=C), weight)
            state = launch.retarget(cluster, state, problem)
            coordinator = Coordinator(cluster, state, options)
            rounds += fit()
        cluster.members.charge_for(Stop("finished"))
        return coordinator.progress(rounds, state.history[-1].loss)
