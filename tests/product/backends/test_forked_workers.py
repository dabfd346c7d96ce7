"""Forked workers, in a process of their own: this one may have threads."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")

PROGRAM = """
import json, os, signal, sys, threading
from pathlib import Path
import psutil
from rsnag import session
from rsnag.backends import forked
from rsnag.backends.local_files import file_sources
from rsnag.job import Job

def children():
    return psutil.Process().children()

def fit(backend, callback=None):
    job = Job.of(backend=backend, method="lbfgs", tol=0, max_rounds=8)
    return session.fit(job, file_sources([Path(sys.argv[1])], 2), callback=callback).report
"""


@pytest.fixture
def run(tmp_path):
    table = np.random.default_rng(0).normal(size=(60, 21)) * np.arange(1, 22)
    header = ",".join([*(f"x{i}" for i in range(20)), "label"])
    np.savetxt(path := tmp_path / "data.csv", table, delimiter=",", header=header, comments="")

    def run(program):
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM + program, path],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=120,  # which also waits for every child to let go of the output
        )
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    return run


def test_forked_workers_fit_and_one_that_is_killed_is_replaced(run):
    spares, seen, left, loss, expected = run("""
seen = []
def strike(progress):
    seen.append([child.pid for child in children()])
    if len(seen) == 3:
        children()[0].kill()
with forked.spares(2):
    spares = [child.pid for child in children()]
    report = fit("grpc", strike)
print(json.dumps([spares, seen, len(children()), report["loss"], fit("inprocess")["loss"]]))
""")
    assert len(spares) == 2 and seen[0] == spares
    assert len(seen[-1]) == 2 and len(set(seen[-1]) & set(spares)) == 1
    assert left == 0
    assert loss == pytest.approx(expected, rel=1e-9)


def test_unused_children_are_reaped_and_a_process_with_threads_does_not_fork(run):
    assert run("""
counts = []
for _ in range(2):
    with forked.spares(3):
        counts.append(len(children()))
    counts.append(len(children()))
    threading.Thread(target=threading.Event().wait, daemon=True).start()
print(json.dumps(counts))
""") == [3, 0, 0, 0]


def test_waiting_children_end_with_a_parent_that_is_killed(run):
    program = """
with forked.spares(3):
    print(len(children()), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""
    assert run(program) == 3


def test_a_child_closes_what_it_inherits_without_trying_every_number(run):
    found = run("""
def closerange(low, high):  # as slow as where Python lacks close_range
    for number in range(low, high):
        try:
            os.close(number)
        except OSError:
            pass

def main():
    print(json.dumps(sorted(map(int, os.listdir("/proc/self/fd")))), flush=True)

os.closerange, forked.child.main = closerange, main
os.dup2(os.open(sys.argv[1], os.O_RDONLY), 200)
signal.alarm(60)
os.register_at_fork(after_in_child=lambda: signal.alarm(20))
forked.Child().wait()
""")
    assert found == [0, 1, 2, 3]  # the last is the listing's own
