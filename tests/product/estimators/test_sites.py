"""Estimators on real sites that stay, against the same models of the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold, PredefinedSplit
from support import RSNAG, Process
from support import rsnag as command

import rsnag

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:.*at the end of the values tried"
)

ROWS, CUT = 240, 100
FEATURES = ["age", "dose", "ward"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    age, dose = rng.normal(size=(2, ROWS))
    ward, years = rng.choice(["east", "north", "west"], ROWS), rng.uniform(0.5, 2, ROWS)
    signal = age - 0.5 * dose + (ward == "north")
    columns = {
        **{"age": age, "dose": dose, "ward": ward, "years": years},
        "ill": signal + rng.logistic(size=ROWS) > 0,
        "cost": signal + rng.normal(size=ROWS),
        "visits": rng.poisson(years * np.exp(signal / 2)),
        "weight": rng.integers(1, 4, ROWS),
        "family": rng.integers(0, 40, ROWS),
        "sugar": np.where(rng.random(ROWS) < 0.2, np.nan, signal + rng.normal(size=ROWS)),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def standing(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    with rsnag.Sites(["a", "b"], listen="127.0.0.1:0") as sites:
        workers = []
        for name, rows in (("a", frame[:CUT]), ("b", frame[CUT:])):
            rows.to_csv(path := folder / f"{name}.csv", index=False)
            work = ["work", path, "--stay", "--name", name, "--connect", sites.address]
            workers.append(Process([*RSNAG, *work], folder / f"{name}.log"))
        yield sites
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.fixture
def using(standing, frame):
    def using(*columns, **options):
        unused = [name for name in frame if name not in (*FEATURES, *columns)]
        standing.options = {"drop": unused, "join_timeout": 90, **options}
        return standing

    return using


def encoded(frame):
    return pd.get_dummies(frame[FEATURES], dtype=float)


@pytest.mark.parametrize(
    ("name", "label", "options", "exact"),
    [
        ("LogisticRegression", "ill", {"C": 0.5}, {"solver": "newton-cholesky"}),
        ("Ridge", "cost", {"alpha": 3}, {}),
        ("Lasso", "cost", {"alpha": 0.1}, {}),
        ("ElasticNet", "cost", {"alpha": 0.1}, {}),
        ("PoissonRegressor", "visits", {"alpha": 0.1}, {"solver": "newton-cholesky"}),
    ],
)
def test_a_fit_on_sites_is_the_pooled_one(using, frame, name, label, options, exact):
    sites, X, y, weights = using(label, "weight"), encoded(frame), frame[label], frame["weight"]
    ours = getattr(rsnag, name)(**options).fit(sites, label, "weight")
    theirs = getattr(linear_model, name)(tol=1e-12, **options, **exact).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert list(ours.feature_names_in_) == list(X.columns)
    assert np.array_equal(ours.predict(frame), ours.predict(frame[FEATURES[::-1]]))
    expected = pytest.approx(theirs.score(X, y, weights), abs=1e-6)
    assert ours.score(X, y, weights) == expected
    assert ours.score(frame, label, "weight") == expected
    assert ours.score(sites, label, "weight") == expected


def test_leaving_out_each_site_gives_scikit_learns_curves(using, frame):
    X, cv = encoded(frame), PredefinedSplit(np.arange(ROWS) >= CUT)
    ours = rsnag.LogisticRegressionCV(Cs=5, cv="sites").fit(using("ill"), "ill")
    theirs = linear_model.LogisticRegressionCV(
        **{"Cs": 5, "cv": cv, "l1_ratios": (0,), "scoring": "neg_log_loss", "tol": 1e-12},
        solver="newton-cholesky",
        use_legacy_attributes=False,
    ).fit(X, frame["ill"])
    np.testing.assert_allclose(ours.scores_[ours.classes_[1]], theirs.scores_[:, 0], atol=1e-6)
    assert ours.C_[0] == theirs.C_

    ours = rsnag.ElasticNetCV(alphas=4, cv="sites").fit(using("cost"), "cost")
    theirs = linear_model.ElasticNetCV(alphas=ours.alphas_, cv=cv, tol=1e-12).fit(X, frame["cost"])
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, atol=1e-5)
    assert ours.alpha_ == theirs.alpha_


def test_a_column_of_groups_is_never_a_feature(using, frame):
    tuned = rsnag.RidgeCV(cv=3).fit(using("cost", "family"), "cost", groups="family")
    single = rsnag.Ridge(tuned.alpha_).fit(using("cost", "family", groups="family"), "cost")
    assert tuned.mse_path_.shape == (3, 3)
    assert list(single.feature_names_in_) == list(encoded(frame).columns)
    np.testing.assert_allclose(single.coef_, tuned.coef_, atol=1e-7)


def test_exposures_and_standard_errors_by_name(using, frame):
    api = pytest.importorskip("statsmodels.api")
    sites, counts, years = using("visits", "years"), frame["visits"], frame["years"]
    ours = rsnag.PoissonRegressor(standard_errors=True).fit(sites, "visits", exposure="years")
    X = api.add_constant(encoded(frame).drop(columns="ward_east"))
    theirs = api.GLM(counts, X, api.families.Poisson(), exposure=years).fit(tol=1e-13)
    table = pd.DataFrame(ours.coef_table_)
    assert list(table["term"]) == ["(intercept)", "age", "dose", "ward=north", "ward=west"]
    np.testing.assert_allclose(table["std_error"], theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(frame), theirs.fittedvalues, rtol=1e-6)
    with pytest.warns(UserWarning, match="exposure of 1"):
        np.testing.assert_allclose(ours.predict(frame[FEATURES]) * years, ours.predict(frame))
    explained = pytest.approx(1 - theirs.deviance / theirs.null_deviance)
    assert ours.score(sites, "visits") == explained
    assert ours.score(frame, "visits") == explained
    deviance = mean_poisson_deviance(counts, theirs.fittedvalues)
    assert using("visits", "years", exposure="years").evaluate(ours)["loss"] == pytest.approx(
        deviance / 2
    )


@pytest.mark.filterwarnings("ignore:No prediction for", "ignore:Gave no weight")
@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_raw_rows_are_predicted_as_by_the_command_line(using, frame, missing, tmp_path):
    sites = using("ill", "sugar", missing=missing)
    fitted = rsnag.LogisticRegression().fit(sites, "ill")
    fitted.save(tmp_path / "model.npz")
    rows = frame[:30].assign(ward=["south", None, *frame["ward"][2:30]])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    command("predict", tmp_path / "model.npz", tmp_path / "rows.csv", "--out", tmp_path / "out.csv")
    expected = pd.read_csv(tmp_path / "out.csv").iloc[:, 1:].to_numpy()
    assert np.isnan(expected).any() == (missing == "drop")
    for model in (fitted, rsnag.LogisticRegression.load(tmp_path)):
        np.testing.assert_allclose(model.predict_proba(rows), expected)
        assert [label is None for label in model.predict(rows)] == list(np.isnan(expected[:, 0]))
        assert model.score(frame, frame["ill"]) == pytest.approx(sites.evaluate(model)["accuracy"])


def test_a_warm_start_on_sites_saves_rounds(using):
    sites = using("ill")
    model = rsnag.LogisticRegression(method="lbfgs", tol=1e-8, warm_start=True)
    cold, warm = (model.fit(sites, "ill").n_iter_[0] for _ in range(2))
    assert warm < cold / 2


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (rsnag.LogisticRegression(class_weight="balanced"), ["ill"], "class_weight"),
        (rsnag.LogisticRegression(workers=2), ["ill"], "workers"),
        (rsnag.LogisticRegression(backend="grpc"), ["ill"], "backend"),
        (rsnag.LogisticRegression(unpenalised=[0]), ["ill"], "names of columns"),
        (rsnag.LogisticRegressionCV(cv=KFold()), ["ill"], "splitter"),
        (rsnag.LogisticRegression(), [np.ones(ROWS)], "y is the name of a column"),
        (rsnag.LogisticRegression(), ["ill", np.ones(ROWS)], "sample_weight is the name"),
        (rsnag.LogisticRegression(), ["age"], "not taken for classes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_needs_the_rows_here_is_refused(using, estimator, arguments, message):
    with pytest.raises(rsnag.InputError, match=message):
        estimator.fit(using("ill"), *arguments)
