"""Real worker processes that send what they should not. None may change the answer."""

import sys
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
    wait_for,
    write_shards,
)

from rsnag.backends.local_files import file_sources

FAULTY_WORKER = Path(__file__).with_name("faulty_worker.py")
OPTIONS = {"method": "rs-nag", "sketch": "coordinate", "rank": 24, "max_rounds": 120}
FAULTS = [
    {20: "stale", 50: "nan values", 80: "cut after"},
    {30: "repeat", 60: "garbage", 90: "nan"},
    {40: "short", 70: "cut before"},
]
"""For each worker, by the number of the request."""


def test_bad_messages_are_refused_by_name_and_change_nothing(tmp_path, spawn):
    paths = write_shards(tmp_path, *classification(45, 300, density=0.1), 3)
    scripts = [tmp_path / f"script{k}" for k in range(3)]
    for script, faults in zip(scripts, FAULTS, strict=True):
        script.mkdir()
        for number, fault in faults.items():
            (script / str(number)).write_text(fault)
    address, out = free_address(), tmp_path / "out"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    coordinator = spawn(*RSNAG, "serve", "--workers", 3, "--listen", address, "--out", out, *flags)
    workers = {}

    def supervise():
        for path, script in zip(paths, scripts, strict=True):
            if path not in workers or workers[path].poll():
                workers[path] = spawn(sys.executable, FAULTY_WORKER, path, address, script)
        return coordinator.poll() is not None

    wait_for(supervise, 280)
    log = coordinator.log
    assert coordinator.finish() == 0, log
    assert [path for script in scripts for path in script.iterdir()] == [], "a fault never fired"
    assert "stale message from site0.svm" in log
    assert "repeated message from site1.svm" in log
    assert "site2.svm: refused, because it sent a message of the wrong size" in log
    assert "site0.svm: refused, because it sent a message with non-finite values" in log
    assert "site1.svm: refused, because it sent a message with non-finite values" in log
    assert "site1.svm: refused, because it sent a malformed message" in log
    expected = model(fit(file_sources(paths, None), **OPTIONS))
    wanted = np.append(expected.coef, expected.intercept)
    assert coefficients_in(out) == pytest.approx(wanted, abs=1e-12)
    phases = report_in(out)["communication"]["by_phase"]
    assert phases["rounds"]["scalars_up"] == phases["rounds"]["scalars_down"] == 120 * 3 * 24
    assert phases["recovery"]["bytes_down"] > 0
