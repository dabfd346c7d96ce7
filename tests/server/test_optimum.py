"""The same model as scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler
from support import classification, fit, model, regression, shards, write_libsvm

from rsnag.backends.local_files import file_sources
from rsnag_worker.objectives import design

PAPER_AND_BASELINE = ["rs-nag", "rs-gd", "nag", "gd", "lbfgs"]


def logistic(X, y, **options):
    return LogisticRegression(solver="newton-cg", tol=1e-12, max_iter=1000, **options).fit(X, y)


def assert_same_model(outcome, expected, tolerance=2e-5):
    assert outcome.report["status"] == "converged"
    found = model(outcome)
    assert found.coef == pytest.approx(np.atleast_2d(expected.coef_), abs=tolerance)
    assert found.intercept == pytest.approx(np.ravel(expected.intercept_), abs=tolerance)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("method", PAPER_AND_BASELINE)
def test_logistic(method, intercept):
    X, y = classification(density=0.4)
    outcome = fit(shards(X, y, [11, 40]), method=method, C=0.3, intercept=intercept, tol=1e-12)
    assert_same_model(outcome, logistic(X, y, C=0.3, fit_intercept=intercept))


@pytest.mark.parametrize("method", ["rs-nag", "lbfgs"])
@pytest.mark.parametrize("density", [1.0, 0.3])
def test_ridge_and_softmax(method, density):
    X, y = regression(density=density)
    expected = Ridge(alpha=2.0).fit(sp.csr_array(X).toarray(), y)
    assert_same_model(fit(shards(X, y), method=method, C=0.5, tol=1e-12), expected)
    X, y = classification(classes=3, density=density)
    assert_same_model(fit(shards(X, y), method=method, tol=1e-12), logistic(X, y))


@pytest.mark.parametrize("method", ["rs-nag", "lbfgs"])
def test_with_no_penalty_it_is_least_squares(method):
    X, y = regression(rows=80, features=6)
    assert_same_model(fit(shards(X, y), method=method, l2=0.0, tol=1e-7), Ridge(0.0).fit(X, y))


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_with_no_penalty_neither_an_offset_nor_a_large_feature_hides_the_rest(method):
    X, y = regression(rows=200, features=3)
    X, y = X * [1e8, 1, 1e-2], y + 1e8
    outcome = fit(shards(X, y), method=method, l2=0.0)
    scale = X.std(axis=0)
    expected = Ridge(0.0).fit(X / scale, y).coef_ / scale
    assert model(outcome).coef[0] == pytest.approx(expected, rel=1e-4)
    assert outcome.report["warnings"] == []


def test_a_run_that_converges_in_its_last_rounds_says_so():
    sources = shards(*classification(features=3))
    rounds = fit(sources, method="nag").report["rounds"]
    assert rounds < 200
    assert fit(sources, method="nag", max_rounds=rounds - 1).report["status"] == "converged"


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("density", [1.0, 0.2])
def test_standardize_is_standard_scaler_in_the_data_s_own_units(density, intercept):
    X, y = classification(density=density)
    X = sp.csr_array(X).toarray() * np.geomspace(1e-3, 1e4, 20)
    X[:, 3] += 0.02 + 50 * intercept
    X[:, 7] = 2.0 * intercept
    scaler = StandardScaler(with_mean=intercept).fit(X)
    expected = logistic(scaler.transform(X), y, fit_intercept=intercept)
    sources = shards(X if density == 1 else sp.csr_array(X), y, [9, 40])
    outcome = fit(sources, standardize=True, intercept=intercept, method="lbfgs", tol=1e-12)
    margins = expected.decision_function(scaler.transform(X))
    assert model(outcome).decision_function(X).ravel() == pytest.approx(margins, abs=1e-4)
    assert outcome.report["communication"]["by_phase"]["setup"]["scalars_up"] >= 3 * 2 * 20


def test_standardize_keeps_sparse_data_sparse():
    X, y = classification(200, 50, density=0.05)
    units = fit(shards(abs(X), y), standardize=True, max_rounds=1).setup.units
    assert design.standardise(X.tocsc(), units.shift, units.scale).nnz == X.nnz


def test_shards_of_one_class_and_of_different_widths_give_the_pooled_model(tmp_path):
    X, y = classification()
    X[y == 0, 15:] = 0
    paths = [write_libsvm(tmp_path / f"{k}.svm", X[y == k], y[y == k]) for k in (0, 1)]
    outcome = fit(file_sources(paths, None), method="rs-nag", tol=1e-12)
    assert_same_model(outcome, logistic(X, y))


@pytest.mark.parametrize("method", ["rs-nag", "lbfgs"])
@pytest.mark.parametrize(
    ("scale", "offset", "C"), [(1, 0, 1), (1e-3, 0, 0.01), (0.3, 0.3, 1), (0.05, 0, 1000)]
)
def test_converged_means_within_the_tolerance_even_where_the_intercept_is_flat(
    method, scale, offset, C
):
    X, y = classification(rows=50, features=120)
    X, y = scale * X + offset, y * (np.arange(50) < 15)
    best = logistic(X, y, C=C)
    margins = (1 - 2 * y) * best.decision_function(X)
    optimum = np.logaddexp(0, margins).mean() + (best.coef_**2).sum() / (2 * C * 50)
    report = fit(shards(X, y), method=method, C=C, tol=1e-4).report
    assert report["status"] == "converged"
    assert -1e-9 < report["loss"] / optimum - 1 <= 1e-4


@pytest.mark.parametrize("name", ["colon-cancer", "duke", "dorothea", "a9a", "mushrooms", "splice"])
def test_exact_constants_match_the_reference_and_bounds_exceed_them(name, data_dir, reference):
    sources, expected = file_sources([data_dir / f"{name}.svm.gz"], 3), reference[name]
    options = {"method": "nag", "C": expected["C"], "intercept": False, "max_rounds": 1}
    exact = fit(sources, constants="exact", **options).report["constants"]
    assert exact["L"] == pytest.approx(expected["L"], rel=1e-6)
    assert exact["r_eff"] == pytest.approx(expected["r_eff"], abs=1e-4)
    assert exact["delta_diag"] == pytest.approx(expected["delta_diag"], abs=1e-6)
    bound = fit(sources, **options).report["constants"]
    assert bound["L"] >= exact["L"]
    assert bound["L"] * bound["r_eff"] == pytest.approx(exact["L"] * exact["r_eff"])
    assert bound["L"] * bound["delta_diag"] >= exact["L"] * exact["delta_diag"] * (1 - 1e-12)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "method"),
    [("colon-cancer", "rs-nag"), ("splice", "nag"), ("phishing", "lbfgs"), ("dorothea", "lbfgs")],
)
@pytest.mark.long
def test_real_data_reaches_the_reference_optimum(name, method, intercept, data_dir, reference):
    expected = reference[name]
    sources = file_sources([data_dir / f"{name}.svm.gz"], 2)
    report = fit(sources, method=method, C=expected["C"], intercept=intercept).report
    optimum = expected["optimum_with_intercept" if intercept else "optimum"]
    assert report["status"] == "converged"
    assert report["loss"] == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("name", ["colon-cancer", "duke", "a9a", "mushrooms", "phishing", "splice"])
def test_the_baseline_needs_about_as_many_gradients_as_scipy_s(name, data_dir, reference):
    """The reference counts are those of SciPy's L-BFGS-B. A slower baseline would flatter us."""
    expected, sources = reference[name], file_sources([data_dir / f"{name}.svm.gz"], 1)
    target = expected["optimum"] * (1 + 1e-4)
    report = fit(sources, method="lbfgs", intercept=False, target_loss=target, tol=0).report
    assert report["rounds"] <= 1.15 * expected["lbfgs_gradients"]


def test_penguins_from_the_raw_file_match_scikit_learn(data_dir):
    frame = pd.read_csv(data_dir / "penguins.csv").dropna()
    y, X = frame.pop("species"), pd.get_dummies(frame).astype(float)
    scaled = StandardScaler().fit_transform(X)
    sources = file_sources([data_dir / "penguins.csv"], 4)
    found = model(fit(sources, label="species", missing="drop", standardize=True, tol=1e-12))
    order = [
        f"{column.name}_{category}" if category else column.name
        for column in found.schema.columns
        for category in column.categories or [""]
    ]
    expected = logistic(scaled, y).predict_proba(scaled)
    assert found.predict(X[order].to_numpy()) == pytest.approx(expected, abs=1e-5)


def test_real_regression_and_multiclass_match_scikit_learn(data_dir):
    X, y = load_svmlight_file(path := data_dir / "housing_scale.svm.gz")
    outcome = fit(file_sources([path], 4), method="rs-nag", tol=1e-13)
    assert_same_model(outcome, Ridge().fit(X.toarray(), y), 1e-4)
    X, y = load_svmlight_file(path := data_dir / "dna.svm.gz")
    assert_same_model(fit(file_sources([path], 4), tol=1e-12), logistic(X.toarray(), y), 1e-4)
