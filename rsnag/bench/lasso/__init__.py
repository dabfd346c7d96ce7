"""The working-set method's traffic, against one dense round and against dense L-BFGS."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rsnag import backends, session
from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset, Reading
from rsnag.bench.lasso.baselines import MEMORY, Pooled, best_baseline, least_loss
from rsnag.bench.progress import tracked
from rsnag.bench.race import GAP
from rsnag.bench.results import Results, Row, Settings
from rsnag.job import Job
from rsnag.results.reports import total
from rsnag_common.errors import RunError
from rsnag_common.messages import Stop
from rsnag_common.methods.working_set.coordinator import WorkingSetCoordinator
from rsnag_server import launch
from rsnag_server.coordinator import Coordinator
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.roster import Roster
from rsnag_server.setup.constants import penalised
from rsnag_server.state import Progress

_TARGET_SETS = {"duke": 1.0, "dorothea": 0.5, "rt_polarity": 5.0, "imdb": 0.1}
"""The sets that the targets are stated for, each with its C."""
_PATH_LENGTH = 20


def run(settings: Settings, results: Results, reading: Reading | None = None) -> None:
    reading = reading or Reading()
    workers = reading.workers or DEFAULT_WORKERS
    sets = [
        replace(data, C=reading.C or _TARGET_SETS.get(data.name, data.C))
        for data in datasets.for_race(settings, results, reading, list(_TARGET_SETS))
    ]
    results.say(
        f"The lasso with an intercept, on {workers} workers. Bytes are the meter's, of all phases "
        "and both directions. A dense round is 4 bytes for each coefficient, each way, for each "
        f"worker. A fit first reaches a loss within {GAP:g} of the optimum, relatively, and later "
        f"proves it and stops. The optimum is from SciPy's L-BFGS-B on the pooled rows, run from "
        f"the fit's model until it stalls. The path has {_PATH_LENGTH} values, each proved, from "
        "the penalty that keeps nothing down to the fit's."
    )
    results.say(
        "The baseline is charged one dense round for each gradient until it reaches that loss, and "
        "nothing for envelopes, set-up, rounding to 32 bits or a proof. It is the best of OWL-QN "
        f"and L-BFGS-B, each with {MEMORY} remembered steps, and with and without scaling by the "
        "Hessian's diagonal."
    )
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        rows = [_measure(data, workers) for data in tracked("Fitting", sets, len(sets))]
    results.table("lasso", rows)
    results.heading("Targets")
    results.say(f"They are stated for {', '.join(_TARGET_SETS)}. A fit includes its proof.")
    results.table("targets", _targets(rows))


def _measure(data: Dataset, workers: int) -> Row:
    job = Job.of(backend="inprocess", loss=data.loss, C=data.C, l1_ratio=1.0, tol=GAP)
    outcome = session.fit(job, data.sources(workers))
    if outcome.report["status"] != "converged":
        raise RunError(f"The lasso did not converge on {data.name}. Try a smaller --C.")
    pooled, x = Pooled.of(data, outcome)
    target = (1 + GAP) * least_loss(pooled, x)
    reached = next((row for row in outcome.history if row.loss <= target), None)
    if reached is None:
        raise RunError(f"The fit of {data.name} claimed a gap that SciPy's solver refutes.")
    size = total(outcome.report["communication"], "bytes")
    dense = 2 * 4 * workers * len(pooled.penalty.covered(x))
    baseline, gradients = best_baseline(pooled, target)
    path = _path(job, data, workers)
    return {
        "data": data.name,
        "C": data.C,
        "optimum": f"{target / (1 + GAP):.10g}",
        "kept": int(np.count_nonzero(pooled.penalty.covered(x))),
        "dense round, kB": dense / 1e3,
        "rounds to reach": reached.round + 1,
        "kB to reach": reached.bytes / 1e3,
        "rounds to prove": outcome.report["rounds"],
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


def _targets(rows: list[Row]) -> list[Row]:
    def column(name: str) -> list[float]:
        return [row[name] for row in rows]

    def at_most(measure: str, found: float, limit: float) -> Row:
        met = "yes" if found <= limit else "no"
        return {"measure": measure, "found": found, "target": f"≤ {limit:g}", "met": met}

    def at_least(measure: str, found: float, limit: float) -> Row:
        met = "yes" if found >= limit else "no"
        return {"measure": measure, "found": found, "target": f"≥ {limit:g}", "met": met}

    shares = column("in dense rounds")
    reaching, proving = column("times fewer bytes to reach"), column("times fewer to prove")
    return [
        at_most("a fit in dense rounds, at worst", max(shares), 1),
        at_most("the same, geometric mean", float(np.exp(np.mean(np.log(shares)))), 0.5),
        at_most("its rounds, at worst", max(column("rounds to prove")), 300),
        at_most("a path in fits, at worst", max(column("path, in fits")), 6),
        at_least(
            "times fewer bytes than the baseline to reach the gap, at worst", min(reaching), 100
        ),
        at_least("the same with our proof counted, though it has none", min(proving), 100),
    ]


def _path(job: Job, data: Dataset, workers: int) -> Progress:
    """The cost of a path on all rows, as cross-validation plays it but with no folds."""
    options = job.options
    with closing(backends.launch(data.sources(workers), job.placement, options)) as transport:
        cluster = Cluster(transport, Roster(workers), options.timing, threading.Event())
        cluster.assemble()
        state = launch.begin(
            cluster, replace(options, model=replace(options.model, C=1e-100)), None
        )
        coordinator, weight = Coordinator(cluster, state, options), state.setup.weight

        def fit() -> int:
            ending = coordinator.run(lambda progress: None, lambda: None, lambda: None)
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
