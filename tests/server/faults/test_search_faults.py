"""A search ends the same whenever a worker is lost, or the coordinator stopped or killed."""

import shutil

import numpy as np
import pytest
from support import classification, fit, shards

from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_server.checkpoints.files import Store
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport

X, Y = classification(48, 12, density=0.5)
X.data[::9] = np.nan
SOURCES = shards(X, Y, 2)
COMMON = {"C": (0.1, 1.0), "cv": 2, "missing": "mean", "standardize": True, "tol": 1e-7}
SEARCHES = {
    "adaptive": {"method": "adaptive"},
    "lbfgs": {"method": "lbfgs", "cv": "sites"},
    "newton": {"method": "newton"},
    "nag": {"method": "nag", "tol": 1e-4},
    "one at a time": {"method": "adaptive", "folds_at_once": 1},
    "lasso": {"l1_ratio": 1, "C": "auto", "path_length": 3, "path_ratio": 0.1},
}


@pytest.fixture(params=SEARCHES)
def options(request):
    return COMMON | SEARCHES[request.param]


def assert_same(outcome, expected):
    """A fault may move the round at which a fit is found to be within its tolerance."""
    near = expected.report["tol"] ** 0.5
    found, wanted = (each.report["cross_validation"] for each in (outcome, expected))
    for key in ("C", "loss", "best_C"):
        assert found[key] == pytest.approx(wanted[key], rel=near / 4)
    assert found["rounds"] == pytest.approx(wanted["rounds"], rel=0.25)
    assert found.get("nonzeros") == wanted.get("nonzeros")
    assert outcome.x == pytest.approx(expected.x, abs=2 * near)


@pytest.mark.parametrize("survives", [False, True], ids=["replaced", "reconnected"])
def test_a_worker_is_lost_at_every_request(options, survives, monkeypatch, caplog):
    expected, send, lost = fit(SOURCES, **options), InProcessTransport.send, {}

    def faulty(self, connection, data):
        number, request = wire.decode_down(data)
        worker = self._workers.get(connection)
        if not number or number in lost or worker is None or worker.name != f"site {number % 2}":
            return send(self, connection, data)
        lost[number] = type(wire.unwrapped(request))
        if survives:  # it did the work, and its reply was lost
            worker.handle(data)
            self._makers[worker.name] = lambda: worker
        return self._events.append(Event(EventKind.CLOSED, connection))

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    outcome = fit(SOURCES, **options)
    assert {m.Impute, m.HoldOut, m.Define, m.Start, m.Round, m.Evaluate} < set(lost.values())
    assert len(outcome.report["faults"]) == len(lost) == max(lost)
    assert_same(outcome, expected)
    assert "drifted" not in caplog.text


def test_a_killed_search_resumes_from_any_checkpoint(options, tmp_path, monkeypatch):
    save, copies = Store.save, []

    def copying(self, arrays):
        save(self, arrays)
        copies.append(self.latest.read_bytes())

    monkeypatch.setattr("rsnag.results.folder.write", lambda *arguments: None)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "save", copying)
        expected = fit(SOURCES, out=tmp_path / "whole", checkpoint_every=0, **options)
    assert len(copies) > 8
    for copy in copies[:: len(copies) // 6]:
        shutil.rmtree(folder := tmp_path / "cut", ignore_errors=True)
        folder.mkdir()
        Store(folder).latest.write_bytes(copy)
        assert_same(fit(SOURCES, out=folder, resume=True, **options), expected)


def test_a_search_that_is_stopped_again_and_again_ends_the_same(options, tmp_path, monkeypatch):
    monkeypatch.setattr("rsnag.results.folder.write", lambda *arguments: None)
    expected, stops = fit(SOURCES, **options), 0
    patience = expected.report["cross_validation"]["rounds"] // 7
    while True:
        calls = iter(range(1000))
        try:
            outcome = fit(
                SOURCES,
                lambda _, calls=calls: next(calls) >= patience,
                out=tmp_path,
                resume=True,
                **options,
            )
            if outcome.report["status"] != "interrupted":
                break
        except KeyboardInterrupt:
            pass
        stops += 1
        assert stops < 100
    assert stops > 1
    assert_same(outcome, expected)
