"""Folds that share their round trips find what they would by themselves, and grids that grow."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from support import classification, fit, model, regression, shards

from rsnag.bench.harness import measure
from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_proto import wire
from rsnag_server.selection import side_by_side
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

SOURCES = shards(*classification(90, 40, density=0.5), 3)
SEARCHES = {
    "adaptive": {"method": "adaptive", "C": (0.03, 0.3, 3.0)},
    "newton": {"method": "newton", "C": (0.03, 0.3, 3.0), "cv": "sites"},
    "lasso": {"l1_ratio": 1, "C": "auto", "path_length": 3, "path_ratio": 0.4, "tol": 1e-4},
}


def curve(report):
    return report["cross_validation"]["fold_loss"]


def grouped(X, y):
    """Two sites, with row k in fold k mod 3."""
    blocks = np.array_split(np.arange(len(y)), 2)
    return [TableSource(str(b[0]), array_table(X[b], y[b], groups=b % 3)) for b in blocks]


@pytest.mark.parametrize("name", SEARCHES)
def test_each_fold_is_the_fit_that_it_would_be_alone(name):
    options = {"cv": 3} | SEARCHES[name]
    alone, two, all_ = (measure(SOURCES, **options, folds_at_once=n) for n in (1, 2, None))
    for shared in (two, all_):
        assert curve(shared.report) == curve(alone.report)
        found, wanted = (each.report["cross_validation"] for each in (shared, alone))
        assert (found["best_C"], found.get("path")) == (wanted["best_C"], wanted.get("path"))
        assert shared.outcome.x == pytest.approx(alone.outcome.x, abs=1e-2)
    assert all_.round_trips < two.round_trips < alone.round_trips
    # All but the agreement on the data, the null fit's set-up and the last fit.
    others = all_.round_trips - all_.report["cross_validation"]["rounds"] - all_.rounds
    assert 0 < others < 12


@pytest.mark.parametrize("name", ["adaptive", "lasso"])
def test_folds_share_their_round_trips_under_masks(name):
    options = {"cv": 3} | SEARCHES[name]
    masked = options | {"secure_aggregation": True}
    alone, shared = (measure(SOURCES, **masked, folds_at_once=n) for n in (1, None))
    assert shared.round_trips < 0.75 * alone.round_trips
    grid = tuple(shared.report["cross_validation"]["C"])
    plain = fit(SOURCES, **options | {"C": grid, "folds_at_once": 1})
    np.testing.assert_allclose(curve(shared.report), curve(plain.report), rtol=1e-2)


def test_folds_too_large_for_memory_go_one_at_a_time(monkeypatch):
    options = SEARCHES["adaptive"]
    monkeypatch.setattr(side_by_side, "_SPARE_MEMORY", 0)
    alone, cramped = (measure(SOURCES, **options, folds_at_once=n) for n in (1, None))
    assert cramped.round_trips == alone.round_trips
    assert curve(cramped.report) == curve(alone.report)


def test_a_path_that_is_cut_short_is_the_same_side_by_side():
    X, y = classification(1100, 400, density=0.05)
    y[::3] = 1 - y[::3]
    options = {"C": "auto", "cv": 2, "l1_ratio": 1, "tol": 1e-3}
    alone, shared = (fit(shards(X, y), **options, folds_at_once=n).report for n in (1, None))
    assert len(alone["cross_validation"]["C"]) < 20
    for key in ("C", "fold_loss", "nonzeros", "path"):
        assert shared["cross_validation"][key] == alone["cross_validation"][key]


def test_an_envelope_sends_a_common_seed_once_and_must_be_whole():
    rounds = {k: m.Round(seed, m.Instruction(m.Payload())) for k, seed in enumerate([9, 9, 5])}
    envelope = wire.bundle(rounds)
    assert wire.unbundle(envelope) == rounds
    assert len(envelope.requests[1]) < len(envelope.requests[0])
    for folds in [(), (0, 1), (0, 0, 1)]:
        with pytest.raises(ProtocolError):
            wire.unbundle(m.InFolds(folds, envelope.requests))


@pytest.mark.parametrize(
    ("units", "option", "at_once"), [(1e-3, "C", None), (1e3, "C", 1), (1e3, "l2", None)]
)
def test_a_grid_grows_while_the_loss_falls_at_its_edge(units, option, at_once):
    X, y = classification(90, 8)
    X *= units
    report = fit(grouped(X, y), **{option: "auto"}, cv=3, folds_at_once=at_once).report
    found, folds = report["cross_validation"], np.arange(90) % 3
    assert not 1e-4 <= found["best_C"] <= 1e4 and not report["warnings"]
    assert np.diff(np.log(found["C"])) == pytest.approx(np.log(1e8) / 9)
    scale = 90 / 60 if option == "l2" else 1  # l2 is the same in every fold, and C is not
    for C, loss in zip(found["C"], found["fold_loss"][0], strict=True):
        theirs = LogisticRegression(C=C * scale, solver="newton-cholesky", tol=1e-12)
        theirs.fit(X[folds != 0], y[folds != 0])
        expected = log_loss(y[folds == 0], theirs.predict_proba(X[folds == 0]))
        assert loss == pytest.approx(expected, rel=2e-2)


def test_an_l1_path_grows_too_and_keeps_its_coefficients():
    X, _ = regression(60, 5)
    y = X @ [1000, 1, 1, 1, 0] + np.random.default_rng(1).normal(size=60) / 10
    outcome = fit(grouped(X, y), C="auto", l1_ratio=1, cv=2, tol=1e-4)
    found = outcome.report["cross_validation"]
    assert len(found["C"]) == len(found["nonzeros"]) > 20
    assert found["best_C"] > found["C"][19]
    assert model(outcome).coef[0] == pytest.approx(Ridge(1e-9).fit(X, y).coef_, abs=0.05)


def test_a_grid_that_was_given_stays_as_it_is():
    X, y = classification(90, 8)
    for options in {"C": (0.1, 1.0, 10.0)}, {"C": "auto", "path_length": 3}:
        report = fit(shards(X / 1000, y), **options).report
        assert len(report["cross_validation"]["C"]) == 3
        assert "end of the values tried" in report["warnings"][0]
