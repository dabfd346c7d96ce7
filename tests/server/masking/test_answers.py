"""A masked fit gives the unmasked answer, or that of scikit-learn and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from support import (
    TABLE_METHODS,
    LeastSquares,
    classification,
    fit,
    model,
    named,
    regression,
    shards,
)

import rsnag
from rsnag_common.coding.precision import Relative
from rsnag_server.masking import gauges
from rsnag_worker.masking.pair_keys import PairKeys

MASKED = {"secure_aggregation": True}
METHODS = ["rs-nag", "rs-gd", "nag", "gd", "adaptive", "lbfgs", "newton", "working-set"]


def uneven(rows, sites):
    """Where the shards start: one has a single row, and one about half of them all."""
    return [1, *np.linspace(2, rows // 2, sites - 1).astype(int)[1:]]


def test_every_method_but_the_sparsifiers_takes_masks():
    sources = shards(*classification(), 3)
    for method in set(TABLE_METHODS) - set(METHODS):
        with pytest.raises(rsnag.InputError, match="needs each site's own message"):
            fit(sources, method=method, **MASKED)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_reaches_the_unmasked_model(method):
    sources = shards(*classification(120, 8), uneven(120, 4))
    options = {**named(method), "C": 0.05, "tol": 1e-10}
    plain, masked = fit(sources, **options), fit(sources, **options, **MASKED)
    assert (masked.report["status"], masked.report["method"]) == ("converged", method)
    assert masked.report["loss"] == pytest.approx(plain.report["loss"], rel=2e-10)
    assert model(masked).coef == pytest.approx(model(plain).coef, abs=1e-4)
    assert (plain.report["secure_aggregation"], masked.report["secure_aggregation"]) == (
        False,
        True,
    )
    assert masked.report["masking"]["keys"] == "unpinned"


@pytest.mark.parametrize("sites", [3, 4, 10, 50])
@pytest.mark.parametrize("options", [{"method": "adaptive", "rank": 150}, {"l1_ratio": 1.0}])
def test_many_sites_of_uneven_sizes_and_scales(sites, options):
    X, y = classification(300, 300, density=0.05, seed=sites)
    X = X.toarray() * np.where(np.arange(300) < 10, 10.0, 1.0)[:, None]
    sources = shards(X, y, uneven(300, sites))
    assert len(sources) == sites
    masked = fit(sources, C=0.2, tol=1e-4, **options, **MASKED).report
    best = fit(shards(X, y, 1), C=0.2, tol=1e-9, l1_ratio=options.get("l1_ratio")).report["loss"]
    assert masked["status"] == "converged"
    assert -1e-9 < masked["loss"] / best - 1 <= 1e-4


@pytest.mark.parametrize("options", [{"bits": 4}, {"bits": 8}, {"bits": 32}, {"bits": 64}])
@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
def test_every_width_gives_scikit_learns_softmax(method, options):
    X, y = classification(90, 30, classes=3)
    expected = LogisticRegression(C=0.1, tol=1e-12, solver="newton-cg").fit(X, y)
    outcome = fit(shards(X, y, 3), C=0.1, tol=1e-10, method=method, **options, **MASKED)
    assert model(outcome).coef == pytest.approx(expected.coef_, abs=1e-4)


@pytest.mark.parametrize("sites", [3, 4, 10, 50])
def test_standard_errors_keep_six_digits_with_features_of_any_size(sites):
    dice = np.random.default_rng(sites)
    plain = dice.normal(size=(600, 4))
    plain[:, 1] = plain[:, 0] + 1e-6 * plain[:, 1]  # which a plain Hessian would not resolve
    y = (plain[:, 0] - plain[:, 2] + dice.logistic(size=600) > 0).astype(float)
    units, shift = np.array([1.0, 1.0, 1e-12, 1e3]), np.array([0, 0, 0, 1.7e9])
    X = plain * units + shift
    basis = np.column_stack([X[:, 0], (X[:, 1] - X[:, 0]) * 1e6, X[:, 2] * 1e12, X[:, 3] - 1.7e9])
    expected = sm.Logit(y, sm.add_constant(basis)).fit(disp=0, tol=1e-13)
    report = fit(shards(X, y, uneven(600, sites)), standard_errors=True, **MASKED).report
    assert report["status"] == "converged"
    factors = np.array([1e6, 1e12, 1.0])
    for key, values in (("estimate", expected.params), ("std_error", expected.bse)):
        found = [row[key] for row in report["coefficients"][2:]]
        assert found == pytest.approx(values[2:] * factors, rel=1e-6)


def test_aliased_and_constant_columns_are_found_as_without_masks():
    X, y = regression(90, 4)
    sources = shards(np.column_stack([X, X[:, 0] - 2 * X[:, 1], np.full(90, 0.1)]), y, 3)
    plain, masked = (fit(sources, standard_errors=True, **o).report for o in ({}, MASKED))
    assert masked["aliased"] == plain["aliased"] == ["5", "6"]
    for found, expected in zip(masked["coefficients"][:5], plain["coefficients"], strict=False):
        for key in ("estimate", "std_error"):
            assert found[key] == pytest.approx(expected[key], rel=1e-7)


def test_a_timestamp_is_centred_though_no_site_shows_its_mean():
    X, y = regression(90, 80)
    X[:, 3] = 1.7e9 + 1e3 * X[:, 3]
    plain, masked = (fit(shards(X, y, 3), method="lbfgs", tol=1e-9, **o) for o in ({}, MASKED))
    assert np.flatnonzero(masked.setup.units.shift).tolist() == [3]
    assert masked.report["status"] == "converged"
    assert masked.report["loss"] == pytest.approx(plain.report["loss"], rel=2e-9)


def test_separation_is_still_named():
    X, y = classification(90, 3)
    X[:, 1] = (np.arange(90) % 7 == 0) & (y == 1)
    report = fit(shards(X, y, 3), l2=0, **MASKED).report
    assert report["stop_reason"] == "separation"
    assert "Separation: '2'" in report["warnings"][0]


@pytest.mark.parametrize("size", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("method", ["auto", "rs-nag"])
def test_objectives_of_ones_own_of_any_size_and_weight(size, method):
    X, y = regression(60, 5)
    parts = [LeastSquares(X[rows], size * y[rows]) for rows in np.split(np.arange(60), [2, 20])]
    for part, weight in zip(parts, (1e-3, 1.0, 1e3), strict=True):
        part.total_weight = weight * part.rows
    roots = np.sqrt(np.repeat([1e-3, 1.0, 1e3], [2, 18, 40]))
    expected = np.linalg.lstsq(X * roots[:, None], y * roots)[0]
    start = np.full(5, size)
    result = rsnag.minimize(parts, start, method=method, tol=1e-8, l2=0, **MASKED)
    plain = rsnag.minimize(parts, start, method=method, tol=1e-8, l2=0)
    assert result.status == plain.status
    assert (
        np.abs(result.x / size - expected).max()
        <= 1e-5 + 2 * np.abs(plain.x / size - expected).max()
    )


@pytest.mark.parametrize("misjudged", [1e-9, 1e9])
def test_a_sum_of_another_size_than_was_foreseen_is_asked_for_again(misjudged, monkeypatch):
    sources = shards(*classification(60, 300), 3)
    options = {"method": "lbfgs", "bits": 8, "tol": 1e-8, **MASKED}
    expected, build = fit(sources, **options).report, gauges.RelativeGauge.__init__

    def misled(self, wanted: Relative, sizes, sites):
        for name in (name for name in sizes if "Relative" in name):
            sizes[name] = tuple(misjudged * size for size in sizes[name])
        build(self, wanted, sizes, sites)

    monkeypatch.setattr(gauges.RelativeGauge, "__init__", misled)
    report = fit(sources, **options).report
    assert report["masking"]["extra_round_trips"] > report["rounds"]
    assert report["loss"] == pytest.approx(expected["loss"], rel=2e-8)


def test_masks_that_do_not_cancel_end_the_run(monkeypatch):
    masks = PairKeys.masks

    def astray(self, request, size):
        return masks(self, request + b"!" * (self.site == 1), size)

    monkeypatch.setattr(PairKeys, "masks", astray)
    with pytest.raises(rsnag.RunError, match="masks do not cancel"):
        fit(shards(*classification(), 3), **MASKED)


@pytest.mark.parametrize(
    ("sites", "options", "words"),
    [(2, {}, "at least 3 sites"), (3, {"cv": "sites"}, "is that site's own")],
)
def test_what_cannot_be_hidden_is_refused_with_the_reason(sites, options, words):
    with pytest.raises(rsnag.InputError, match=words):
        fit(shards(*classification(), sites), **options, **MASKED)


@pytest.mark.parametrize("backend", ["inprocess", "grpc"])
def test_an_estimator_takes_the_option(backend):
    X, y = classification(90, 6)
    expected = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, y)
    fitted = rsnag.LogisticRegression(workers=3, backend=backend, **MASKED).fit(X, y)
    assert fitted.report_["secure_aggregation"] is True
    assert fitted.coef_ == pytest.approx(expected.coef_, abs=1e-7)
