"""The working-set method's traffic, against one dense round and against dense L-BFGS."""

import math
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from rsnag import backends, session
from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset, Reading
from rsnag.bench.progress import tracked
from rsnag.bench.race import GAP
from rsnag.bench.results import Results, Row, Settings
from rsnag.job import Job
from rsnag.results.reports import total
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError
from rsnag_common.losses import LOSSES
from rsnag_common.messages import Stop
from rsnag_common.methods.working_set.coordinator import WorkingSetCoordinator
from rsnag_common.penalties.elastic_net import ElasticNet
from rsnag_server import launch
from rsnag_server.coordinator import Coordinator
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.roster import Roster
from rsnag_server.run import Outcome
from rsnag_server.setup.constants import penalised
from rsnag_server.state import Progress
from rsnag_worker.objectives import design
from rsnag_worker.objectives.linear import LinearObjective

_TARGET_SETS = {"duke": 1.0, "dorothea": 0.5, "rt_polarity": 5.0, "imdb": 0.1}
"""The sets that the targets are stated for, each with its C."""
_PATH_LENGTH = 20
_MEMORY = 30
_MOST_GRADIENTS = 3000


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
        f"and L-BFGS-B, each with {_MEMORY} remembered steps, and with and without scaling by the "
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
    pooled, x = _Pooled.of(data, outcome)
    target = (1 + GAP) * _bounded(_Count(pooled, -math.inf, _MOST_GRADIENTS), pooled.roots(), x)
    reached = next((row for row in outcome.history if row.loss <= target), None)
    if reached is None:
        raise RunError(f"The fit of {data.name} claimed a gap that SciPy's solver refutes.")
    size = total(outcome.report["communication"], "bytes")
    dense = 2 * 4 * workers * len(pooled.penalty.covered(x))
    baseline, gradients = _best_baseline(pooled, target)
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


@dataclass(frozen=True)
class _Pooled:
    """The problem on all rows, in the data's own units."""

    oracle: LinearObjective
    penalty: ElasticNet

    @classmethod
    def of(cls, data: Dataset, outcome: Outcome) -> tuple["_Pooled", Vector]:
        """With it comes the fit's model."""
        problem, rows, loss = outcome.setup.problem, len(data.targets), LOSSES[data.loss]
        coef, intercept = outcome.setup.units.coefficients(outcome.x, problem.outputs)
        x = np.append(coef.T.ravel(), intercept)
        matrix = design.with_constant(design.by_column(data.matrix), 1.0)
        oracle = LinearObjective(matrix, data.targets, np.full(rows, 1 / rows), loss, len(coef))
        intercepts = np.arange(coef.size, len(x))
        return cls(oracle, ElasticNet(len(x), intercepts, 0.0, problem.l1)), x

    def roots(self) -> Vector:
        """Of the Hessian's diagonal at zero, and one for an empty column."""
        size = self.oracle.dimension
        diagonal = self.oracle.curvatures(self.oracle.lift(np.zeros(size)), np.arange(size))
        return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


class _Over(Exception):
    pass


@dataclass
class _Count:
    """Counts a solver's gradients, and stops it at the target or at the end of its budget."""

    pooled: _Pooled
    target: float
    budget: int
    gradients: int = 0
    least: float = math.inf

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        """The loss and its gradient, without the penalty."""
        oracle = self.pooled.oracle
        point = oracle.lift(x)
        loss = oracle.loss(point)
        self.gradients += 1
        self.least = min(self.least, loss + self.pooled.penalty.value(x))
        if self.least <= self.target or self.gradients >= self.budget:
            raise _Over
        return loss, oracle.gradient(point)


def _best_baseline(pooled: _Pooled, target: float) -> tuple[str, int]:
    """Each later one may use only as many gradients as the best so far."""
    solvers: dict[str, Callable[[_Count, Vector, Vector], float]] = {
        "OWL-QN": _orthant_wise,
        "L-BFGS-B": _bounded,
    }
    roots = pooled.roots()
    best = "none reached it", _MOST_GRADIENTS
    for name, solver in solvers.items():
        for label, scales in (name, np.ones_like(roots)), (f"{name}, scaled", roots):
            count = _Count(pooled, target, best[1])
            if solver(count, scales, np.zeros_like(roots)) <= target:
                best = label, count.gradients
    return best


def _bounded(count: _Count, scales: Vector, start: Vector) -> float:
    """The least loss that SciPy finds, with x·scales as the difference of two positive parts."""
    from scipy.optimize import Bounds, minimize

    penalty = count.pooled.penalty
    prices = np.tile(penalty.orthant_gradient(start, np.ones_like(start)) / scales, 2)

    def objective(parts: Vector) -> tuple[float, Vector]:
        loss, gradient = count(np.subtract(*parts.reshape(2, -1)) / scales)
        scaled = gradient / scales
        return loss + float(prices @ parts), np.append(scaled, -scaled) + prices

    parts = np.maximum(np.append(start * scales, -start * scales), 0.0)
    options = {"maxcor": _MEMORY, "ftol": 1e-13, "gtol": 0.0}
    with suppress(_Over):
        minimize(objective, parts, jac=True, bounds=Bounds(0.0, np.inf), options=options)
    return count.least


def _orthant_wise(count: _Count, scales: Vector, start: Vector) -> float:
    """The least loss that Andrew and Gao's OWL-QN finds. Its pairs are cut down to the free
    coordinates, and only those at zero are held to the sign of steepest descent."""
    penalty, x = count.pooled.penalty, start
    pairs: list[tuple[Vector, Vector]] = []
    with suppress(_Over):
        loss, gradient = count(x)
        while (subgradient := penalty.least_subgradient(x, gradient)).any():
            free = np.flatnonzero((x != 0) | (subgradient != 0))
            cut = [(step[free], change[free]) for step, change in pairs]
            move = np.zeros_like(x)
            move[free] = -_two_loops(cut, subgradient[free] / scales[free]) / scales[free]
            signs = np.sign(np.where(x == 0, -subgradient, x)) * penalty.is_covered
            while True:
                trial = np.where((x + move) * signs < 0, 0.0, x + move)
                new_loss, new_gradient = count(trial)
                rise = new_loss - loss + penalty.change(x, trial)
                if rise <= 1e-4 * min(float(subgradient @ (trial - x)), 0.0):
                    break
                move /= 2
            pair = (trial - x) * scales, (new_gradient - gradient) / scales
            pairs = [*pairs[1 - _MEMORY :], pair]
            x, loss, gradient = trial, new_loss, new_gradient
    return count.least


def _two_loops(pairs: list[tuple[Vector, Vector]], subgradient: Vector) -> Vector:
    from scipy.optimize import LbfgsInvHessProduct

    pairs = [(step, change) for step, change in pairs if step @ change > 0]
    if not pairs:
        return np.asarray(subgradient / np.linalg.norm(subgradient))
    steps, changes = np.array(pairs).transpose(1, 0, 2)
    scale = (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    return np.asarray(scale * LbfgsInvHessProduct(steps, scale * changes).matvec(subgradient))
