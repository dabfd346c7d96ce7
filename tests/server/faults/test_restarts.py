"""A coordinator that dies at any moment costs little to restart, and loses no result."""

import errno
import shutil
from collections import deque

import numpy as np
import pytest
from support import classification, coefficients_in, named, shards

import rsnag
from rsnag import session
from rsnag.job import Job
from rsnag.results import folder
from rsnag_server import run
from rsnag_server.transports.base import Event, EventKind, Transport
from rsnag_worker.worker import Worker

WIDE = shards(*classification(150, 12_000, density=0.01), 3)
NARROW = shards(*classification(90, 6), 3)


class Killed(BaseException):
    """Stands for kill -9: nothing is saved, and nobody is told."""


class Remote(Transport):
    """Workers that outlive it. It counts every byte, and dies after so many requests."""

    owns_workers = False

    def __init__(self, workers, life=np.inf):
        self.workers, self.life, self.bytes = workers, life, 0
        self.events = deque()
        for connection, worker in enumerate(workers):
            self._arrive(EventKind.OPENED, connection, worker.hello())

    def _arrive(self, kind, connection, data):
        self.bytes += len(data)
        self.events.append(Event(kind, connection, data))

    def receive(self, timeout):
        if self.life <= 0:
            raise Killed
        return self.events.popleft() if self.events else None

    def send(self, connection, data):
        self.life -= 1
        if self.life >= 0:
            self.bytes += len(data)
            if reply := self.workers[connection].handle(data):
                self._arrive(EventKind.MESSAGE, connection, reply)

    def drop(self, connection):
        pass

    def close(self):
        pass


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(folder, "_write_page", lambda *arguments: None)
    monkeypatch.setattr(run, "_SEE_OFF_SECONDS", 0.05)


def serve(transport, out, callback=None, **options):
    job = Job.of(out=out, resume=True, **options)
    return session.coordinate(job, 3, lambda: transport, callback=callback)


def restarted(sources, out, life, survive, **options):
    workers = list(map(Worker, sources))
    first = Remote(workers, life)
    with pytest.raises(Killed):
        serve(first, out, **options)
    second = Remote(workers if survive else list(map(Worker, sources)))
    outcome = serve(second, out, **options)
    shutil.rmtree(out)
    return outcome, first.bytes + second.bytes


@pytest.mark.parametrize(("survive", "most", "every"), [(True, 1.1, 0.05), (False, 1.7, 3)])
def test_a_restart_adds_few_bytes_at_any_point(tmp_path, survive, most, every):
    options = {"method": "adaptive", "tol": 1e-4, "checkpoint_every": every}
    unfaulted = Remote(list(map(Worker, WIDE)), 1e6)
    expected = serve(unfaulted, tmp_path / "whole", **options)
    requests = int(1e6 - unfaulted.life) - 3
    for life in (5, 14, 17, 20, 23, requests // 2, requests - 4, requests):
        outcome, sent = restarted(WIDE, tmp_path / "cut", life, survive, **options)
        assert sent <= most * unfaulted.bytes
        assert outcome.report["loss"] == pytest.approx(expected.report["loss"], rel=1e-9)
        assert outcome.report["rounds"] == expected.report["rounds"]
        metered = outcome.report["communication"]
        assert metered["bytes_up"] + metered["bytes_down"] == pytest.approx(sent, rel=0.1)


@pytest.mark.parametrize(
    "options",
    [
        *(named(method) | {"max_rounds": 9} for method in ("lbfgs", "rs-nag", "topk")),
        {"standard_errors": True},
        {"C": (0.1, 1.0), "cv": 2, "method": "newton"},
    ],
    ids=str,
)
def test_survivors_are_never_rebuilt(tmp_path, options, monkeypatch):
    admits, start_over = [], Worker._start_over

    def noted(worker, admit):
        admits.extend(admit.replay)
        start_over(worker, admit)

    monkeypatch.setattr(Worker, "_start_over", noted)
    unfaulted = Remote(list(map(Worker, NARROW)), 1e6)
    expected = serve(unfaulted, tmp_path / "whole", **options)
    for life in range(4, int(1e6 - unfaulted.life) - 3, 5):
        outcome, _ = restarted(NARROW, tmp_path / "cut", life, True, **options)
        assert outcome.x == pytest.approx(expected.x, abs=1e-9)
        assert not admits


@pytest.mark.parametrize("at", [0, 5])
def test_survivors_of_an_interrupted_run_are_in_step(tmp_path, at):
    workers = list(map(Worker, WIDE))
    serve(Remote(workers), tmp_path, lambda seen: seen.round >= at, tol=1e-3)
    report = serve(Remote(workers), tmp_path, tol=1e-3).report
    assert report["status"] == "converged"
    assert report["communication"]["by_phase"]["recovery"]["bytes_down"] == 0


def test_a_run_that_is_interrupted_in_its_last_audit_plays_no_further_round(tmp_path):
    options, workers = {"method": "nag", "target_loss": 0.5}, list(map(Worker, NARROW))
    expected = serve(Remote(list(map(Worker, NARROW))), tmp_path / "whole", **options)
    stopped = serve(Remote(workers), tmp_path, lambda seen: seen.loss <= 0.5, **options)
    assert stopped.report["status"] == "interrupted"
    assert np.array_equal(serve(Remote(workers), tmp_path, **options).x, expected.x)


@pytest.mark.parametrize("damage", ["torn", "lost", "another budget"])
def test_replies_that_cannot_be_used_cost_only_traffic(tmp_path, damage):
    options, workers = {"method": "lbfgs", "tol": 0, "max_rounds": 8}, list(map(Worker, NARROW))
    expected = serve(Remote(list(map(Worker, NARROW))), tmp_path / "whole", **options)
    with pytest.raises(Killed):
        budget = 20 if damage == "another budget" else 8
        serve(Remote(workers, 18 + 3 * budget - 4), tmp_path, **options | {"max_rounds": budget})
    replies = tmp_path / "checkpoint-replies.bin"
    if damage != "another budget":
        replies.write_bytes(replies.read_bytes()[:-700] if damage == "torn" else b"rubbish")
    outcome = serve(Remote(workers), tmp_path, **options)
    assert np.array_equal(outcome.x, expected.x)
    assert outcome.report["communication"]["by_phase"]["recovery"]["bytes_down"] > 0


@pytest.mark.parametrize("error", [Killed(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_workers_stay_until_the_results_are_stored(tmp_path, monkeypatch, error, method):
    workers = list(map(Worker, NARROW))
    expected = serve(Remote(list(map(Worker, NARROW))), tmp_path / "whole", method=method)

    def fail(path):
        raise error

    with monkeypatch.context() as patch, pytest.raises((Killed, rsnag.RunError)):
        patch.setattr(folder, "replacing", fail)
        serve(Remote(workers), tmp_path, method=method)
    assert [worker.stop.outcome for worker in workers] == ["paused"] * 3

    assert serve(Remote([]), tmp_path, method=method).report["rounds"] == expected.report["rounds"]
    assert np.array_equal(coefficients_in(tmp_path), coefficients_in(tmp_path / "whole"))
    serve(Remote(workers), tmp_path, method=method)
    assert [worker.stop.outcome for worker in workers] == ["finished"] * 3


def test_a_finished_run_needs_its_workers_only_to_go_further(tmp_path):
    serve(Remote(list(map(Worker, NARROW))), tmp_path, tol=1e-3)
    with pytest.raises(rsnag.RunError, match="Lost site"):
        serve(Remote([]), tmp_path, tol=1e-9, worker_timeout=0.1)


def test_a_finished_local_run_still_notices_other_data(tmp_path):
    job = Job.of(out=tmp_path, resume=True, backend="inprocess")
    session.fit(job, NARROW)
    with pytest.raises(rsnag.InputError, match="not a shard of this run"):
        session.fit(job, shards(*classification(90, 6, seed=1), 3))
