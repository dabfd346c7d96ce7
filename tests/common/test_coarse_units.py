"""A wide lasso is standardised from coarse moments, and is that of exact standardisation."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.preprocessing import StandardScaler
from support import fit, model, shards

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.methods.working_set import coarse_units
from rsnag_proto import wire
from rsnag_server.checkpoints.files import Store
from rsnag_server.setup import coarse_scaling
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport

LASSO = {"l1_ratio": 1, "standardize": True, "C": 0.1, "tol": 1e-9}


def awkward(rows=45, features=1000, seed=0):
    """Any units and offsets, constants, empty columns, and some that differ only between sites."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows, features))
    Z[:, 1] = np.arange(rows) // 15
    Z[:, 10:20] = rng.random((rows, 10)) < 0.05
    y = Z[:, :4] @ [2.0, 2.0, -2.0, 1.0] + rng.normal(size=rows) / 4
    offsets = rng.choice([0, 0, 3, 1e4], features)
    X = (Z + offsets) * 10 ** rng.uniform(-8, 8, features)
    X[:, 5], X[:, 6], X[:, 7] = 0.0, 1e18, 0.3
    return X, y


def exactly(monkeypatch, sources, **options):
    with monkeypatch.context() as patch:
        patch.setattr(coarse_scaling, "_WIDE", np.inf)
        return fit(sources, **options)


def total_bytes(outcome):
    return sum(outcome.report["communication"][f"bytes_{way}"] for way in ("up", "down"))


@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_hold_the_pooled_deviation(seed):
    X, _ = awkward(seed=seed)
    parts = np.split(X, [1, 15, 30])
    payloads = [coarse_units.pack_moments(part.mean(axis=0), part.var(axis=0)) for part in parts]
    sites = [coarse_units.unpack_moments(payload, 1000) for payload in payloads]
    _, least, most = coarse_units.pooled(sites, [len(part) / len(X) for part in parts])
    deviations = (X - X[0]).std(axis=0)
    assert (least <= deviations * (1 + 1e-12)).all() and (deviations <= most).all()
    is_near_zero = np.abs(X.mean(axis=0)) < 5 * deviations
    assert np.median(least[is_near_zero] / deviations[is_near_zero]) > 0.9


def test_damaged_moments_are_refused():
    payload = coarse_units.pack_moments(np.ones(50), np.arange(50.0))
    for values in (b"", payload.values[:-2], payload.values + b"\xff"):
        with pytest.raises(ProtocolError):
            coarse_units.unpack_moments(m.Payload(values), 50)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_the_model_is_scikit_learns_on_scaled_rows(l1_ratio, monkeypatch):
    X, y = awkward()
    scaler, options = StandardScaler().fit(X), LASSO | {"l1_ratio": l1_ratio, "tol": 1e-11}
    scaled = scaler.transform(X) * (np.ptp(X, axis=0) > 0)
    theirs = ElasticNet(1 / (0.1 * 45), l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5).fit(scaled, y)
    outcome = fit(shards(X, y, 3), **options)
    assert outcome.report["status"] == "converged"
    assert 0 < (~outcome.setup.units.is_coarse).sum() < 600
    ours = model(outcome)
    assert ours.coef[0] * scaler.scale_ == pytest.approx(theirs.coef_, abs=1e-5)
    assert ours.decision_function(X) == pytest.approx(theirs.predict(scaled), abs=1e-4)


def test_sparse_classes_with_no_intercept_cost_less_and_are_the_same(monkeypatch):
    rng = np.random.default_rng(0)
    X = sp.random_array((60, 2000), density=0.3, rng=rng, format="csr") * rng.uniform(1, 99, 2000)
    X, y = X.tocsr(), np.arange(60.0) % 3
    options = LASSO | {"intercept": False, "C": 0.15, "tol": 1e-7}
    coarse, exact = fit(shards(X, y), **options), exactly(monkeypatch, shards(X, y), **options)
    assert np.count_nonzero(coarse.x) > 3 and exact.setup.units.is_coarse is None
    assert model(coarse).coef == pytest.approx(model(exact).coef, abs=1e-6)
    assert total_bytes(coarse) < total_bytes(exact) / 2


def test_the_gap_that_is_proved_is_one_of_the_exact_problem():
    X, y = awkward()
    scaled = StandardScaler().fit_transform(X) * (np.ptp(X, axis=0) > 0)
    theirs = LogisticRegression(C=0.2, solver="saga", l1_ratio=1, tol=1e-8, max_iter=5000)
    theirs.fit(scaled, y > 2)
    margins = np.where(y > 2, 1, -1) * theirs.decision_function(scaled)
    optimum = np.logaddexp(0, -margins).mean() + np.abs(theirs.coef_).sum() / (0.2 * 45)
    for tol in (1e-1, 1e-2, 1e-4):
        report = fit(shards(X, 1.0 * (y > 2), 3), **LASSO | {"C": 0.2, "tol": tol}).report
        assert -1e-7 < report["loss"] - optimum <= report["gap"] <= tol * report["loss"]


def test_a_search_finds_the_curve_and_the_grid_of_exact_units(monkeypatch):
    sources = shards(*awkward(), 3)
    options = LASSO | {"C": "auto", "cv": 2, "path_length": 2, "path_ratio": 0.6, "tol": 1e-6}
    coarse = fit(sources, **options).report["cross_validation"]
    exact = exactly(monkeypatch, sources, **options | {"C": tuple(coarse["C"])})
    assert coarse["loss"] == pytest.approx(exact.report["cross_validation"]["loss"], rel=1e-3)
    X, y = awkward()
    scaled = StandardScaler().fit_transform(X) * (np.ptp(X, axis=0) > 0)
    keeps_nothing = 1 / np.abs(scaled.T @ (y - y.mean())).max()
    assert 1 < coarse["C"][0] / keeps_nothing < 1.07


@pytest.mark.parametrize("survives", [False, True], ids=["replaced", "reconnected"])
@pytest.mark.parametrize("search", [{}, {"C": (0.03, 0.05), "cv": 2}], ids=["fit", "search"])
def test_a_worker_is_lost_around_every_rescaling(search, survives, monkeypatch):
    sources, options = shards(*awkward()), LASSO | {"C": 0.05, "tol": 1e-5} | search
    expected, send, lost = fit(sources, **options), InProcessTransport.send, []

    def faulty(self, connection, data):
        number, request = wire.decode_down(data)
        worker = self._workers.get(connection)
        is_due = isinstance(wire.unwrapped(request), m.Refine | m.Rescale) or number % 9 == 8
        if not is_due or number in lost or worker is None or worker.name != "site 1":
            return send(self, connection, data)
        lost.append(number)
        if survives:
            worker.handle(data)
            self._makers[worker.name] = lambda: worker
        return self._events.append(Event(EventKind.CLOSED, connection))

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    outcome = fit(sources, **options)
    assert len(lost) > 5
    np.testing.assert_array_equal(model(outcome).coef, model(expected).coef)


def test_it_resumes_from_any_checkpoint(tmp_path, monkeypatch):
    sources, options = shards(*awkward()), LASSO | {"C": 0.05, "tol": 1e-5}
    save, copies = Store.save, []

    def copying(self, arrays):
        save(self, arrays)
        assert arrays["format_version"] == 3
        copies.append(self.latest.read_bytes())

    monkeypatch.setattr("rsnag.results.folder.write", lambda *arguments: None)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "save", copying)
        expected = fit(sources, out=tmp_path / "whole", checkpoint_every=0, **options)
    for k, copy in enumerate(copies[:: len(copies) // 5]):
        (folder := tmp_path / str(k)).mkdir()
        Store(folder).latest.write_bytes(copy)
        resumed = fit(sources, out=folder, resume=True, **options)
        np.testing.assert_array_equal(model(resumed).coef, model(expected).coef)


@pytest.mark.parametrize("option", ["secure_aggregation", "start_from"])
def test_masks_and_warm_starts_take_exact_units(option):
    sources, options = shards(*awkward(), 3), LASSO | {"C": 0.05, "tol": 1e-6}
    coarse = fit(sources, **options)
    other = fit(sources, **options, **{option: model(coarse) if option == "start_from" else True})
    assert other.setup.units.is_coarse is None
    assert other.report["loss"] == pytest.approx(coarse.report["loss"], rel=2e-6)
