"""The L1 penalty, counts, unpenalised columns, standard errors and warm starts."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import classification, regression

import rsnag

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def counts(rows=120, features=4):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(rows, features)), rng.uniform(0.2, 3, rows)
    return X, rng.poisson(exposure * np.exp(X @ rng.normal(size=features) / 3)), exposure


def assert_same(ours, theirs, atol=1e-5):
    assert np.array_equal(ours.coef_ != 0, theirs.coef_ != 0)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


@pytest.mark.parametrize(
    ("name", "options", "density"),
    [
        ("Lasso", {"alpha": 0.3}, 1),
        ("Lasso", {"alpha": 0.5, "fit_intercept": False}, 0.3),
        ("Lasso", {"alpha": 1e3}, 1),
        ("ElasticNet", {"alpha": 0.4}, 0.3),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.9}, 1),
    ],
    ids=str,
)
def test_l1_regression_on_sorted_wide_shards(name, options, density):
    X, y = regression(40, 60, density)
    X, y, weights = X[y.argsort()], np.sort(y), np.linspace(1, 3, len(y))
    ours = getattr(rsnag, name)(**options).fit(X, y, weights)
    dense = sp.csr_array(X).toarray()
    theirs = getattr(linear_model, name)(tol=1e-14, max_iter=10**5, **options).fit(
        dense, y, weights
    )
    assert_same(ours, theirs)
    assert ours.sparse_coef_.nnz == theirs.sparse_coef_.nnz < 60
    assert ours.dual_gap_ < 1e-9


def test_the_lasso_of_duplicate_columns_has_the_optimal_sums():
    X, y = regression(40, 10)
    ours = rsnag.Lasso(0.4).fit(np.hstack([X, X]), y)
    theirs = linear_model.Lasso(0.4, tol=1e-14).fit(X, y)
    first, second = ours.coef_.reshape(2, -1)
    np.testing.assert_allclose(first + second, theirs.coef_, atol=1e-5)
    assert (first * second >= 0).all()
    assert np.array_equal(first + second != 0, theirs.coef_ != 0)


def test_standardize_penalises_the_scaled_coefficients():
    X, y = regression(50, 12)
    X = X * np.geomspace(1e-3, 1e3, 12) + 5
    ours = rsnag.Lasso(0.4, standardize=True).fit(X, y)
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    theirs = linear_model.Lasso(0.4, tol=1e-14).fit(scaled, y)
    assert np.array_equal(ours.coef_ != 0, theirs.coef_ != 0)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(scaled), atol=1e-5)


def test_the_lasso_fits_several_targets():
    X, y = regression(40, 8)
    Y = np.column_stack([y, X[:, 0]])
    assert_same(rsnag.Lasso(0.3).fit(X, Y), linear_model.Lasso(0.3, tol=1e-14).fit(X, Y))


@pytest.mark.parametrize(("classes", "l1_ratio"), [(2, 1), (2, 0.5), (3, 0.8)])
def test_l1_classifiers_on_shards_sorted_by_label(classes, l1_ratio):
    X, y = classification(70, 15, classes)
    X, y, options = X[y.argsort()], np.sort(y), {"C": 0.2, "l1_ratio": l1_ratio}
    theirs = linear_model.LogisticRegression(
        solver="saga", tol=1e-12, max_iter=10**5, random_state=0, **options
    )
    assert_same(rsnag.LogisticRegression(**options).fit(X, y), theirs.fit(X, y))


def test_a_classifier_that_keeps_nothing_gives_the_classes_shares():
    X, y = classification(70, 15, 3)
    ours = rsnag.LogisticRegression(C=1e-4, l1_ratio=1).fit(X, y)
    assert not ours.coef_.any()
    np.testing.assert_allclose(ours.predict_proba(X)[0], np.bincount(y.astype(int)) / 70, atol=1e-6)


@pytest.mark.parametrize("unpenalised", [["b", "d"], [1, -1]])
def test_unpenalised_columns_feel_no_penalty(unpenalised):
    X, y = classification(80, 4)
    frame, free = pd.DataFrame(X, columns=list("abcd")), [1, 3]
    lasso = rsnag.Lasso(100, unpenalised=unpenalised).fit(frame, y)
    np.testing.assert_allclose(
        lasso.coef_[free], linear_model.LinearRegression().fit(X[:, free], y).coef_, atol=1e-6
    )
    assert not lasso.coef_[[0, 2]].any()
    ours = rsnag.LogisticRegression(C=0.1, unpenalised=unpenalised).fit(frame, y)
    pull = 0.1 * X.T @ (y - expit(ours.decision_function(frame)))
    np.testing.assert_allclose(pull, ours.coef_[0] * [1, 0, 1, 0], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"alpha": 0.1, "fit_intercept": False}])
def test_poisson_has_scikit_learns_coefficients_and_score(options):
    X, y, weights = counts()
    ours = rsnag.PoissonRegressor(**options).fit(X, y, weights)
    theirs = linear_model.PoissonRegressor(solver="newton-cholesky", tol=1e-12, **options)
    assert_same(ours, theirs.fit(X, y, weights), atol=1e-7)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize("name", ["LogisticRegression", "Ridge", "PoissonRegressor"])
def test_standard_errors_are_statsmodels(name):
    api = pytest.importorskip("statsmodels.api")
    X, y, exposure = counts()
    frame = pd.DataFrame(X * [1, 100, 0.01, 1], columns=["age", "7", "dose", "1"])
    design, more = api.add_constant(frame), {}
    if name == "LogisticRegression":
        theirs = api.Logit(y := y > 1, design).fit(disp=False, tol=1e-13)
    elif name == "Ridge":
        theirs = api.OLS(y, design).fit()
    else:
        more = {"exposure": np.split(exposure, [9])}
        theirs = api.GLM(y, design, api.families.Poisson(), exposure=exposure).fit(tol=1e-13)
    ours = getattr(rsnag, name)(standard_errors=True)
    table = pd.DataFrame(ours.fit([frame[:9], frame[9:]], np.split(y, [9]), **more).coef_table_)
    assert list(table.pop("term")) == ["(intercept)", *frame.columns]
    assert list(table) == ["estimate", "std_error", "p_value", "ci_low", "ci_high"]
    expected = np.column_stack([theirs.params, theirs.bse, theirs.pvalues, theirs.conf_int()])
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    if more:
        np.testing.assert_allclose(ours.predict(frame, exposure), theirs.fittedvalues, rtol=1e-6)
    assert not hasattr(ours.set_params(standard_errors=False).fit(frame, y), "coef_table_")


def test_aliased_and_separating_columns_are_named():
    X, y = classification(80, 2)
    frame = pd.DataFrame({"a": X[:, 0], "twice": 2 * X[:, 0]})
    with pytest.warns(UserWarning, match="Aliased.*'twice'"):
        table = rsnag.Ridge(standard_errors=True).fit(frame, y).coef_table_
    assert list(np.isnan(table["std_error"])) == [False, False, True]
    frame["twice"] = y * (X[:, 1] > 0)
    with pytest.warns(ConvergenceWarning, match="Separation: 'twice'"):
        rsnag.LogisticRegression(np.inf, tol=1e-3).fit(frame, y)


@pytest.mark.parametrize(
    "estimator",
    [
        rsnag.LogisticRegression(method="lbfgs"),
        rsnag.Ridge(method="lbfgs"),
        rsnag.PoissonRegressor(0.01, method="lbfgs"),
        rsnag.Lasso(0.01),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_start_from_an_earlier_model_saves_rounds(estimator, tmp_path):
    X, y, _ = counts(features=8)
    X[:, 1:] += X[:, :1]
    frame, y = pd.DataFrame(X, columns=list("abcdefgh")), np.minimum(y, 2) + 3
    cold = clone(estimator).set_params(tol=1e-8).fit(frame, y)
    cold.save(tmp_path / "model.npz")
    rounds, backwards = cold.report_["rounds"], frame.iloc[:, ::-1]
    for start in (cold, tmp_path):
        warm = clone(cold).set_params(start_from=start).fit(backwards, y)
        assert warm.report_["rounds"] < rounds
        np.testing.assert_allclose(warm.coef_[..., ::-1], cold.coef_, atol=1e-3)
    assert cold.set_params(warm_start=True).fit(frame, y).report_["rounds"] < rounds


def test_a_saved_poisson_model_loads_only_as_one(tmp_path):
    X, y, exposure = counts()
    fitted = rsnag.PoissonRegressor().fit(X, y, exposure=exposure)
    fitted.save(tmp_path / "model.npz")
    assert np.array_equal(rsnag.PoissonRegressor.load(tmp_path).predict(X), fitted.predict(X))
    with pytest.raises(rsnag.InputError, match=r"PoissonRegressor\.load"):
        rsnag.Ridge.load(tmp_path)


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (rsnag.Ridge(2, standard_errors=True), {}, "alpha=2"),
        (rsnag.LogisticRegression(0.5, standard_errors=True), {}, "C=0.5"),
        (rsnag.LogisticRegression(l1_ratio=1, standard_errors=True), {}, "l1_ratio=1"),
        (rsnag.LogisticRegression([1, 2]), {}, "LogisticRegressionCV"),
        (rsnag.ElasticNet(l1_ratio=1.5), {}, "from 0 to 1"),
        (rsnag.Lasso(method="lbfgs"), {}, "smooth penalty"),
        (rsnag.Ridge(unpenalised=[20]), {}, "from 0 to 19"),
        (rsnag.Ridge(unpenalised="age"), {}, "'age', which is no column"),
        (rsnag.Ridge(start_from=rsnag.Ridge()), {}, "fitted estimator"),
        (rsnag.Ridge(), {"sample_weight": "weight"}, "for Sites"),
        (rsnag.PoissonRegressor(), {"exposure": np.arange(60)}, r"exposure\[0\] is 0"),
        (rsnag.PoissonRegressor(), {"y": -np.arange(60)}, r"y\[59\] is -59"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_refused(estimator, arguments, message):
    X, y = classification()
    with pytest.raises(rsnag.InputError, match=message):
        estimator.fit(X, **{"y": y, **arguments})
