"""Whole fits, judged by scikit-learn's optimum and by the meter."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from support import classification, fit, model, regression, shards

from rsnag.bench.harness import Dataset, SolvedProblem, datasets
from rsnag_common.losses import LOSSES
from rsnag_common.methods.adaptive import ADAPTIVE, backlog, safeguard, shard, subspace
from rsnag_common.penalties import ridge
from rsnag_common.problem import audit
from rsnag_common.problem.task import Plan, Problem, Site, Task
from rsnag_worker.objectives import design, evaluation, sparse_products
from rsnag_worker.objectives.linear import LinearObjective

WIDE = {"rows": 80, "features": 1200, "density": 0.03}


def made(loss, **shape):
    if loss == "squared":
        return Dataset(loss, *regression(**shape), loss)
    return Dataset(loss, *classification(classes=2 + (loss == "softmax"), **shape), loss)


def check(data, tol=1e-8, intercept=True, sources=None, **options):
    outcome = fit(
        sources or data.sources(3),
        loss=data.loss,
        C=data.C,
        tol=tol,
        intercept=intercept,
        max_rounds=5000,
        **options,
    )
    problem = SolvedProblem(data, 1, np.nan, intercept=intercept)
    solution = problem.ridge_solution()
    optimum, coefficients = (
        problem.loss(solution),
        solution.reshape(-1, problem.outputs)[:-1].T.ravel(),
    )
    assert outcome.report["status"] == "converged"
    assert -1e-10 <= outcome.report["loss"] / optimum - 1 <= tol
    # Strong convexity turns the gap into a distance, which checks the model as well as the loss.
    radius = np.sqrt(2 * tol * optimum * data.C * len(data.targets))
    assert np.linalg.norm(model(outcome).coef.ravel() - coefficients) <= 1.1 * radius
    assert not total(outcome.report["communication"]["by_phase"].get("recovery"), "bytes")
    return outcome.report


def total(traffic, what):
    return traffic[f"{what}_up"] + traffic[f"{what}_down"] if traffic else 0


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("loss", ["logistic", "squared", "softmax"])
def test_adaptive_finds_the_optimum(loss, intercept):
    report = check(made(loss, **WIDE), intercept=intercept, method="adaptive")
    assert (report["method"], report["fallbacks"]) == ("adaptive", [])


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
@pytest.mark.parametrize("bits", [4, 8, 32, 64])
def test_every_width_is_packed_both_ways_and_as_accurate(method, bits):
    data = made("logistic", rows=40, features=3000)
    rank = {"rank": 1500} if method == "adaptive" else {}
    report = check(data, tol=1e-10, method=method, bits=bits, **rank)
    rounds = report["communication"]["by_phase"]["rounds"]
    for way in ("up", "down"):
        assert 0.7 * bits < 8 * rounds[f"bytes_{way}"] / rounds[f"scalars_{way}"] < bits + 1.5


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_the_runs_and_kept_columns_of_large_problems_change_no_result(monkeypatch, loss):
    data = made(loss, rows=80, features=200, density=0.2)
    sources = replace(data, matrix=data.matrix * np.geomspace(0.1, 10, 200)).sources(2)
    options = {"method": "adaptive", "rank": 60, "bits": 64, "tol": 0, "max_rounds": 16}
    whole = fit(sources, **options)
    monkeypatch.setattr(shard, "_WORTH_KEEPING", 0)
    monkeypatch.setattr(backlog, "CHUNK", 7)
    monkeypatch.setattr(ridge, "_CHUNK", 17)
    monkeypatch.setattr(sparse_products, "_RUN_ENTRIES", 100)
    monkeypatch.setattr(evaluation, "_TERMS_CHUNK", 11)
    monkeypatch.setattr(evaluation, "_HESSIAN_CHUNK", 13)
    np.testing.assert_allclose(fit(sources, **options).x, whole.x, atol=1e-5)


@pytest.mark.parametrize("C", [0.01, 1000])
def test_shards_sorted_by_label(C):
    X, y = classification(**WIDE)
    order = np.argsort(y)
    data = Dataset("sorted", X[order], y[order], C=C)
    check(data, sources=data.sources(8), method="adaptive")


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
def test_features_in_wildly_different_units_at_four_bits(method):
    X, y = regression(300, 12)
    data = Dataset("units", (X + 2) * np.geomspace(1e-2, 1e5, 12), y, "squared")
    check(data, method=method, bits=4)


@pytest.mark.parametrize("rank", [1, 21])
def test_the_extreme_ranks(rank):
    check(made("logistic"), tol=1e-6, method="adaptive", rank=rank)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
def test_features_that_a_site_lacks_do_not_travel(method):
    X, y = classification(40, 600)
    apart = sp.block_diag([X[:20], X[20:], np.zeros((0, 800))], format="csr")
    options = {"method": method, "bits": 64, "max_rounds": 20, "tol": 0, "intercept": False}
    rank = {"rank": 1200} if method == "adaptive" else {}
    traffic = fit(shards(apart, y), **options, **rank).report["communication"]["by_phase"]["rounds"]
    vectors = 2 * (10 if rank else 20)
    for way in ("up", "down"):
        assert traffic[f"scalars_{way}"] / vectors == pytest.approx(600, rel=0.1)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
def test_a_warm_start_far_off_and_on_features_that_nobody_holds(method):
    data = made("logistic", **WIDE)
    start = 30 * np.random.default_rng(0).normal(size=1201)
    check(data, method=method, bits=4, start=start)


@pytest.mark.parametrize("scale", [0, 1])
def test_parallel_directions_do_not_part_the_model_from_its_loss(scale):
    X, y = classification(40, 2)
    outcome = fit(shards(scale * X, y), method="adaptive", tol=0, max_rounds=150)
    fitted = model(outcome)
    margins = (scale * X @ fitted.coef[0] + fitted.intercept) * (2 * y - 1)
    loss = np.logaddexp(0, -margins).mean() + (fitted.coef**2).sum() / 80
    assert outcome.report["loss"] == pytest.approx(loss, rel=1e-12)


def test_steps_that_overshoot_are_shortened(monkeypatch):
    exact = subspace.minimiser
    monkeypatch.setattr(subspace, "minimiser", lambda *model: 5 * exact(*model))
    assert check(made("logistic"), tol=1e-6, method="adaptive")["fallbacks"] == []


@pytest.mark.parametrize(
    ("factor", "symptom"),
    [(0.0, "too little progress"), (-1e9, "raising the loss"), (np.nan, "too large")],
)
def test_a_run_in_trouble_falls_back_and_says_so(monkeypatch, factor, symptom):
    exact = subspace.minimiser
    monkeypatch.setattr(subspace, "minimiser", lambda *model: factor * exact(*model))
    monkeypatch.setattr(safeguard, "_MAX_RETREATS", 3)
    (fallback,) = check(made("logistic"), method="adaptive")["fallbacks"]
    assert (fallback["from"], fallback["to"]) == ("adaptive", "lbfgs")
    assert symptom in fallback["reason"]


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
@pytest.mark.parametrize("rounds", [6, 7])
def test_a_resumed_run_repeats_the_unbroken_one(tmp_path, method, rounds):
    sources = made("softmax", **WIDE).sources(2)
    options = {"method": method, "bits": 4, "tol": 0}
    fit(sources, out=tmp_path, max_rounds=rounds, **options)
    resumed = fit(sources, out=tmp_path, resume=True, max_rounds=20, **options)
    np.testing.assert_allclose(resumed.x, fit(sources, max_rounds=20, **options).x, atol=1e-7)


def test_adaptive_sends_less_than_lbfgs_on_wide_public_data(data_dir, reference):
    data = datasets.load("duke", data_dir / "duke.svm.gz")
    goal = {"target_loss": (1 + 1e-4) * reference["duke"]["optimum_with_intercept"], "tol": 0}
    ours, theirs = (
        fit(data.sources(4), method=method, bits=4, **goal).report
        for method in ("adaptive", "lbfgs")
    )
    assert ours["status"] == theirs["status"] == "target"
    assert total(ours["communication"], "bytes") < total(theirs["communication"], "bytes")


@pytest.mark.parametrize("bits", [4, 8, 32, 64])
def test_lbfgs_on_ill_conditioned_public_data(data_dir, bits):
    data = datasets.load("cpusmall", data_dir / "cpusmall.svm.gz")
    check(Dataset("cpu", data.matrix, data.targets, "squared"), method="lbfgs", bits=bits)


class Halves:
    """The method's halves with nothing between them, on three sites whose rows have weights."""

    def __init__(self, X, y, weights, loss="logistic", offsets=None, unpenalised=(), l2=1e-2):
        self.X = design.with_constant(design.by_column(X), 1.0)
        self.y, self.weights, self.loss = y, weights / weights.sum(), LOSSES[loss]
        self.offsets = np.zeros(len(y)) if offsets is None else offsets
        self.oracles, self.sites = [], []
        for rows in np.array_split(np.arange(len(y)), 3):
            share = self.weights[rows].sum()
            local = self.weights[rows] / (share or 1)
            matrix, bound = design.by_column(self.X[rows]), y.mean() * (loss == "poisson")
            self.oracles.append(
                LinearObjective(matrix, y[rows], local, self.loss, 1, self.offsets[rows], bound)
            )
            self.sites.append(Site(len(rows), share, 1, 1, revision=1))
        d = self.X.shape[1]
        problem = Problem(d, 1, 1, l2, l2, 1, 1, 1, loss, unpenalised=unpenalised)
        self.build(Task(problem, Plan("adaptive", "coordinate", d // 5, 4)))

    def build(self, task):
        self.task = task
        inits = [ADAPTIVE.worker.worker_init(task, oracle) for oracle in self.oracles]
        self.half = ADAPTIVE.coordinator(task, self.sites, inits)
        self.workers = [
            ADAPTIVE.worker(task, oracle, self.half.coordinator_init(site))
            for site, oracle in enumerate(self.oracles)
        ]

    def retarget(self, l2):
        problem = replace(self.task.problem, l2=l2, mu=l2)
        parts = self.half.retarget_parts(problem)
        for worker in self.workers:
            worker.retarget(problem, parts)
        self.half.retarget(problem)
        self.task = replace(self.task, problem=problem)

    @np.errstate(all="ignore")
    def play(self):
        half, answers, loss = self.half, [], 0.0
        for site, instruction in enumerate(half.instructions(7)):
            worker = self.workers[site]
            worker.advance(instruction)
            answers.append(half.decode(site, worker.answer(7)))
            loss += half.shares[site] * worker.oracle.loss(worker.point)
        half.advance(7)
        loss += half.problem.penalty.value(half.x)
        assert half.update(answers, loss).fallback is None
        return loss

    def rounds_to_optimum(self):
        """By SciPy's L-BFGS on the pooled rows."""
        penalty, targets = self.task.problem.penalty, self.loss.recode(self.y)

        def objective(x):
            margins = self.X @ x + self.offsets
            slopes = self.weights * self.loss.derivatives(margins, targets)
            value = self.weights @ self.loss.values(margins, targets) + penalty.value(x)
            return value, self.X.T @ slopes + penalty.gradient(x)

        options = {"ftol": 0, "gtol": 1e-10}
        best = minimize(objective, 0 * self.half.x, jac=True, method="L-BFGS-B", options=options)
        rounds = next(k for k in range(3000) if self.play() <= best.fun * (1 + 1e-7))
        assert objective(self.half.x)[0] == pytest.approx(best.fun, rel=2e-7)
        for worker in self.workers:
            margins = worker.oracle.matrix @ self.half.x + worker.oracle.offsets
            np.testing.assert_allclose(worker.oracle.margins(worker.point), margins, atol=1e-8)
        return rounds


def test_a_path_of_penalties_takes_fewer_rounds_than_its_fits_from_cold():
    X, y = classification(90, 300, density=0.1)
    weights, path = np.arange(90.0) >= 40, np.geomspace(1e-1, 1e-4, 7)
    warm, rounds = Halves(X, y, weights), 0
    for l2 in path:
        warm.retarget(l2)
        rounds += warm.rounds_to_optimum()
    assert rounds < 0.75 * sum(Halves(X, y, weights, l2=l2).rounds_to_optimum() for l2 in path)


@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_halves_rebuilt_after_a_change_of_penalty_go_on_alike(rounds):
    X, y = classification(90, 300, density=0.05)
    kept, rebuilt = (Halves(X, y, np.ones(90)) for _ in range(2))
    for l2, count in (1e-2, 9), (1e-3, 10), (1e-4, rounds):
        kept.retarget(l2)
        for _ in range(count):
            kept.play()
    rebuilt.build(kept.task)
    rebuilt.half.restore(kept.half.state())
    for site, worker in enumerate(rebuilt.workers):
        np.testing.assert_equal(kept.workers[site].state(), kept.half.site_state(site))
        seen = audit.checksum(kept.half.site_state(site), 1)
        for state in kept.workers[site].audited_state(), kept.half.audited_site_state(site):
            assert not audit.has_drifted(seen, state, 1)
        assert audit.has_drifted(seen, worker.audited_state(), 1)
        worker.restore(kept.half.site_state(site))
    for _ in range(8):
        assert rebuilt.play() == pytest.approx(kept.play(), rel=1e-9)


@pytest.mark.parametrize("unpenalised", [(), (0, 7)])
@pytest.mark.parametrize("spread", [0.3, 2.5])
def test_counts_with_exposures(spread, unpenalised):
    rng = np.random.default_rng(0)
    X, offsets = classification(300, 60, density=0.2)[0], rng.normal(size=300)
    y = rng.poisson(np.exp(offsets + X @ rng.normal(size=60) * spread / 3.5)).astype(float)
    offsets += np.log(y.sum() / np.exp(offsets).sum())
    assert Halves(X, y, np.ones(300), "poisson", offsets, unpenalised).rounds_to_optimum() < 3000
