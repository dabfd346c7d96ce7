"""Robust and clustered errors against statsmodels, and the warnings of those that are neither."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from support import fit, shards
from support import rsnag as command

import rsnag
from rsnag.backends.local_files import file_sources
from rsnag_common.losses import LOSSES

pytestmark = pytest.mark.filterwarnings("ignore")

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "squared": sm.families.Gaussian(),
}
WALD = ["estimate", "std_error", "p_value", "ci_low", "ci_high"]


def patients(loss, rows=360):
    """Three sites, whose doctors are numbered alike and have effects of their own."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"age": rng.normal(60, 9, rows), "ward": rng.choice(list("abc"), rows)})
    frame["doctor"], frame["place"] = rng.integers(0, 12, rows), np.arange(rows) * 3 // rows
    frame["w"], frame["years"] = rng.uniform(0.2, 5, rows), rng.uniform(0.5, 2, rows)
    frame.loc[::40, "w"] = 0.0
    effects = rng.normal(size=(3, 12))[frame.place, frame.doctor]
    signal = (frame.age - 60) / 20 + (frame.ward == "b") / 2 + effects / 2
    frame["y"] = {
        "logistic": (rng.logistic(signal) > 0) * 1,
        "poisson": rng.poisson(frame.years * np.exp(signal)),
        "squared": rng.normal(signal, np.exp(signal / 2)),
    }[loss]
    return frame


def report_of(frame, folder, **options):
    for place, rows in frame.groupby("place"):
        rows.to_csv(folder / f"site{place}.csv", index=False)
    used = {"age", "ward", "y", *map(options.get, ("weights", "exposure", "cluster"))}
    drop = tuple(name for name in frame if name not in used)
    sources = file_sources(sorted(folder.glob("site*.csv")), None)
    return fit(sources, label="y", drop=drop, **options).report


def expected(frame, loss, weights=None, exposure=None, groups=None):
    used = frame.w > 0 if weights else frame.w >= 0
    design = pd.get_dummies(frame[used][["age", "ward"]], drop_first=True, dtype=float)
    columns = {"var_weights": weights, "exposure": exposure}
    more = {option: frame[name][used] for option, name in columns.items() if name}
    kind = {"cov_type": "HC0"}
    if groups is not None:
        kind = {"cov_type": "cluster", "cov_kwds": {"groups": groups[used]}}
    model = sm.GLM(frame.y[used], sm.add_constant(design), FAMILIES[loss], **more)
    found = model.fit(tol=1e-14, **kind)
    return np.c_[found.params, found.bse, found.pvalues, found.conf_int()]


def assert_table(rows, wanted):
    found = pd.DataFrame(rows)[WALD].to_numpy()
    assert np.delete(found, 2, 1) == pytest.approx(np.delete(wanted, 2, 1), rel=1e-6)
    assert found[:, 2] == pytest.approx(wanted[:, 2], rel=1e-4)


def codes(report):
    return {each["code"]: each["fields"] for each in report["warning_details"]}


@pytest.mark.parametrize("cluster", [None, "doctor"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_sandwich_errors_are_statsmodels(loss, weights, cluster, tmp_path):
    frame, exposure = patients(loss), "years" if loss == "poisson" else None
    columns = {"weights": weights, "exposure": exposure}
    report = report_of(frame, tmp_path, loss=loss, robust=not cluster, cluster=cluster, **columns)
    groups = 100 * frame.place + frame.doctor if cluster else None
    assert_table(report["coefficients"], expected(frame, loss, **columns, groups=groups))
    assert not report["warnings"]


@pytest.mark.parametrize("cluster", [None, "doctor"])
def test_masks_give_the_same_errors_and_only_pooled_events(cluster, tmp_path):
    frame = patients("logistic")
    options = {"robust": True, "cluster": cluster, "weights": "w", "secure_aggregation": True}
    report = report_of(frame, tmp_path, **options)
    groups = 100 * frame.place + frame.doctor if cluster else None
    assert_table(report["coefficients"], expected(frame, "logistic", "w", groups=groups))
    assert report["events"] == frame.y[frame.w > 0].sum()
    assert not any("events" in counts for counts in report["exclusions"].values())


def test_sites_as_clusters_are_few(tmp_path):
    frame = patients("logistic")
    report = report_of(frame, tmp_path, cluster="site")
    assert_table(report["coefficients"], expected(frame, "logistic", groups=frame.place))
    assert codes(report) == {"few_clusters": {"clusters": 3}}
    by_site = [counts["events"] for counts in report["exclusions"].values()]
    assert by_site == list(frame.groupby("place").y.sum())


@pytest.mark.parametrize("masked", [False, True])
def test_nearly_equal_columns_lose_no_digits(masked):
    rng = np.random.default_rng(0)
    first, gap, noise = rng.normal(size=(3, 200))
    y = first + gap + noise * np.exp(gap / 2)
    sources = shards(np.c_[first, first + 1e-7 * gap], y, [60, 130])
    report = fit(sources, loss="squared", robust=True, secure_aggregation=masked).report
    apart = sm.OLS(y, sm.add_constant(np.c_[first, gap])).fit(cov_type="HC0")
    assert report["coefficients"][2]["std_error"] == pytest.approx(apart.bse[2] * 1e7, rel=1e-6)


def test_a_loss_that_is_no_likelihood_gets_only_a_sandwich(monkeypatch, tmp_path):
    monkeypatch.setattr(LOSSES["squared"], "is_likelihood", False)
    frame = patients("squared")
    with pytest.raises(rsnag.InputError, match="Pass --robust"):
        report_of(frame, tmp_path, standard_errors=True)
    assert_table(
        report_of(frame, tmp_path, robust=True)["coefficients"], expected(frame, "squared")
    )


def test_one_file_is_never_cut_through_its_clusters(tmp_path):
    frame = patients("squared")
    frame[["age", "ward", "doctor", "y"]].to_csv(data := tmp_path / "rows.csv", index=False)
    words = ["fit", data, "--cluster", "doctor", "--backend", "inprocess", "--out", tmp_path]
    assert "clustered by doctor, in 12 clusters" in command(*words).stdout
    table = pd.read_csv(tmp_path / "coefficients.csv")
    assert_table(table, expected(frame, "squared", groups=frame.doctor))
    with pytest.raises(rsnag.InputError, match="--workers 1"):
        fit(file_sources([data], 2), cluster="doctor")


def test_estimators_take_clusters_by_name_or_as_values():
    frame = patients("poisson")
    wanted = expected(frame, "poisson", exposure="years", groups=frame.doctor)
    named = rsnag.PoissonRegressor(cluster="doctor", drop=["place", "w"], workers=3)
    assert_table(named.fit(frame, "y", exposure="years").coef_table_, wanted)
    X = pd.get_dummies(frame[["age", "ward"]], drop_first=True, dtype=float).to_numpy()
    given = rsnag.PoissonRegressor().fit(X, frame.y, exposure=frame.years, cluster=frame.doctor)
    assert_table(given.coef_table_, wanted)
    sparse = rsnag.PoissonRegressor(robust=True).fit(sp.csr_array(X), frame.y)
    assert_table(sparse.coef_table_, expected(frame, "poisson"))


def test_class_weights_make_the_errors_robust():
    frame = patients("logistic").assign(y=lambda rows: (rows.index % 20 == 0) * 1)
    frame["w"] = np.where(frame.y, 20, 20 / 19)
    model = rsnag.LogisticRegression(standard_errors=True, class_weight="balanced")
    model.fit(frame[["age", "ward"]], frame.y)
    assert_table(model.coef_table_, expected(frame, "logistic", "w"))


def test_overdispersion_is_told_with_pearsons_figure(tmp_path):
    frame, options = patients("poisson"), {"loss": "poisson", "standard_errors": True}
    design = sm.add_constant(pd.get_dummies(frame[["age", "ward"]], drop_first=True, dtype=float))
    scale = sm.GLM(frame.y, design, FAMILIES["poisson"]).fit(scale="X2", tol=1e-14).scale
    found = codes(report_of(frame, tmp_path, **options))
    assert found == {"overdispersion": {"dispersion": pytest.approx(scale)}}
    frame["y"] = np.random.default_rng(0).poisson(2, len(frame))
    assert not codes(report_of(frame, tmp_path, **options))


@pytest.mark.parametrize("masked", [False, True])
def test_fractional_weights_and_imputed_cells_are_told(tmp_path, masked):
    frame = patients("squared")
    options = {"standard_errors": True, "weights": "w", "secure_aggregation": masked}
    assert list(codes(report_of(frame, tmp_path, **options))) == ["fractional_weights"]
    frame["w"] = frame.w.round()
    frame.loc[:4, "age"] = np.nan
    found = codes(report_of(frame, tmp_path, missing="mean", **options))
    assert found == {"imputed_cells": {"cells": 5}}
