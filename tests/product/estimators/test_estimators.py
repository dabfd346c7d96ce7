"""The estimators, against scikit-learn's own and its checks."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_iris, load_svmlight_file
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from support import TABLE_METHODS, classification, regression
from support import rsnag as command

import rsnag

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def exact_logistic(**options):
    return linear_model.LogisticRegression(solver="newton-cg", tol=1e-11, max_iter=999, **options)


def assert_same(ours, theirs, atol=1e-5):
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


# Few workers, folds and values, to be quick.
ESTIMATORS = [
    rsnag.LogisticRegression(),
    rsnag.Ridge(),
    rsnag.PoissonRegressor(workers=2),
    rsnag.Lasso(workers=1),
    rsnag.ElasticNet(workers=1),
    rsnag.LogisticRegressionCV(Cs=[0.1, 1], cv=2, workers=1),
    rsnag.RidgeCV([0.1, 1], cv=2, workers=1),
    rsnag.ElasticNetCV(alphas=2, eps=0.1, cv=2, workers=1),
    rsnag.PoissonRegressorCV(alphas=[1, 0.1], cv=2, workers=1),
]


@parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    is_slow = isinstance(estimator, rsnag.Lasso | rsnag.ElasticNet | rsnag.ElasticNetCV)
    if is_slow and not any(word in check.func.__name__ for word in ("equivalence", "multioutput")):
        estimator = clone(estimator).set_params(tol=1e-2)
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
def test_scikit_learns_check_of_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": 0.05, "fit_intercept": False},
        {"C": 20, "class_weight": "balanced"},
        {"class_weight": {0: 3.0}},
    ],
    ids=str,
)
def test_logistic_regression_has_scikit_learns_coefficients(classes, options):
    X, y = classification(classes=classes, density=0.5)
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    ours = rsnag.LogisticRegression(**options).fit(X, y, weights)
    theirs = exact_logistic(**options).fit(X, y, weights)
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert ours.report_["status"] == "converged"


def test_an_infinite_c_drops_the_penalty():
    X, y = classification(rows=200, features=2)
    assert_same(rsnag.LogisticRegression(np.inf).fit(X, y), exact_logistic(C=np.inf).fit(X, y))


@pytest.mark.parametrize("alpha", [0, 0.3, 50])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_ridge_has_scikit_learns_coefficients(alpha, fit_intercept):
    X, y = regression()
    weights = np.random.default_rng(0).random(len(y)) * 3
    kinds = rsnag.Ridge, linear_model.Ridge
    assert_same(*(kind(alpha, fit_intercept=fit_intercept).fit(X, y, weights) for kind in kinds))


def test_ridge_fits_several_targets_and_a_constant_one():
    X, y = regression()
    Y = np.column_stack([y, X[:, 0], np.full(len(y), 2.0), np.zeros(len(y))])
    ours = rsnag.Ridge().fit(X, Y)
    assert_same(ours, linear_model.Ridge().fit(X, Y))
    assert [report["status"] for report in ours.report_] == ["converged"] * 4


@pytest.mark.parametrize("method", ["auto", *(m for m in TABLE_METHODS if m != "working-set")])
def test_every_method_reaches_the_softmax_optimum(method):
    X, y = classification(features=6, classes=3)
    ours = rsnag.LogisticRegression(C=0.05, method=method, workers=2).fit(X, y)
    assert_same(ours, exact_logistic(C=0.05).fit(X, y))
    assert method in ("auto", ours.report_["method"])


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_dna_matches_scikit_learn(data_dir, method):
    X, y = load_svmlight_file(data_dir / "dna.svm.gz")
    X = X.toarray()
    ours = rsnag.LogisticRegression(C=0.1, method=method, tol=1e-8).fit(X, y)
    assert_same(ours, exact_logistic(C=0.1).fit(X, y), atol=1e-3)


def test_shards_give_the_pooled_model_even_if_a_site_lacks_a_class():
    X, codes = load_iris(return_X_y=True)
    y, weights = np.array(["Yes", "yes", "no"])[codes], np.linspace(1, 2, len(codes))
    Xs, ys, ws = (np.split(part, [30, 110]) for part in (X, y, weights))
    Xs[1] = sp.csr_array(Xs[1])
    theirs = exact_logistic(class_weight="balanced").fit(X, y, weights)
    for arguments in [(Xs, ys), (list(zip(Xs, ys, strict=True)),)]:
        ours = rsnag.LogisticRegression(class_weight="balanced").fit(*arguments, sample_weight=ws)
        assert_same(ours, theirs, atol=1e-4)
        assert list(ours.classes_) == list(theirs.classes_)
        assert ours.report_["workers"] == 3


def test_shards_that_do_not_fit_together_are_refused():
    X, y = classification(features=2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    for arguments, message in [
        (([frame, frame.set_axis(["a", "c"], axis=1)], [y, y]), "shard 1: X lacks the column 'b'"),
        (([X, X[:, :1]], [y, y]), "shard 1: X has 1 features"),
        (([X, X], y), "y must be such a list"),
        (([X, X], [y, y.astype(str)]), "mix numbers and text"),
        (([X, X], [y, y], [None, -np.ones(len(y))]), "shard 1: .*negative"),
    ]:
        with pytest.raises(rsnag.InputError, match=message):
            rsnag.LogisticRegression().fit(*arguments)


@pytest.mark.parametrize(
    "estimator",
    [
        rsnag.Ridge(alpha=-1),
        rsnag.Ridge(workers=0),
        rsnag.Ridge(method="simplex"),
        rsnag.LogisticRegression(C=0),
        rsnag.LogisticRegression(C=None),
        rsnag.LogisticRegression(tol=-1),
        rsnag.LogisticRegression(class_weight={0: -1}),
        rsnag.LogisticRegression(fit_intercept="no"),
    ],
    ids=repr,
)
def test_a_bad_option_is_refused_and_leaves_the_estimator_unfitted(estimator):
    X, y = classification()
    with pytest.raises(rsnag.InputError):
        estimator.fit(X, y)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_a_grid_search_over_a_pipeline_scores_as_scikit_learns():
    X, y = load_iris(return_X_y=True, as_frame=True)
    grid = {"logisticregression__C": [0.01, 1.0]}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), last), grid, cv=3, scoring="neg_log_loss")
        .fit(X, y)
        .cv_results_["mean_test_score"]
        for last in (rsnag.LogisticRegression(), exact_logistic())
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_too_few_rounds_give_a_convergence_warning():
    with pytest.warns(ConvergenceWarning, match="--max-rounds 2, short of") as caught:
        rsnag.Ridge(max_rounds=2, method="lbfgs").fit(*regression())
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "labels", [[False, True], ["1", "2"], [-1.0, 1.0], [3, 5, 9], np.array(["a", "b"], object)]
)
def test_a_saved_classifier_loads_with_its_classes_and_columns(labels, tmp_path):
    X, codes = classification(features=2, classes=len(labels))
    frame, y = pd.DataFrame(X, columns=["a", "b"]), np.asarray(labels)[codes.astype(int)]
    fitted = rsnag.LogisticRegression().fit(frame, y)
    fitted.save(tmp_path / "model.npz")
    loaded = rsnag.LogisticRegression.load(tmp_path / "model.npz")
    assert list(map(repr, loaded.predict(frame).tolist())) == list(
        map(repr, fitted.predict(frame).tolist())
    )
    assert np.array_equal(loaded.predict_proba(frame), fitted.predict_proba(frame))
    assert list(loaded.feature_names_in_) == ["a", "b"]
    with pytest.raises(rsnag.InputError, match="holds a classifier"):
        rsnag.Ridge.load(tmp_path / "model.npz")


def test_the_command_line_predicts_with_a_saved_estimator(tmp_path):
    X, y = regression(features=2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    fitted = rsnag.Ridge().fit(frame, y)
    fitted.save(tmp_path / "model.npz")
    frame[["b", "a"]].to_csv(tmp_path / "rows.csv", index=False)
    done = command("predict", tmp_path / "model.npz", tmp_path / "rows.csv")
    printed = [float(line) for line in done.stdout.splitlines()[-len(y) :]]
    np.testing.assert_allclose(printed, fitted.predict(frame), rtol=1e-6)
    assert np.array_equal(rsnag.Ridge.load(tmp_path).predict(frame), fitted.predict(frame))


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_model_from_the_command_line_loads_as_an_estimator(loss, tmp_path):
    X, y = classification(features=2)
    frame = pd.DataFrame({"size": X[:, 0], "colour": np.where(X[:, 1] > 0, "red", "blue")})
    labels = np.where(y, "yes", "no")
    frame.assign(label=labels).to_csv(tmp_path / "rows.csv", index=False)
    options = "--backend", "inprocess", "--loss", loss, "--tol", 1e-12, "--out", tmp_path / "run"
    assert command("fit", tmp_path / "rows.csv", *options).returncode == 0
    encoded = pd.get_dummies(frame)
    # Softmax on two classes splits each coefficient in half, which halves the penalty.
    theirs = exact_logistic(C=1 if loss == "logistic" else 2).fit(encoded, labels)
    loaded = rsnag.LogisticRegression.load(tmp_path / "run")
    assert_same(loaded, theirs)
    assert np.array_equal(loaded.predict(encoded), theirs.predict(encoded))
