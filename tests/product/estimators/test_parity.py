"""What scikit-learn's estimators or the command line do, these do too."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import linear_model
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import classification, regression

import rsnag

pytestmark = pytest.mark.filterwarnings("ignore:.*end of the values")


def counts():
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(120, 6)), rng.uniform(0.2, 3, 120)
    return X, rng.poisson(exposure * np.exp(X[:, 0] / 2)), exposure


def test_a_poisson_lasso_meets_its_conditions_of_optimality():
    X, y, exposure = counts()
    model = rsnag.PoissonRegressor(0.2, l1_ratio=1).fit(X, y, exposure=exposure)
    gradient = X.T @ (model.predict(X, exposure) - y) / len(y)
    kept = model.coef_ != 0
    assert 0 < kept.sum() < 6
    np.testing.assert_allclose(gradient[kept], -0.2 * np.sign(model.coef_[kept]), atol=1e-5)
    assert (np.abs(gradient[~kept]) < 0.2).all()


def test_a_poisson_search_has_the_deviance_of_separate_fits():
    X, y, exposure = counts()
    alphas = [0.5, 0.05]
    search = rsnag.PoissonRegressorCV(alphas=alphas, l1_ratio=1, cv=2)
    search.fit(X, y, exposure=exposure)
    for fold, (train, test) in enumerate(KFold(2).split(X)):
        for place, alpha in enumerate(alphas):
            model = rsnag.PoissonRegressor(alpha, l1_ratio=1)
            model.fit(X[train], y[train], exposure=exposure[train])
            deviance = mean_poisson_deviance(y[test], model.predict(X[test], exposure[test]))
            assert search.deviance_path_[place, fold] == pytest.approx(deviance, rel=1e-4)
    assert search.alpha_ == alphas[search.deviance_path_.mean(axis=1).argmin()]
    for ratio in (0, 1):
        found = rsnag.PoissonRegressorCV(alphas=3, l1_ratio=ratio, cv=2, tol=1e-6).fit(X, y)
        assert len(found.alphas_) == 3


def test_a_model_with_an_exposure_warns_wherever_it_gets_none(tmp_path):
    X, y, exposure = counts()
    with pytest.warns(UserWarning, match="exposure of 1"):
        GridSearchCV(rsnag.PoissonRegressor(), {"alpha": [1]}, cv=2).fit(X, y, exposure=exposure)
    rsnag.PoissonRegressor().fit(X, y, exposure=exposure).save(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="exposure of 1"):
        rsnag.PoissonRegressor.load(tmp_path).predict(X)


def test_alpha_is_the_inverse_of_c():
    X, y = classification()
    theirs = linear_model.LogisticRegression(C=0.25, solver="newton-cholesky", tol=1e-12).fit(X, y)
    ours = rsnag.LogisticRegression(alpha=4).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    by_alpha = rsnag.LogisticRegressionCV(alphas=[4, 0.5], cv=2).fit(X, y)
    by_c = rsnag.LogisticRegressionCV(Cs=[0.25, 2], cv=2).fit(X, y)
    assert np.array_equal(by_alpha.coef_, by_c.coef_)
    assert (list(by_alpha.alphas_), by_alpha.alpha_) == ([4, 0.5], 1 / by_c.C_[0])
    for both in (rsnag.LogisticRegression(2, alpha=1), rsnag.LogisticRegressionCV(Cs=3, alphas=3)):
        with pytest.raises(rsnag.InputError, match="both set the penalty"):
            both.fit(X, y)


def test_score_is_that_of_the_scorer(tmp_path):
    X, y = classification()
    model = rsnag.LogisticRegressionCV(Cs=[1], cv=2, scoring="neg_log_loss").fit(X, y)
    expected = pytest.approx(-log_loss(y, model.predict_proba(X)))
    assert model.score(X, y) == expected
    model.save(tmp_path / "model.npz")
    assert type(model).load(tmp_path).set_params(scoring="neg_log_loss").score(X, y) == expected


def test_groups_are_routed_to_a_splitter_that_wants_them():
    X, y = regression()
    paths = []
    with sklearn.config_context(enable_metadata_routing=True):
        for kind in (rsnag.ElasticNetCV, linear_model.ElasticNetCV):
            search = kind(alphas=[1, 0.1], cv=GroupKFold(3), tol=1e-12)
            make_pipeline(StandardScaler(), search).fit(X, y, groups=np.arange(len(y)) % 7)
            paths.append(search.mse_path_)
    np.testing.assert_allclose(*paths, rtol=1e-4)


def test_a_warning_names_a_class_and_not_the_column_in_its_place():
    X, y = classification(features=2)
    y = np.array(["a", "b", "rare"])[np.append(y[:-1], 2).astype(int)]
    with pytest.warns(UserWarning, match="every row of the class 'rare'"):
        rsnag.LogisticRegressionCV(Cs=[1], cv=KFold(3)).fit(pd.DataFrame(X, columns=["u", "v"]), y)
    with pytest.raises(rsnag.InputError, match="every row of the class 'rare'"):
        rsnag.LogisticRegressionCV(Cs=[1], cv=KFold(2)).fit(X, y)
