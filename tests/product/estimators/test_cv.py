"""The estimators that cross-validate, against scikit-learn's curves and choices."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    TimeSeriesSplit,
)
from support import classification, regression

import rsnag

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:.*at the end of the values tried"
)


def exact_search(**options):
    defaults = {"solver": "newton-cg", "l1_ratios": (0,), "scoring": "neg_log_loss"}
    options = {
        "use_legacy_attributes": False,
        "tol": 1e-11,
        "max_iter": 9999,
        **defaults,
        **options,
    }
    return linear_model.LogisticRegressionCV(**options)


def ridge_search(alphas, cv):
    scoring = "neg_mean_squared_error"
    return GridSearchCV(linear_model.Ridge(), {"alpha": alphas}, cv=cv, scoring=scoring)


@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, {"Cs": 5}),
        (3, {"Cs": [3, 0.01, 0.3], "cv": KFold(3, shuffle=True, random_state=0)}),
        (2, {"Cs": [0.001, 0.03, 1], "cv": 3, "scoring": "accuracy"}),
    ],
)
def test_logistic_curve_and_choice(classes, options):
    X, y = classification(103, 6, classes)
    ours = rsnag.LogisticRegressionCV(use_legacy_attributes=False, **options).fit(X, y)
    theirs = exact_search(**options).fit(X, y)
    for name in ("Cs_", "scores_", "C_", "coef_", "intercept_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)


def test_logistic_chooses_the_l1_ratio_too():
    X, y = classification(80, 5)
    options = {"Cs": [0.2, 1], "l1_ratios": [0, 0.5, 1], "cv": 2}
    ours = rsnag.LogisticRegressionCV(workers=2, **options).fit(X, y)
    theirs = exact_search(solver="saga", random_state=0, **options).fit(X, y)
    np.testing.assert_allclose(ours.scores_[1], theirs.scores_.transpose(0, 2, 1), atol=1e-5)
    assert ([*ours.C_], [*ours.l1_ratio_]) == ([theirs.C_], [theirs.l1_ratio_])
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_an_automatic_l1_path_begins_with_few_features():
    X, y = classification(60, 8)
    ours = rsnag.LogisticRegressionCV(Cs="auto", l1_ratios=[1], cv=2, tol=1e-4, workers=1).fit(X, y)
    assert ours.report_["cross_validation"]["nonzeros"][0] in (1, 2)
    assert ours.C_[0] == ours.Cs_[ours.scores_[1].mean(axis=0).argmax()]
    assert set(ours.report_["cross_validation"]["path"]) <= {f"x{k}" for k in range(8)}


@pytest.mark.parametrize("folds", ["number", "sites", "groups", "splits"])
def test_ridge_curve_and_choice(folds):
    X, y = regression(50, 20)
    alphas, sites, groups = [30, 0.01, 1, 3], np.repeat([0, 1, 2], [10, 25, 15]), np.arange(50) % 7
    cv, same = {
        "number": (4, 4),
        "sites": ("sites", PredefinedSplit(sites)),
        "groups": (3, list(GroupKFold(3).split(X, y, groups))),
        "splits": (PredefinedSplit(groups).split(), PredefinedSplit(groups)),
    }[folds]
    Xs, ys, gs = (np.split(part, [10, 35]) for part in (X, y, groups))
    ours = rsnag.RidgeCV(alphas, cv=cv).fit(Xs, ys, groups=gs if folds == "groups" else None)
    theirs = ridge_search(alphas, same).fit(X, y)
    np.testing.assert_allclose(ours.mse_path_.mean(axis=1), -theirs.cv_results_["mean_test_score"])
    assert ours.alpha_ == theirs.best_params_["alpha"]
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    np.testing.assert_allclose(ours.coef_, theirs.best_estimator_.coef_, atol=1e-6)


def test_uneven_folds_count_alike_as_in_scikit_learn():
    X, y = regression(40, 3)
    X[0] = 1  # a fold of one row, which alone prefers the stronger penalty
    y[0] = linear_model.Ridge(10).fit(X[1:], y[1:]).predict(X[:1])[0]
    alphas, cv = [0.1, 10], PredefinedSplit(np.repeat([0, 1, 2], [1, 20, 19]))
    ours, theirs = rsnag.RidgeCV(alphas, cv=cv).fit(X, y), ridge_search(alphas, cv).fit(X, y)
    assert ours.report_["search"]["cross_validation"]["best_C"] == 1 / 0.1
    assert ours.report_["cross_validation"]["best_C"] == 1 / 10
    assert ours.alpha_ == theirs.best_params_["alpha"]
    np.testing.assert_allclose(ours.coef_, theirs.best_estimator_.coef_, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"alphas": 3, "l1_ratio": [0.5, 1]}, {"alphas": [0.01, 1, 0.1]}], ids=str
)
def test_elastic_net_curve_and_choice(options):
    X, y = regression(50, 8)
    weights = np.random.default_rng(0).integers(1, 4, len(y))
    ours = rsnag.ElasticNetCV(cv=3, workers=2, **options).fit(X, y, weights)
    theirs = linear_model.ElasticNetCV(cv=3, tol=1e-13, **options).fit(X, y, weights)
    for name in ("alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_", "intercept_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)


def test_a_best_value_at_the_end_of_the_grid_is_pointed_out():
    with pytest.warns(UserWarning, match="best alpha, 100, is at the end") as caught:
        rsnag.RidgeCV([100, 1000, 10000], cv=2).fit(*regression())
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (rsnag.RidgeCV(cv=ShuffleSplit(3, random_state=0)), "exactly once"),
        (rsnag.RidgeCV(cv=TimeSeriesSplit(3)), "exactly once"),
        (rsnag.RidgeCV(cv=None), "one row at a time"),
        (rsnag.RidgeCV(cv="rows"), "cv must be"),
        (rsnag.RidgeCV([0, 1]), "above 0"),
        (rsnag.RidgeCV(scoring="r2"), "scoring must be"),
        (rsnag.LogisticRegressionCV(scoring="roc_auc"), "scoring must be"),
        (rsnag.LogisticRegressionCV(Cs=0), "Cs must be"),
        (rsnag.LogisticRegressionCV(l1_ratios=[2]), "from 0 to 1"),
        (rsnag.LogisticRegressionCV(Cs="auto", l1_ratios=[0.5, 1]), "one L1 ratio"),
        (rsnag.ElasticNetCV(l1_ratio=0), "values of alphas"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_refused(estimator, message):
    with pytest.raises(rsnag.InputError, match=message):
        estimator.fit(*classification())
