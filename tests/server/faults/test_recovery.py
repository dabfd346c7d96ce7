"""Rebuilding a worker, for every method, with the faults placed exactly."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from support import TABLE_METHODS, classification, fit, named, shards

import rsnag
from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.job import SiteJob
from rsnag_worker.worker import Worker

SOURCES = shards(*classification(36, 400, density=0.1), 3)


@pytest.fixture
def lose(monkeypatch):
    """Kills the worker that is sent a given request first, and notes how it is brought back."""
    admits, doomed, send = [], set(), InProcessTransport.send

    def faulty(self, connection, data):
        number, request = wire.decode_down(data)
        if isinstance(request, m.Admit) and request.replay:
            admits.append(request)
        if number in doomed:
            doomed.remove(number)
            self._events.append(Event(EventKind.CLOSED, connection))
        else:
            send(self, connection, data)

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    return lambda *numbers: doomed.update(numbers) or admits


@pytest.mark.parametrize("method", TABLE_METHODS)
def test_a_worker_lost_at_any_step_is_rebuilt_and_nothing_changes(method, lose, caplog):
    options = {**named(method), "standardize": True, "max_rounds": 14, "tol": 0}
    expected = fit(SOURCES, **options)
    admits = lose(*range(1, 40))
    outcome = fit(SOURCES, **options)
    assert len(admits) > 14
    assert outcome.x == pytest.approx(expected.x, abs=1e-9)
    assert "drifted" not in caplog.text


def test_replay_is_used_while_it_is_cheaper_than_a_snapshot(lose):
    admits = lose(20, 900)
    report = fit(SOURCES, method="rs-nag", sketch="sign", rank=2, max_rounds=1000).report
    early, late = admits
    assert early.snapshot is None
    assert late.snapshot is not None
    sizes = [len(wire.encode_down(0, admit)) for admit in admits]
    assert sizes[0] < 2 * 8 * 401 < sizes[1] < 1.1 * 2 * 8 * 401
    recovery = report["communication"]["by_phase"]["recovery"]
    assert sum(sizes) < recovery["bytes_down"] < sum(sizes) + 200


def test_a_replica_that_drifts_is_found_mended_and_metered(monkeypatch, caplog):
    options = {"method": "rs-nag", "sketch": "coordinate", "rank": 20, "tol": 1e-10}
    expected, handle = fit(SOURCES, **options), Worker.handle

    def bump(self, frame):
        if self.name == "site 1" and wire.decode_down(frame)[0] == 30:
            state = self._job._half.state()
            self._job._half.restore({**state, "z": state["z"] + 0.01})
        return handle(self, frame)

    monkeypatch.setattr(Worker, "handle", bump)
    outcome = fit(SOURCES, **options)
    assert caplog.text.count("drifted") == 1
    assert "site 1 had drifted" in caplog.text
    assert outcome.report["communication"]["by_phase"]["recovery"]["scalars_down"] == 2 * 401 + 1
    assert outcome.report["loss"] == pytest.approx(expected.report["loss"], rel=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "site 0 speaks protocol version 99"), ({"probe": (1.0,)}, "random numbers")],
)
def test_a_worker_that_would_compute_otherwise_is_refused(change, message, monkeypatch):
    hello = Worker.hello

    def altered(self):
        return wire.encode_up(0, replace(wire.decode_up(hello(self))[1], **change))

    monkeypatch.setattr(Worker, "hello", altered)
    with pytest.raises(rsnag.InputError, match=message):
        fit(SOURCES)


def test_a_worker_that_always_sends_rubbish_ends_the_run(monkeypatch, caplog):
    caplog.set_level(logging.ERROR, "rsnag")
    monkeypatch.setattr(SiteJob, "_play", lambda self, request: m.Answer(m.Payload(b"x", 1), 0.0))
    with pytest.raises(rsnag.RunError, match=r"Lost site \d 21 times.*wrong size"):
        fit(SOURCES, method="nag")


def test_a_malformed_worker_init_is_named(monkeypatch):
    obey = Worker._obey

    def spoilt(self, frame, number, request):
        obey(self, frame, number, request)
        if self.name == "site 2" and isinstance(request, m.Prepare):
            self._last_reply = m.WorkerInit((m.Payload(b"rubbish"),))

    monkeypatch.setattr(Worker, "_obey", spoilt)
    with pytest.raises(rsnag.RunError, match="site 2 sent"):
        fit(SOURCES, method="lbfgs")


class Bowl:
    dimension = 5

    def __init__(self, sign=1.0, slope_sign=1.0, smoothness=None):
        self.sign, self.slope_sign, self.smoothness = sign, slope_sign, smoothness

    def value_and_gradient(self, x):
        return self.sign * (x - 1) @ (x - 1), self.slope_sign * self.sign * 2 * (x - 1)


@pytest.mark.parametrize("method", ["rs-nag", "gd"])
@pytest.mark.parametrize("objective", [Bowl(sign=-1.0), Bowl(slope_sign=-1.0)])
def test_a_diverging_run_ends_with_an_error(objective, method):
    with pytest.raises(rsnag.RunError, match="diverged"):
        rsnag.minimize([objective], method=method, max_rounds=20_000)


def test_constants_that_are_too_small_are_raised_until_the_run_converges():
    result = rsnag.minimize([Bowl(smoothness=rsnag.Smoothness(0.01))], method="rs-nag", rank=2)
    assert result.status == "converged"
    assert result.report["fallbacks"]
    assert result.x == pytest.approx(np.ones(5), abs=1e-5)
