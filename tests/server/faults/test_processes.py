"""Kills, freezes and signals, done to the real commands."""

import os
import signal
import sys
import time

import cloudpickle
import numpy as np
import psutil
import pytest
from support import (
    RSNAG,
    classification,
    coefficients_in,
    fit,
    free_address,
    model,
    report_in,
    wait_for,
    write_shards,
)

import rsnag
from rsnag.backends.local_files import file_sources

PLAN = ["--method", "rs-nag", "--sketch", "coordinate", "--rank", 2, "--tol", 0]
OPTIONS = {"method": "rs-nag", "sketch": "coordinate", "rank": 2, "tol": 0}


@pytest.fixture
def paths(tmp_path):
    return write_shards(tmp_path, *classification(40, 3000, density=0.02), 2)


def unfaulted(paths, rounds):
    found = model(fit(file_sources(paths, None), max_rounds=rounds, **OPTIONS))
    return pytest.approx(np.append(found.coef, found.intercept), abs=1e-10)


def test_fit_restarts_a_killed_worker_and_a_frozen_one(paths, caplog):
    signals = {20: signal.SIGKILL, 40: signal.SIGSTOP}

    def strike(progress):
        if progress.round in signals:
            children = psutil.Process().children()
            victim = next(c for c in children if "rsnag_worker.transports.child" in c.cmdline())
            victim.send_signal(signals.pop(progress.round))

    options = {**OPTIONS, "max_rounds": 60, "backend": "grpc", "worker_timeout": 16}
    found = model(fit(file_sources(paths, None), strike, **options))
    assert caplog.text.count("died, froze or was cut off") == 2
    assert np.append(found.coef, found.intercept) == unfaulted(paths, 60)


class Slow:
    dimension = 2
    smoothness = rsnag.Smoothness(2.0)

    def value_and_gradient(self, x):
        if x.all() and x[0] == x[1] and not os.environ.get("SLOW_DONE"):
            os.environ["SLOW_DONE"] = "1"
            time.sleep(5)
        return (x - 1) @ (x - 1), 2 * (x - 1)


def test_a_slow_worker_is_not_taken_for_a_dead_one(caplog):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    result = rsnag.minimize([Slow()], backend="grpc", method="gd", worker_timeout=1, max_rounds=3)
    assert result.report["seconds"] > 5
    assert "Lost" not in caplog.text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signalled_fit_leaves_no_process_and_resumes(number, paths, tmp_path, spawn):
    command = [*RSNAG, "fit", *paths, *PLAN, "--out", out := tmp_path / "out"]
    process = spawn(*command)
    wait_for((out / "checkpoint.npz").exists)
    children = psutil.Process(process.pid).children()
    assert len(children) == 2
    process.send_signal(number)
    status = process.finish()
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 20)
    rounds = 100
    if number != signal.SIGKILL:
        assert status == 128 + number
        assert "--resume" in process.log
        assert report_in(out)["status"] == "interrupted"
        assert np.isfinite(coefficients_in(out)).all()
        rounds += report_in(out)["rounds"]
    resumed = spawn(*command, "--resume", "--max-rounds", rounds, "--backend", "inprocess")
    assert resumed.finish() == 0, resumed.log
    assert "Resuming at round" in resumed.log
    assert coefficients_in(out) == unfaulted(paths, report_in(out)["rounds"])


def test_a_dead_site_ends_the_run_by_name_and_it_resumes_when_the_site_is_back(
    paths, tmp_path, spawn
):
    address, out = free_address(), tmp_path / "out"
    serve = [*RSNAG, "serve", "--workers", 2, "--listen", address, *PLAN, "--out", out]
    early = spawn(*RSNAG, "work", paths[0], "--connect", address)
    wait_for(lambda: "Waiting up to" in early.log)
    coordinator = spawn(*serve, "--worker-timeout", 2)
    wait_for(lambda: "site0.svm joined (1 of 2)" in coordinator.log)

    twin = spawn(*RSNAG, "work", paths[0], "--connect", address, "--name", "twin")
    assert twin.finish() == 2
    assert "twin holds the same shard as site0.svm" in twin.log

    late = spawn(*RSNAG, "work", paths[1], "--connect", address)
    wait_for((out / "checkpoint.npz").exists)
    late.kill()
    assert coordinator.finish() == 1
    assert "error: Lost site1.svm, and nothing took its place in 2 s" in coordinator.log
    rounds = report_in(out)["rounds"] + 50

    renamed = paths[1].rename(tmp_path / "restored.svm")
    replacement = spawn(*RSNAG, "work", renamed, "--connect", address)
    coordinator = spawn(*serve, "--resume", "--max-rounds", rounds)
    assert [p.finish() for p in (coordinator, early, replacement)] == [0, 0, 0], coordinator.log
    renamed.rename(paths[1])
    assert coefficients_in(out) == unfaulted(paths, rounds)


def test_a_replacement_takes_over_from_a_site_that_is_still_frozen(paths, tmp_path, spawn):
    address, out = free_address(), tmp_path / "out"
    flags = ["--max-rounds", 1500, "--worker-timeout", 16, "--out", out]
    coordinator = spawn(*RSNAG, "serve", "--workers", 2, "--listen", address, *PLAN, *flags)
    steady, frozen = (spawn(*RSNAG, "work", path, "--connect", address) for path in paths)
    wait_for((out / "checkpoint.npz").exists)
    frozen.send_signal(signal.SIGSTOP)
    replacement = spawn(*RSNAG, "work", paths[1], "--connect", address)
    assert [p.finish() for p in (coordinator, steady, replacement)] == [0, 0, 0], coordinator.log
    assert "Lost site1.svm: it died, froze or was cut off" in coordinator.log
    assert coefficients_in(out) == unfaulted(paths, 1500)


def test_a_worker_gives_up_on_a_coordinator_that_never_comes(paths, spawn):
    worker = spawn(*RSNAG, "work", paths[0], "--connect", free_address(), "--connect-timeout", 1)
    assert worker.finish() == 1
    assert "Gave up on the coordinator" in worker.log
