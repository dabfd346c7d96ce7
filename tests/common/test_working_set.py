"""The lasso and the elastic net, against scikit-learn and a dense solver on the pooled rows."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.linear_model import ElasticNet, LogisticRegression
from support import classification, fit, model, regression, shards, write_libsvm

import rsnag
from rsnag.bench import lasso as benchmark
from rsnag.bench.harness import Bench, DataOptions
from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.losses import LOSSES
from rsnag_common.methods.working_set import WORKING_SET, bits
from rsnag_common.problem.task import Plan, Problem, Site, Task
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.objectives import design
from rsnag_worker.objectives.linear import LinearObjective
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

WIDE = classification(60, 300, density=0.15)


def lasso(X, y, cuts=3, **options):
    outcome = fit(shards(X, y, cuts), **{"l1_ratio": 1.0, "tol": 1e-10, **options})
    assert outcome.report["status"] == "converged"
    return outcome


def elastic_net(X, y, C, ratio=1.0, weights=None, intercept=True):
    """scikit-learn's model, and its objective."""
    weights = np.ones(len(y)) if weights is None else weights
    alpha = 1 / (C * weights.sum())
    found = ElasticNet(alpha, l1_ratio=ratio, fit_intercept=intercept, tol=1e-14, max_iter=10**6)
    w = found.fit(X, y, weights).coef_
    misfit = np.average((found.predict(X) - y) ** 2, weights=weights) / 2
    return found, misfit + alpha * (ratio * np.abs(w).sum() + (1 - ratio) / 2 * w @ w)


def saga(X, y, C, ratio=1.0, **options):
    options = {"solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0, **options}
    return LogisticRegression(C=C, l1_ratio=ratio, **options).fit(X, y)


def assert_same_model(outcome, expected, tolerance=1e-6):
    found = model(outcome)
    assert found.coef.ravel() == pytest.approx(expected.coef_.ravel(), abs=tolerance)
    assert np.array_equal(found.coef.ravel() != 0, expected.coef_.ravel() != 0)
    assert found.intercept == pytest.approx(expected.intercept_, abs=tolerance)


@pytest.mark.parametrize("ratio", [1.0, 0.5])
@pytest.mark.parametrize("by_label", [False, True])
def test_logistic_models_are_scikit_learns(ratio, by_label):
    X, y = WIDE[0].toarray(), WIDE[1]
    order = np.argsort(y, kind="stable") if by_label else np.arange(len(y))
    outcome = lasso(sp.csr_array(X[order]), y[order], C=0.7, l1_ratio=ratio, tol=1e-13)
    assert_same_model(outcome, saga(X, y, 0.7, ratio))
    assert 5 < np.count_nonzero(outcome.x) < 100


def test_softmax_models_are_scikit_learns():
    X, y = classification(90, 30, classes=3)
    assert_same_model(lasso(X, y, C=0.3), saga(X, y, 0.3))


def test_with_no_intercept_the_model_is_liblinears():
    X, y = WIDE[0].toarray(), WIDE[1]
    expected = saga(X, y, 1.0, solver="liblinear", fit_intercept=False)
    assert_same_model(lasso(X, y, C=1.0, intercept=False), expected)


@pytest.mark.parametrize("ratio", [1.0, 0.3])
def test_weighted_regressions_are_scikit_learns_though_a_site_has_no_weight(ratio):
    X, y = regression(80, 120)
    weights = np.random.default_rng(0).integers(0, 4, 80) * (np.arange(80) >= 20.0)
    blocks = np.array_split(np.arange(80), 4)
    sources = [TableSource(f"site {b[0]}", array_table(X[b], y[b], weights[b])) for b in blocks]
    outcome = fit(sources, C=0.01, l1_ratio=ratio, tol=1e-14)
    assert_same_model(outcome, elastic_net(X, y, 0.01, ratio, weights)[0])


def test_duplicate_columns_share_one_columns_weight():
    X, y = regression(50, 60)
    expected, least = elastic_net(X, y, 0.02)
    outcome = lasso(np.hstack([X, X, X]), y, C=0.02)
    assert outcome.report["loss"] == pytest.approx(least, rel=1e-10)
    assert model(outcome).coef.reshape(3, -1).sum(axis=0) == pytest.approx(expected.coef_, abs=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_columns_may_be_in_very_different_units(standardize):
    X, y = regression(200, 50)
    X = (X + 2) * 10.0 ** np.linspace(-3, 3, 50)
    scale = X.std(axis=0) if standardize else 1.0
    expected, least = elastic_net(X / scale, y, 0.02)
    outcome = lasso(X, y, C=0.02, standardize=standardize, tol=1e-9)
    assert outcome.report["loss"] == pytest.approx(least, rel=1e-9)
    assert model(outcome).coef.ravel() * scale == pytest.approx(expected.coef_, rel=1e-4)


def test_a_penalty_that_keeps_nothing_leaves_the_intercept():
    X, y = WIDE
    found = model(lasso(X, y, C=1e-3))
    assert not found.coef.any()
    assert found.intercept == pytest.approx(np.log(y.mean() / (1 - y.mean())), abs=1e-4)


def test_narrow_dense_data_takes_tens_of_rounds():
    X, y = classification(500, 12)
    assert lasso(X + X[:, :1], y, C=0.5).report["rounds"] < 60


def test_at_round_off_it_stops_by_itself_with_all_the_digits():
    X, y = regression(40, 60)
    outcome = fit(shards(X, y), C=0.02, l1_ratio=1.0, tol=0)
    assert outcome.report["rounds"] < 500
    assert_same_model(outcome, elastic_net(X, y, 0.02)[0], 1e-10)


def test_a_wide_fit_costs_less_than_one_dense_round():
    X, y = classification(200, 20_000, density=0.01)
    traffic = lasso(X, y, 4, C=0.4, tol=1e-4).report["communication"]
    assert traffic["bytes_up"] + traffic["bytes_down"] < 0.5 * (20_000 * 4 * 2 * 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "L1 part"),
        ({"l1_ratio": 1, "bits": 8}, "--bits"),
        ({"l1_ratio": 1, "rank": 3}, "--rank"),
    ],
)
def test_what_it_cannot_take_is_refused(options, message):
    with pytest.raises(rsnag.InputError, match=message):
        fit(shards(*WIDE), method="working-set", **options)


def test_a_worker_lost_at_every_round_changes_nothing(monkeypatch, caplog):
    expected, seen, send = lasso(*WIDE, C=1.0, tol=1e-4), set(), InProcessTransport.send

    def faulty(self, connection, data):
        number, request = wire.decode_down(data)
        if isinstance(request, m.Round) and number not in seen:
            seen.add(number)
            self._events.append(Event(EventKind.CLOSED, connection))
        else:
            send(self, connection, data)

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    assert np.array_equal(lasso(*WIDE, C=1.0, tol=1e-4).x, expected.x)
    assert len(seen) == expected.report["rounds"]
    assert "drifted" not in caplog.text


def test_a_run_is_resumed_and_then_taken_to_a_tighter_tolerance(tmp_path):
    options = {"C": 1.0, "l1_ratio": 1.0, "tol": 1e-4, "out": tmp_path}
    fit(shards(*WIDE, 3), lambda progress: progress.round >= 9, **options)
    assert np.array_equal(lasso(*WIDE, resume=True, **options).x, lasso(*WIDE, tol=1e-4).x)
    tighter = lasso(*WIDE, resume=True, **options | {"tol": 1e-11})
    assert tighter.x == pytest.approx(lasso(*WIDE).x, abs=1e-7)


class Pooled:
    """A problem whose last column is the intercept's, with a dense solver of its own."""

    def __init__(self, loss, rows=90, features=70, unpenalised=0):
        rng = np.random.default_rng(1)
        self.loss, self.outputs = loss, 3 if loss == "softmax" else 1
        X = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < 0.3)
        X[: rows // 3, -20:] = 0.0
        X[:, :unpenalised] = 3 + rng.normal(size=(rows, 1)) + rng.normal(size=(rows, unpenalised))
        scores = X[:, 5:13] @ rng.normal(size=(8, 3)) / 2
        self.offsets = rng.normal(size=rows) / 2 if loss == "poisson" else None
        self.y = {
            "logistic": scores[:, 0] + rng.logistic(size=rows) > 0.5,
            "squared": scores[:, 0] + rng.normal(size=rows) + 2,
            "softmax": (scores + rng.gumbel(size=scores.shape)).argmax(axis=1),
            "poisson": rng.poisson(np.exp(scores[:, 0])),
        }[loss].astype(float)
        self.X = np.column_stack([X, np.ones(rows)])
        self.weights = rng.integers(0, 3, rows) * (np.arange(rows) < rows - 10.0)
        self.weights = self.weights / self.weights.sum()
        self.blocks = np.array_split(np.arange(rows), [rows // 3, rows // 2, rows - 10])
        self.dimension = self.X.shape[1] * self.outputs
        self.unpenalised = tuple(range(unpenalised * self.outputs))
        self.covered = np.ones(self.dimension)
        self.covered[[*self.unpenalised, *range(-self.outputs, 0)]] = 0.0

    def problem(self, l1, l2=0.0):
        shape = self.dimension, self.outputs, self.outputs
        return Problem(*shape, l2, 0, 1, 1, 1, self.loss, "elastic-net", l1, self.unpenalised)

    def oracle(self, block):
        weights = self.weights[block] / (self.weights[block].sum() or 1)
        offsets = None if self.offsets is None else self.offsets[block]
        matrix = design.by_column(sp.csr_array(self.X[block]))
        curvature = float(self.loss == "poisson")
        loss = LOSSES[self.loss]
        return LinearObjective(
            matrix, self.y[block], weights, loss, self.outputs, offsets, curvature
        )

    def misfit(self, x):
        z, y = self.X @ x.reshape(-1, self.outputs), self.y[:, None]
        if self.loss == "softmax":
            own = y == np.arange(3)
            values, slopes = -log_softmax(z, axis=1) * own, softmax(z, axis=1) - own
        elif self.loss == "logistic":
            values, slopes = np.logaddexp(0, z) - y * z, (1 + np.tanh(z / 2)) / 2 - y
        elif self.loss == "squared":
            values, slopes = (z - y) ** 2 / 2, z - y
        else:
            z = z + self.offsets[:, None]
            values, slopes = np.exp(z) - y + y * (np.log(np.maximum(y, 1)) - z), np.exp(z) - y
        return (self.weights @ values).sum(), ((self.X.T * self.weights) @ slopes).ravel()

    def solve(self, l1, l2=0.0):
        """By SciPy's L-BFGS-B, with x as the difference of two positive parts."""

        def objective(parts):
            plus, minus = parts.reshape(2, -1)
            value, gradient = self.misfit(x := plus - minus)
            value += self.covered @ (l1 * (plus + minus) + l2 / 2 * x**2)
            gradient += l2 * self.covered * x
            return value, np.concatenate([gradient, -gradient]) + l1 * np.tile(self.covered, 2)

        start, options = np.zeros(2 * self.dimension), {"ftol": 0, "gtol": 1e-12, "maxcor": 30}
        found = minimize(
            objective, start, jac=True, bounds=[(0, None)] * len(start), options=options
        )
        return found.fun, np.subtract(*found.x.reshape(2, -1))


class Halves:
    """Both halves, played without a coordinator's loop."""

    def __init__(self, data, problem, tolerance, start=None):
        self.data, self.tolerance = data, tolerance
        self.sites = [Site(len(b), data.weights[b].sum(), data.dimension, 1) for b in data.blocks]
        self.oracles = [data.oracle(block) for block in data.blocks]
        self.task = Task(problem, Plan("working-set", "", data.dimension, 4), start)
        self.rounds, self.bytes, self.bounds = 0, 0, []
        self.build()

    def build(self):
        self.half = WORKING_SET.coordinator(self.task, self.sites, [()] * len(self.sites))
        self.half.tolerance = self.tolerance
        inits = map(self.half.coordinator_init, range(len(self.sites)))
        self.workers = [
            WORKING_SET.worker(self.task, *each) for each in zip(self.oracles, inits, strict=True)
        ]

    def rebuild(self):
        """From the task and the saved state alone, as after a crash of everything."""
        state = {name: array.copy() for name, array in self.half.state().items()}
        self.build()
        self.half.restore(state)
        for site, worker in enumerate(self.workers):
            worker.restore(self.half.site_state(site))

    def retarget(self, problem):
        for worker in self.workers:
            worker.retarget(problem, self.half.retarget_parts(problem))
        self.half.retarget(problem)
        self.task = replace(self.task, problem=problem)

    def exchange(self):
        payloads = []
        for worker, instruction in zip(self.workers, self.half.instructions(0), strict=True):
            worker.advance(instruction)
            payloads.append(worker.answer(0))
            self.bytes += len(instruction.payload.values) + len(payloads[-1].values)
        return payloads

    def play(self):
        half = self.half
        answers = [half.decode(*each) for each in enumerate(self.exchange())]
        half.advance(0)
        self.loss = np.dot(half.shares, [worker.loss() for worker in self.workers])
        self.loss += half.problem.penalty.value(half.x)
        assert not half.update(answers, self.loss).stalled
        self.rounds += 1
        self.bounds.append((self.loss, half.gap_bound()))
        return half.gap_bound() <= self.tolerance * (self.loss - half.gap_bound())

    def converge(self, after_each=lambda: None):
        with np.errstate(all="ignore"):
            while not self.play():
                after_each()
        return self


@pytest.mark.parametrize("loss", ["logistic", "squared", "softmax", "poisson"])
@pytest.mark.parametrize(("l2", "unpenalised"), [(0.0, 0), (0.01, 0), (0.0, 3)])
def test_every_bound_is_true_and_the_last_is_met_at_the_optimum(loss, l2, unpenalised):
    data = Pooled(loss, unpenalised=unpenalised)
    least, expected = data.solve(0.03, l2)
    run = Halves(data, data.problem(0.03, l2), 1.0)
    for run.tolerance in 0.3, 1e-2, 1e-4, 1e-11:
        run.half.tolerance = run.tolerance
        run.play()
        run.converge()
    assert all(value - least <= bound + 1e-14 for value, bound in run.bounds)
    assert run.loss == pytest.approx(least, rel=1e-10)
    assert run.half.x * data.covered == pytest.approx(expected * data.covered, abs=1e-4)
    assert np.array_equal(run.half.x * data.covered != 0, np.abs(expected * data.covered) > 1e-9)


def test_sites_stay_in_step_with_right_margins_for_all_rows_and_any_round_can_be_the_last():
    data = Pooled("poisson")
    start = np.random.default_rng(0).normal(size=data.dimension) * (
        np.arange(data.dimension) % 4 == 0
    )
    run = Halves(data, data.problem(0.03), 1e-6, start)

    def check():
        for site, (worker, block) in enumerate(zip(run.workers, data.blocks, strict=True)):
            np.testing.assert_equal(worker.state(), run.half.site_state(site))
            assert worker.point[data.dimension :] == pytest.approx(data.X[block] @ run.half.x)
        state = run.half.state()
        run.half.finalise()
        run.half.advance(0)
        value = data.misfit(run.half.x)[0] + run.half.problem.penalty.value(run.half.x)
        assert value == pytest.approx(min(loss for loss, _ in run.bounds), rel=1e-9)
        run.half.restore(state)

    assert run.converge(check).loss == pytest.approx(data.solve(0.03)[0], rel=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_path_begins_at_the_critical_penalty_and_survives_a_rebuild_at_every_round(loss):
    data = Pooled(loss)
    plain, rebuilt = (Halves(data, data.problem(1e100), 1e-6).converge() for _ in range(2))
    assert plain.rounds < 25
    critical = np.abs(data.misfit(data.solve(10.0)[1])[1]).max()
    assert critical <= plain.half.critical_l1() <= 1.05 * critical
    for share in 1.05, 0.6, 0.3, 0.5:
        for run in plain, rebuilt:
            run.retarget(data.problem(share * critical, share * critical / 9))
        assert plain.half.gap_bound() == np.inf
        rebuilt.rebuild()
        assert np.array_equal(plain.converge().half.x, rebuilt.converge(rebuilt.rebuild).half.x)
        least, _ = data.solve(share * critical, share * critical / 9)
        assert plain.loss == pytest.approx(least, rel=1e-6)
        assert (plain.half.x * data.covered).any() == (share < 1)


@pytest.mark.parametrize("exposure", [-4.0, -6.0, -8.0])
def test_a_first_move_that_overshoots_a_poisson_loss_by_far_is_taken_back(exposure):
    data = Pooled("poisson", features=30)
    data.offsets += exposure
    run = Halves(data, data.problem(0.03), 1e-8).converge()
    assert max(loss for loss, _ in run.bounds) > 1e10
    assert run.loss == pytest.approx(data.solve(0.03)[0], rel=1e-7)


@pytest.mark.parametrize("after", [1, 4, 7, 12])
def test_it_goes_on_after_a_round_whose_answers_overflowed(after):
    data = Pooled("poisson")
    run = Halves(data, data.problem(0.03), 1e-8)
    for _ in range(after):
        run.play()
    run.exchange()
    run.half.advance(0)
    assert not run.half.overflow().stalled
    assert run.converge().loss == pytest.approx(data.solve(0.03)[0], rel=1e-8)


def test_a_damaged_answer_is_refused_or_at_least_finite():
    data, rng = Pooled("logistic"), np.random.default_rng(0)
    run = Halves(data, data.problem(0.03), 1e-4)

    def damage():
        payload = run.exchange()[0]
        run.rebuild()
        with pytest.raises(ProtocolError):
            run.half.decode(0, replace(payload, values=payload.values + b"\x01"))
        for size in range(0, 2 * len(payload.values), 5):
            try:
                report = run.half.decode(0, replace(payload, values=rng.bytes(size)))
            except ProtocolError:
                continue
            assert all(np.isfinite(values).all() for _, values in report.gradients)

    run.converge(damage)


LEVELS = st.integers(-(2**bits.WIDEST) + 1, 2**bits.WIDEST - 1) | st.integers(-3, 3)


@given(st.lists(LEVELS, max_size=60), st.integers(0, 200), st.integers(-(10**6), 10**6))
def test_bits_are_read_as_they_were_written(levels, zeros, number):
    values = np.random.default_rng(0).permutation(np.array(levels + [0] * zeros, np.int64))
    out = bits.Writer()
    out.integers(values)
    out.integer(number, 3)
    out.subset(np.flatnonzero(values))
    source = bits.Reader(out.finish())
    assert np.array_equal(source.integers(len(values)), values)
    assert source.integer(3) == number
    assert np.array_equal(source.subset(len(values)), np.flatnonzero(values))
    source.finish()


@pytest.mark.parametrize("spread", [0.2, 0.4, 1, 30])
def test_bits_come_near_the_entropy(spread):
    values = np.rint(np.random.default_rng(0).normal(size=20_000) * spread).astype(np.int64)
    counts = np.unique(values, return_counts=True)[1]
    out = bits.Writer()
    out.integers(values)
    assert 8 * len(out.finish()) < 1.15 * -(counts @ np.log2(counts / len(values)))


def test_the_benchmark_finds_scikit_learns_optimum_and_a_baseline_that_reaches_it(tmp_path):
    X, y = regression(30, 200)
    file = write_libsvm(tmp_path / "small.svm", X, y)
    benchmark.run(Bench("lasso", tmp_path, [file], reading=DataOptions(C=0.02, workers=2)))
    (row,) = csv.DictReader((tmp_path / "lasso.csv").read_text().splitlines())
    assert float(row["optimum"]) == pytest.approx(elastic_net(X, y, 0.02)[1], rel=1e-8)
    assert float(row["kB to reach"]) < float(row["kB to prove"]) < float(row["path, kB"])
    assert 5 < int(row["its gradients"]) < 500
