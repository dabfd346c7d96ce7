"""`converged` is true, whatever the units, and a run that stops short says how far."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from support import LeastSquares, classification, fit, model, regression, shards

import rsnag
from rsnag.bench import answers
from rsnag_common.methods import lbfgs
from rsnag_server.stopping import curvature


@pytest.mark.parametrize("seed", range(60))
def test_awkward_problems_get_true_answers(seed):
    check_answer(answers.draw(seed))


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 16, 20, 37, 46])
def test_so_do_those_with_counts_weights_l1_or_bad_starts(seed):
    check_answer(answers.draw_harder(seed))


def check_answer(case):
    with np.errstate(all="ignore"):
        found = answers.outcome(case)
        if found == answers.UNPROVEN:
            found = answers.outcome(replace(case, options=case.options | {"method": "auto"}))
    assert found in ("converged", "separation, named")


def timestamps(rows=200):
    """The target depends on end − start, which is a ten-millionth of the spread of either."""
    rng = np.random.default_rng(0)
    start, duration = 1.7e12 + rng.integers(0, 3e10, rows), rng.integers(100, 3000, rows)
    load = rng.normal(size=rows)
    y = load + duration / 1000 + 0.3 * rng.normal(size=rows)
    plain = np.c_[load, (start - 1.7e12) / 1e10, duration, np.ones(rows)]
    optimum = np.linalg.lstsq(plain, y)[1][0] / (2 * rows)
    return np.c_[load, start, start + duration], y, optimum


@pytest.mark.parametrize("method", ["auto", "newton", "lbfgs", "adaptive", "nag"])
def test_nearly_collinear_timestamps_are_solved_or_warned_of(method):
    X, y, optimum = timestamps()
    report = fit(shards(X, y, [30]), l2=0.0, method=method, max_rounds=2000).report
    if report["status"] == "converged":
        assert report["loss"] == pytest.approx(optimum, rel=1e-6)
    else:
        assert method not in ("auto", "newton")
        assert report["gap"] >= report["loss"] - optimum - 1e-9
        assert "above the optimum" in report["warnings"][0]


def test_an_estimator_keeps_the_digits_of_timestamps():
    X, y, optimum = timestamps()
    residuals = rsnag.Ridge().fit(X, y).predict(X) - y
    assert np.mean(residuals**2) / 2 == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "adaptive"])
@pytest.mark.parametrize("scale", [1.0, 1e5])
def test_wide_data_with_one_column_of_seconds(method, scale):
    X, y = regression(rows=80, features=1100, density=0.02)
    seconds = 1.7e9 + np.random.default_rng(0).integers(0, 3e7, 80)
    outcome = fit(shards(sp.hstack([X, scale * seconds[:, None]], "csr"), y), method=method)
    days = (seconds - seconds.mean()) / 1e3  # units in which its penalty is still nothing
    expected = Ridge(solver="svd").fit(np.c_[X.toarray(), days], y)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef[0, :-1] == pytest.approx(expected.coef_[:-1], abs=2e-3)
    assert outcome.report["rounds"] < 2000


@pytest.mark.parametrize("method", ["auto", "lbfgs", "adaptive"])
def test_a_tolerance_below_round_off_still_converges(method):
    report = fit(shards(*classification(features=4)), method=method, tol=1e-40).report
    assert (report["status"], report["stop_reason"]) == ("converged", "tolerance")
    assert report["rounds"] < 1000


def test_a_quantised_run_that_crawls_stops_and_says_how_far_off_it_is(monkeypatch):
    accept = lbfgs.LbfgsCoordinator._accept

    def timid(self, gradient, loss):
        accept(self, gradient, loss)
        self._wanted = -1e-7 * gradient

    monkeypatch.setattr(lbfgs.LbfgsCoordinator, "_accept", timid)
    X, y = classification(features=4)
    report = fit(shards(X, y), method="lbfgs", bits=8).report
    assert (report["status"], report["stop_reason"]) == ("max_rounds", "no_progress")
    assert report["rounds"] <= 400
    assert report["gap"] >= report["loss"] - fit(shards(X, y), method="newton").report["loss"]
    with pytest.warns(Warning, match="stalled.*above the optimum"):
        rsnag.LogisticRegression(method="lbfgs", bits=8).fit(X, y)


def flagged():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 3))
    y = (rng.random(300) < expit(Z @ [1, -1, 0.5])).astype(float)
    return np.c_[Z, (y == 1) & (rng.random(300) < 0.1)], y


@pytest.mark.parametrize("method", ["auto", "lbfgs", "adaptive"])
@pytest.mark.parametrize("whole", [1e9, 0], ids=["narrow", "wide"])
def test_a_flag_seen_in_one_class_is_named(method, whole, monkeypatch):
    monkeypatch.setattr(curvature, "_WHOLE_OPERATIONS", whole)
    X, y = flagged()
    report = fit(shards(X, y), l2=0.0, method=method).report
    rest = X[:, 3] == 0
    fitted = LogisticRegression(C=np.inf, tol=1e-10).fit(X[rest, :3], y[rest])
    least = np.logaddexp(0, (1 - 2 * y[rest]) * fitted.decision_function(X[rest, :3])).sum() / 300
    assert (report["status"], report["stop_reason"]) == ("max_rounds", "separation")
    assert report["warnings"][0].startswith("Separation: '4' can predict some rows")
    assert report["loss"] == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("features", [3, 1200])
def test_complete_separation_is_named(features):
    X, _ = classification(40, features)
    with pytest.warns(Warning, match="Separation.*every row"):
        rsnag.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0)


def test_an_outlier_is_not_taken_for_the_optimum_or_for_separation():
    X, y = classification(100, 2)
    X[0, 0] = 1e8 * np.sign(LogisticRegression().fit(X, y).coef_[0, 0] * (y[0] - 0.5))
    expected = LogisticRegression(C=np.inf, tol=1e-12).fit(X[1:], y[1:])
    outcome = fit(shards(X, y), l2=0.0)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef == pytest.approx(expected.coef_, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "rs-nag"])
@pytest.mark.parametrize(("features", "scale"), [(4, 1e5), (4, 1e12), (230, 1e7)])
def test_a_large_variable_of_an_own_objective_hides_nothing(method, features, scale):
    A, b = regression(rows=600, features=features)
    optimum = np.linalg.lstsq(A, b)[1][0] / 1200
    A[:, 0] *= scale
    sites = [LeastSquares(A[k::2], b[k::2]) for k in range(2)]
    result = rsnag.minimize(sites, np.ones(features), method=method, max_rounds=1500)
    if result.status == "converged":
        assert result.loss == pytest.approx(optimum, rel=2e-6)
    else:
        assert (method, features) != ("auto", 4)
        assert result.report["warnings"]


def test_a_run_that_starts_at_the_optimum_has_converged():
    A, b = regression(features=4)
    assert rsnag.minimize([LeastSquares(A, b)], np.linalg.lstsq(A, b)[0]).status == "converged"


@pytest.mark.parametrize("method", ["auto", "lbfgs", "adaptive", "newton"])
def test_an_unpenalised_column_is_left_alone(method):
    X, y = regression(rows=40, features=6)
    outcome = fit(shards(X, y), unpenalised=("2",), l2=5.0, method=method, tol=1e-12)
    A, ridge = np.c_[X, np.ones(40)], np.diag([5.0, 0, 5, 5, 5, 5, 0])
    expected = np.linalg.solve(A.T @ A / 40 + ridge, A.T @ y / 40)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef[0] == pytest.approx(expected[:-1], abs=1e-5)


def test_numpy_scalars_work_as_options():
    X, y = regression()
    plain = rsnag.Ridge(seed=1, rank=3, tol=1e-4, workers=2).fit(X, y)
    options = {"seed": np.int64(1), "rank": np.uint8(3), "workers": np.int32(2)}
    assert np.array_equal(rsnag.Ridge(tol=np.float64(1e-4), **options).fit(X, y).coef_, plain.coef_)


@pytest.mark.parametrize("method", ["auto", "newton", "lbfgs", "adaptive"])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_units_of_the_target_do_not_matter(method, scale):
    X, y = regression(features=4)
    outcome = fit(shards(X, scale * y), method=method, tol=1e-10)
    if outcome.report["status"] == "converged":
        assert model(outcome).coef[0] / scale == pytest.approx(Ridge().fit(X, y).coef_, rel=1e-4)
    else:
        assert method in ("lbfgs", "adaptive")
        assert "above the optimum" in outcome.report["warnings"][0]


@pytest.mark.parametrize("l2", [0.0, 1e-3])
def test_an_own_objective_with_two_timestamps(l2):
    X, y, _ = timestamps()
    A = np.c_[X, np.ones(len(y))]
    result = rsnag.minimize([LeastSquares(A[k::2], y[k::2]) for k in range(2)], l2=l2)
    plain = np.c_[X[:, 0], X[:, 1] / 1e12, (X[:, 2] - X[:, 1]) / 1e3, np.ones(len(y))]
    ridge = np.sqrt(l2 * len(y)) * np.diag([1, 0, 1e-3 * 2**0.5, 1])
    optimum = np.linalg.lstsq(np.r_[plain, ridge], np.r_[y, np.zeros(4)])[1][0] / (2 * len(y))
    assert result.status == "converged"
    assert result.loss == pytest.approx(optimum, rel=2e-6)


def test_an_own_objective_with_a_redundant_variable_stays_put():
    A, b = regression(features=4)
    optimum = np.linalg.lstsq(A, b)[1][0] / 120
    sites = [LeastSquares(np.c_[A, A[:, :1] / 3][k::2], b[k::2]) for k in range(2)]
    result = rsnag.minimize(sites, method="newton")
    assert (result.status, result.loss) == ("converged", pytest.approx(optimum))
    assert np.abs(result.x).max() < 1e3


def test_a_lasso_at_its_optimum_converges_despite_timestamps():
    X, y, _ = timestamps()
    X = np.c_[X, np.random.default_rng(1).normal(size=(len(y), 3))]
    report = fit(shards(X, y), l2=0.05, l1_ratio=1.0).report
    free = np.c_[X[:, 1] / 1e12, (X[:, 2] - X[:, 1]) / 1e3, np.ones(len(y))]
    rest = np.c_[X[:, [0, 3, 4, 5]], y]
    rest -= free @ np.linalg.lstsq(free, rest)[0]
    w = Lasso(0.05, fit_intercept=False, tol=1e-12).fit(rest[:, :-1], rest[:, -1]).coef_
    optimum = np.mean((rest[:, :-1] @ w - rest[:, -1]) ** 2) / 2 + 0.05 * (np.abs(w).sum() + 2e-3)
    assert report["status"] == "converged"
    assert report["loss"] == pytest.approx(optimum, rel=2e-4)


def test_an_unpenalised_flag_that_separates_is_named_under_a_lasso():
    report = fit(shards(*flagged()), l1_ratio=1.0, unpenalised=("4",)).report
    assert report["stop_reason"] == "separation"
    assert report["warnings"][0].startswith("Separation: '4'")


def test_a_lasso_that_crawls_between_two_timestamps_does_not_run_on():
    X, y, _ = timestamps(100)
    X = np.c_[X, np.random.default_rng(1).normal(size=(100, 150))]
    report = fit(shards(X, y), l2=0.03, l1_ratio=1.0, max_rounds=3000).report
    assert report["rounds"] <= 1200
    assert report["status"] == "converged" or "above the optimum" in report["warnings"][0]


@pytest.mark.parametrize("whole", [1e9, 0], ids=["whole model", "diagonal and block"])
def test_two_timestamps_among_many_columns_with_no_penalty(whole, monkeypatch):
    monkeypatch.setattr(curvature, "_WHOLE_OPERATIONS", whole)
    monkeypatch.setattr(curvature, "_WHOLE", 5)
    monkeypatch.setattr(curvature, "_BLOCK", 5)
    X, y, optimum = timestamps()
    X = np.c_[np.random.default_rng(1).normal(50, 1, (len(y), 20)), X]
    report = fit(shards(X, y), l2=0.0, method="adaptive", tol=1e-3, max_rounds=600).report
    assert report["status"] != "converged" or report["loss"] < optimum
