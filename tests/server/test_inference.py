"""Newton's method and standard errors, against scikit-learn and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from support import classification, fit, model, rsnag, shards, write_libsvm

from rsnag import InputError
from rsnag.backends.local_files import file_sources
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def uneven_sites(frame, folder):
    cuts = [0, len(frame) // 50, len(frame) // 3, len(frame)]
    for k in range(3):
        frame[cuts[k] : cuts[k + 1]].to_csv(folder / f"site{k}.csv", index=False)
    return file_sources(sorted(folder.glob("site*.csv")), None)


def assert_matches_statsmodels(frame, label, loss, folder, aliased=(), **columns):
    options = {"label": label, "loss": loss, "standard_errors": True, **columns}
    report = fit(uneven_sites(frame, folder), out=folder / "out", **options).report
    design = frame.drop(columns=[label, *aliased, *columns.values()])
    for name in design.select_dtypes(exclude="number"):
        design[name] = design[name].astype(str)
    design = pd.get_dummies(design, prefix_sep="=", drop_first=True, dtype=float)
    design["(intercept)"] = 1.0
    extra = {k.replace("weights", "freq_weights"): frame[name] for k, name in columns.items()}
    if loss == "squared":
        expected = sm.OLS(frame[label], design).fit()
    else:
        expected = sm.GLM(frame[label], design, FAMILIES[loss], **extra).fit(tol=1e-14)
    table = pd.read_csv(folder / "out" / "coefficients.csv", index_col="term")
    assert report["status"] == "converged"
    assert report["aliased"] == list(aliased)
    assert table.loc[list(aliased), "std_error"].isna().all()
    assert set(table.index) == {*design.columns, *aliased}
    wanted = np.c_[expected.params, expected.bse, expected.conf_int()]
    found = table.loc[design.columns]
    wald = found[["estimate", "std_error", "ci_low", "ci_high"]].to_numpy()
    assert wald == pytest.approx(wanted, rel=1e-6, abs=1e-10)
    ratios = found.filter(like="ratio").to_numpy()
    assert ratios == pytest.approx(np.exp(wanted[:, [] if loss == "squared" else [0, 2, 3]]))
    assert found["p_value"].to_numpy() == pytest.approx(expected.pvalues, rel=1e-4, abs=1e-200)


def survey(rows=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.normal(50, 10, rows).round(1),
            "income": rng.normal(5e4, 1e4, rows).round(),
            "region": rng.choice(["east", "north", "west"], rows),
        }
    )
    return frame, (frame.age - 50) / 15 + (frame.region == "west") - 0.5, rng


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson"])
def test_standard_errors_with_text_and_aliased_columns(loss, tmp_path):
    frame, signal, rng = survey()
    frame["months"], frame["wave"] = 12 * frame.age + 3, 7.0
    frame["y"] = {
        "logistic": (rng.logistic(signal) > 0) * 1,
        "squared": rng.normal(signal),
        "poisson": rng.poisson(np.exp(signal)),
    }[loss]
    assert_matches_statsmodels(frame, "y", loss, tmp_path, aliased=("months", "wave"))


def test_weights_count_as_repeated_rows_and_exposure_multiplies(tmp_path):
    frame, signal, rng = survey()
    frame["years"], frame["n"] = rng.uniform(0.1, 3, 400), rng.integers(1, 4, 400)
    frame["y"] = rng.poisson(frame.years * np.exp(signal))
    assert_matches_statsmodels(frame, "y", "poisson", tmp_path, exposure="years", weights="n")


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson"])
def test_nmes(data_dir, loss, tmp_path):
    frame = pd.read_parquet(data_dir.parent / "studies" / "NMES1988.parquet")
    if loss == "logistic":
        frame["visits"] = (frame.visits > 0) * 1
    assert_matches_statsmodels(frame, "visits", loss, tmp_path)


def test_motor_claims_with_their_exposure(data_dir, tmp_path):
    frame = pd.read_parquet(data_dir.parent / "studies" / "beMTPL97.parquet")
    frame = frame.drop(columns=["id", "claim", "amount", "average", "postcode", "fleet"])
    assert_matches_statsmodels(frame, "nclaims", "poisson", tmp_path, exposure="expo")


def test_some_columns_of_a9a(data_dir, tmp_path):
    X, y = load_svmlight_file(data_dir / "a9a.svm.gz")
    chosen = [0, 1, 2, 3, 5, 6, 13, 18, 38, 39, 71, 73, 75, 77]
    frame = pd.DataFrame(X[:, chosen].toarray(), columns=[f"f{j}" for j in chosen])
    assert_matches_statsmodels(frame.assign(y=(y > 0) * 1), "y", "logistic", tmp_path)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("C", [0.1, np.inf])
@pytest.mark.parametrize("density", [1.0, 0.3])
def test_newton_gives_scikit_learns_model_in_a_few_rounds(classes, C, density):
    X, y = classification(300, 4, classes, density)
    y[::5] = np.arange(60) % classes
    outcome = fit(shards(X, y, [3, 100]), method="newton", C=C, tol=1e-9)
    expected = LogisticRegression(C=C, solver="newton-cg", tol=1e-12).fit(X, y)
    assert outcome.report["rounds"] <= 8
    assert model(outcome).coef == pytest.approx(expected.coef_, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "adaptive", "lbfgs", "newton"])
@pytest.mark.parametrize("intercept", [True, False])
def test_poisson_regression_from_a_start_that_overshoots(method, intercept):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(200, 2)), np.arange(200) < 3]
    y = rng.poisson(np.exp(X @ [0.5, -0.3, 8])).astype(float)
    options = {"loss": "poisson", "l2": 0.01, "tol": 1e-12, "intercept": intercept}
    outcome = fit(shards(X, y), method=method, **options)
    expected = PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12)
    expected.set_params(fit_intercept=intercept).fit(X, y)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef[0] == pytest.approx(expected.coef_, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard_errors": True, "C": 1.0}, "cannot go with a penalty"),
        ({"standard_errors": True, "loss": "softmax"}, "2 classes"),
        ({"method": "newton", "bits": 8}, "64 bits"),
        ({"method": "rs-nag", "loss": "poisson"}, "rs-nag.*bound on the curvature"),
        ({"method": "newton", "l1_ratio": 1.0}, "newton needs a smooth penalty"),
        ({"unpenalised": ("age",)}, "'age' is not among"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        fit(shards(*classification()), **options)


def test_newton_is_refused_past_its_limit():
    with pytest.raises(InputError, match="up to 5,000 parameters, and this model has 6,001"):
        fit(shards(*classification(10, 6000)), method="newton")


def test_the_summary_prints_the_table_and_libsvm_terms_are_indices(tmp_path):
    data = write_libsvm(tmp_path / "d.svm", *classification(100, 2))
    done = rsnag("fit", data, "--standard-errors", "--backend", "inprocess", "--out", tmp_path)
    assert "std_error" in done.stdout
    assert list(pd.read_csv(tmp_path / "coefficients.csv").term) == ["(intercept)", "1", "2"]


def test_every_linear_model_gets_a_table_that_no_spreadsheet_runs(tmp_path):
    frame, signal, _ = survey()
    frame = frame.rename(columns={"age": "=age"}).assign(y=np.digitize(signal, [-0.5, 0.5]))
    outcome = fit(uneven_sites(frame, tmp_path), label="y", standardize=True, out=tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv")
    assert list(table.term[:4]) == ["(intercept)", "'=age", "income", "region=east"]
    assert list(table["class"].unique()) == [0, 1, 2]
    assert table.estimate.to_numpy().reshape(3, -1)[:, 1:] == pytest.approx(model(outcome).coef)


def test_newton_keeps_its_digits_when_one_class_outweighs_the_others():
    X, y = classification(50, 2, classes=3)
    table = array_table(X, y, np.where(y == 0, 1000, 1e-4))
    outcome = fit([TableSource("site", table)], method="newton", tol=1e-18)
    assert outcome.report["status"] == "converged"
    assert np.abs(outcome.x).max() < 1e3
