"""Faults at chosen rounds, between real processes. None may change the answer."""

import random
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    RSNAG,
    classification,
    coefficients_in,
    fit,
    free_address,
    model,
    report_in,
    write_shards,
)

from rsnag.backends.local_files import file_sources

FAULTY_WORKER = Path(__file__).with_name("faulty_worker.py")
PLANS = {
    "rs-nag": {"method": "rs-nag", "sketch": "coordinate", "rank": 24},
    "adaptive": {"method": "adaptive", "rank": 24, "bits": 4},
}


def run_with_faults(tmp_path, spawn, options, faults):
    """Supervise a cluster as an operator would. `faults` holds (worker, request number, fault)."""
    paths = write_shards(tmp_path, *classification(45, 300, density=0.1), 3)
    scripts = [tmp_path / f"script{k}" for k in range(3)]
    for script in scripts:
        script.mkdir()
    for worker, number, fault in faults:
        (scripts[worker] / str(number)).write_text(fault)
    address, out, coordinators = free_address(), tmp_path / "out", []
    flags = [
        word for name, value in options.items() for word in ("--" + name.replace("_", "-"), value)
    ]
    flags += ["--out", out, "--resume", "--checkpoint-every", 0.2, "--worker-timeout", 40]

    def serve():
        coordinators.append(spawn(*RSNAG, "serve", "--workers", 3, "--listen", address, *flags))
        (tmp_path / "coordinator.pid").write_text(str(coordinators[-1].pid))

    def work(k):
        return spawn(sys.executable, FAULTY_WORKER, paths[k], address, scripts[k])

    workers, deadline = [work(k) for k in range(3)], time.monotonic() + 280
    serve()
    while (status := coordinators[-1].poll()) is None or status < 0:
        assert time.monotonic() < deadline, coordinators[-1].log
        if status is not None:
            serve()
        for k, worker in enumerate(workers):
            if worker.poll():
                workers[k] = work(k)
        time.sleep(0.05)
    log = "".join(coordinator.log for coordinator in coordinators)
    assert coordinators[-1].finish() == 0, log
    assert [path for script in scripts for path in script.iterdir()] == [], "a fault never fired"
    return report_in(out), coefficients_in(out), fit(file_sources(paths, None), **options), log


def test_bad_messages_are_refused_by_name_and_change_nothing(tmp_path, spawn):
    faults = [(0, 20, "stale"), (1, 30, "repeat"), (2, 40, "short"), (0, 50, "nan values")]
    faults += [(1, 60, "garbage"), (2, 70, "cut before"), (0, 80, "cut after")]
    options = {**PLANS["rs-nag"], "max_rounds": 120}
    report, found, unfaulted, log = run_with_faults(tmp_path, spawn, options, faults)
    assert "stale message from site0.svm" in log
    assert "repeated message from site1.svm" in log
    assert "site2.svm: refused, because it sent a message of the wrong size" in log
    assert "site0.svm: refused, because it sent a message with non-finite values" in log
    assert "site1.svm: refused, because it sent a malformed message" in log
    expected = model(unfaulted)
    assert found == pytest.approx(np.append(expected.coef, expected.intercept), abs=1e-12)
    phases = report["communication"]["by_phase"]
    assert phases["rounds"]["scalars_up"] == phases["rounds"]["scalars_down"] == 120 * 3 * 24
    assert phases["recovery"]["bytes_down"] > 0


@pytest.mark.parametrize("plan", PLANS)
def test_fifty_faults_end_at_the_unfaulted_optimum(plan, tmp_path, spawn):
    kinds = 7 * ["die"] + 2 * ["short", "nan", "kill coordinator"] + ["garbage"]
    kinds += 9 * ["cut before", "cut after", "stale", "repeat"]
    dice = random.Random(plan)
    numbers = dice.sample(range(8, 150), len(kinds))
    faults = [(dice.randrange(3), n, kind) for n, kind in zip(numbers, kinds, strict=True)]
    assert len(faults) == 50
    options = {**PLANS[plan], "C": 10, "tol": 1e-11}
    report, found, unfaulted, _ = run_with_faults(tmp_path, spawn, options, faults)
    assert (report["status"], report["method"]) == ("converged", plan)
    assert report["loss"] == pytest.approx(unfaulted.report["loss"], rel=1e-11)
    expected = model(unfaulted)
    assert found == pytest.approx(np.append(expected.coef, expected.intercept), abs=1e-4)
