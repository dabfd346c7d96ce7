"""`rsnag bench peers` on tiny data. Spark is never started here, and no timing is asserted."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from rsnag.bench.harness import Bench, SolvedProblem, datasets
from rsnag.bench.peers import contest, ledger, namespace
from rsnag.bench.peers.shards import MAX_ROUNDS
from rsnag_common.errors import InputError, RunError


@pytest.fixture(scope="module")
def isolation():
    try:
        namespace.check()
    except RunError as error:
        pytest.skip(str(error))


@pytest.fixture
def hidden_java(monkeypatch, tmp_path):
    """A PATH with `unshare` alone."""
    (tmp_path / "unshare").symlink_to(shutil.which("unshare"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAVA_HOME", raising=False)


def peers(out, data=(), only=(), quick=False, **flags):
    contest.run(Bench("peers", out, data, only, quick), **flags)


def table(path):
    with path.open(encoding="utf-8") as stream:
        return {row["contestant"]: row for row in csv.DictReader(stream)}


@pytest.mark.long
def test_rsnag_and_gloo_reach_the_gap_and_a_later_run_keeps_rows(
    isolation, hidden_java, tmp_path, capsys
):
    pytest.importorskip("torch")
    out = tmp_path / "out"
    peers(peer=["gloo", "spark"], quick=True, out=out)
    assert "Skipped spark. To include it: pip install pyspark" in capsys.readouterr().out
    peers(peer=["rsnag"], link="1mbit,50ms", quick=True, out=out)
    assert "earlier run into this folder: gloo on synthetic" in capsys.readouterr().out

    counts, shown = table(out / "peers-counts.csv"), table(out / "peers.csv")
    assert list(counts) == [
        "rsnag",
        "rsnag --link 1mbit,50ms",
        "rsnag --secure-aggregation",
        "gloo",
    ]
    for label, row in counts.items():
        assert -1e-9 < float(row["gap"]) <= 1e-4
        waiting = int(row["link_bytes"]) / 125_000 + 0.05 * int(row["round_trips"])
        seconds = waiting + float(row["compute_seconds"])
        assert float(shown[label]["s on 1mbit,50ms"]) == pytest.approx(seconds)

    gloo, ours = counts["gloo"], counts["rsnag"]
    ring = int(gloo["rounds"]) * 2 * 3 * 1500 * 4  # two laps of three hops, in 32-bit floats
    assert ring < int(gloo["bytes"]) < 1.8 * ring
    assert int(gloo["link_bytes"]) == pytest.approx(int(gloo["bytes"]) / 4, rel=0.1)
    assert int(ours["bytes"]) / 4 <= int(ours["link_bytes"]) < int(ours["bytes"]) / 2
    assert int(ours["round_trips"]) > int(ours["rounds"])


def test_the_counters_agree_with_what_was_sent(isolation):
    program = """
import json, os, socket
from rsnag.bench.harness import kernel
from rsnag.bench.peers import namespace
namespace._main([])
server = socket.create_server(("127.0.0.1", 0))
if not (site := os.fork()):
    link = socket.create_connection(server.getsockname())
    link.sendall(bytes(300_000))
    link.recv(100_000, socket.MSG_WAITALL)
    link.sendall(b"!")
    os._exit(len(link.recv(1)))
link = server.accept()[0]
link.recv(300_000, socket.MSG_WAITALL)
link.sendall(bytes(100_000))
link.recv(1)
print(json.dumps(vars(kernel.Counters([site]).read())))
"""
    unshare = ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid())]
    usage = json.loads(subprocess.check_output([*unshare, sys.executable, "-c", program]))
    assert 300_000 < usage["sent"][0] < 303_000 and 100_000 < usage["received"][0] < 103_000
    assert usage["bytes"] == pytest.approx(usage["sent"][0] + usage["received"][0], rel=0.01)


def test_the_lassos_optimum_and_owlqn_agree_with_scipy():
    pytest.importorskip("torch")
    from rsnag.bench.peers import solvers

    data = datasets.synthetic(200, 60, 10)
    problem, X, signs = SolvedProblem.of(data, 1, lasso=True), data.matrix, 2 * data.targets - 1

    def split(v):
        margins = signs * (X @ (v[:60] - v[60:120]) + v[120])
        r, l1 = -signs * expit(-margins) / 200, 1 / (data.C * 200)
        loss = np.logaddexp(0, -margins).mean() + l1 * v[:120].sum()
        return loss, np.r_[l1 + r @ X, l1 - r @ X, r.sum()]

    bounds, options = [(0, None)] * 120 + [(None, None)], {"ftol": 0, "gtol": 1e-10}
    optimum = minimize(split, np.zeros(121), jac=True, bounds=bounds, options=options).fun
    assert problem.optimum == pytest.approx(optimum, rel=1e-6)
    for conditioning in solvers.CONDITIONINGS:
        fit = solvers.SiteFit(problem, (X, data.targets), lambda v: v, MAX_ROUNDS).run(conditioning)
        point = np.r_[np.maximum(fit.coef, 0), np.maximum(-fit.coef, 0), fit.intercept]
        assert split(point)[0] <= optimum * (1 + 1.01e-4) and 0 < np.sum(fit.coef == 0) < 60


@pytest.mark.parametrize("script", [None, "echo 'unshare: Operation not permitted' >&2; exit 1"])
def test_nothing_runs_without_a_namespace(script, tmp_path, monkeypatch):
    if script:
        (tmp_path / "unshare").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "unshare").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    cause = "not permitted" if script else "No such file"
    with pytest.raises(RunError, match=f"{cause}.*nothing was run"):
        peers(quick=True, out=tmp_path / "out")
    assert not (tmp_path / "out" / "measurements.json").exists()


def test_another_interface_is_refused(monkeypatch):
    monkeypatch.setattr(namespace.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    with pytest.raises(RunError, match="eth0"):
        namespace.require_isolation()


def test_a_contestant_that_fails_is_named_with_its_log(isolation, tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "_PEERS", ("absent",))
    with pytest.raises(RunError, match="absent failed"):
        peers(quick=True, out=tmp_path)
    assert "ModuleNotFoundError" in (tmp_path / "absent.log").read_text()


def test_changed_data_drops_the_stored_rows(isolation, hidden_java, tmp_path):
    file, out, rng = tmp_path / "mine.npz", tmp_path / "out", np.random.default_rng(0)
    np.savez(file, X=rng.normal(size=(40, 3)), y=np.arange(40) % 2)
    entries = {}
    contest._solved(datasets.load("mine", file), False, entries)
    entries["mine"].results["gloo"] = ledger.PeerResult("stored", 0.0, 1, 1, 1, 1, 1.0, 1.0)
    out.mkdir()
    ledger.write(out / "measurements.json", entries)
    peers(data=[file], peer=["spark"], out=out)
    assert "stored" in (out / "index.html").read_text()
    np.savez(file, X=rng.normal(size=(40, 3)), y=np.arange(40) % 2)
    peers(data=[file], peer=["spark"], out=out)
    assert "stored" not in (out / "index.html").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"peer": ["flower"]}, "--peer flower is not one of"),
        ({"link": "fast"}, "--link 'fast'"),
        ({"only": ["imdb"]}, "--only imdb is not among"),
        ({"data": [Path("nowhere")]}, "does not exist"),
    ],
)
def test_bad_flags(flags, words, tmp_path):
    with pytest.raises(InputError, match=words):
        peers(**flags, out=tmp_path / "out")
