"""Whole fits, judged by scikit-learn's optimum and by the meter."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import classification, fit, model, regression, shards

from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset
from rsnag_common.methods.adaptive import safeguard, subspace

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
    optimum, coefficients = datasets.solve(data, intercept)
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
