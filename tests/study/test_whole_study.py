"""A study over mutual TLS, on three sites that are started once."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from deploy.helpers import everything
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from study.clinics import NAMES, WARDS, all_but, disclosures, features, patients, pooled, write
from support import RSNAG, coefficients_in, free_address, report_in, wait_for

import rsnag
from rsnag.security.certs import FILES, write_secrets

GRID = [0.001, 0.03, 1.0]
ENDLESS = {"method": "gd", "tol": 0, "max_rounds": 10**6}
BOWL = """
import numpy as np

class Bowl:
    dimension, rows = 3, 50

    def value_and_gradient(self, x):
        offset = x - np.arange(3)
        return offset @ offset / 2, offset
"""


class Study:
    def __init__(self, folder, spawn):
        self.folder, self.spawn, self.address = folder, spawn, free_address()
        self.own, *certificates = write_secrets(folder / "certs", [], 3, 1)
        self.certificates = dict(zip(NAMES, certificates, strict=True))

    def work(self, name, *arguments, certificate=None):
        secrets = everything(self.certificates[certificate or name])
        flags = ["--stay", "--name", name, "--connect", self.address, *secrets]
        return self.spawn(*RSNAG, "work", *arguments, *flags)

    def serve(self, out, *flags, seats=("--sites", "north,south,west")):
        place = ["--listen", self.address, "--out", self.folder / out, *seats]
        return self.spawn(*RSNAG, "serve", *place, *everything(self.own), *flags)

    def sites(self, names=NAMES, **options):
        files = {flag[2:].replace("-", "_"): self.own / file for flag, file in FILES.items()}
        return rsnag.Sites(names, listen=self.address, join_timeout=120, **files, **options)


@pytest.fixture
def study(tmp_path, spawn):
    return Study(tmp_path, spawn)


def only(label, *more):
    return ["--label", label, *(f"--drop={name}" for name in all_but(label, *more))]


def logistic(C):
    return LogisticRegression(C=C, solver="newton-cholesky", tol=1e-12)


def assert_same(found, expected):
    if not isinstance(found, np.ndarray):
        found = np.append(found.coef_, found.intercept_)
    assert found == pytest.approx(np.append(expected.coef_, expected.intercept_), abs=2e-3)


def written_since(path, moment):
    try:
        return path.stat().st_mtime > moment
    except FileNotFoundError:  # while it is being replaced
        return False


def test_a_whole_study(study, tmp_path):
    tables = [patients(rows, seed) for seed, rows in enumerate((150, 120, 180))]
    tests = [patients(400, seed) for seed in range(3, 6)]
    files = [write(tmp_path / f"{n}.csv", table) for n, table in zip(NAMES, tables, strict=True)]
    held = [write(tmp_path / f"{n}-test.csv", table) for n, table in zip(NAMES, tests, strict=True)]

    def start(k):
        return study.work(NAMES[k], files[k], "--test", held[k], "--out", tmp_path / NAMES[k])

    def kept(name):
        return sorted(path.parent for path in (tmp_path / name).glob("*/model.npz"))

    workers = [start(k) for k in range(3)]
    wait_for(lambda: all("Waiting for a coordinator" in each.log for each in workers))
    rows, test_rows = pooled(tables), pooled(tests)
    X, y = features(rows), rows["outcome"]

    # From a shell: choose C, though the coordinator is killed and then stopped on the way.
    search = [*only("outcome", "fold"), "--C=0.001,0.03,1", "--cv=3", "--groups=fold", "--resume"]
    search += ["--method=lbfgs", "--tol=1e-11", "--checkpoint-every=0"]
    first = study.serve("tuned", *search)
    checkpoint = tmp_path / "tuned" / "checkpoint.npz"
    wait_for(checkpoint.exists)
    first.kill()
    first.wait()
    killed_at = time.time()
    second = study.serve("tuned", *search)
    wait_for(lambda: written_since(checkpoint, killed_at))
    second.send_signal(signal.SIGINT)
    assert second.finish() == 130
    assert "Resuming at fold" in second.log
    last = study.serve("tuned", *search)
    assert last.finish() == 0, last.log
    assert "Fold 1 of 3" not in last.log
    split, report = PredefinedSplit(rows["fold"]), report_in(tmp_path / "tuned")
    chances = (cross_val_predict(logistic(C), X, y, cv=split, method="predict_proba") for C in GRID)
    curve = [log_loss(y, each) for each in chances]
    assert report["cross_validation"]["loss"] == pytest.approx(curve, rel=1e-5)
    best = report["cross_validation"]["best_C"]
    assert best == GRID[np.argmin(curve)]
    expected = logistic(best).fit(X, y)
    assert_same(coefficients_in(tmp_path / "tuned"), expected)
    exact = roc_auc_score(test_rows["outcome"], expected.decision_function(features(test_rows)))
    assert report["evaluation"]["auc"] == pytest.approx(exact, abs=0.002)
    for name in NAMES:
        assert_same(coefficients_in(*kept(name)), expected)

    # From Python: other labels, columns and losses, and whatever can go wrong between them.
    with study.sites(drop=all_but("outcome")) as sites:
        assert sites.evaluate(tmp_path / "tuned") == report["evaluation"]
        with pytest.raises(rsnag.InputError, match="no column 'income'"):
            rsnag.Ridge().fit(sites, "income")
        sites.options["categorical"] = "dose"
        with pytest.raises(rsnag.InputError, match="'dose' has a category with fewer rows"):
            rsnag.LogisticRegression().fit(sites, "outcome")
        sites.options = {"drop": [*all_but("cost"), "ward"]}
        assert_same(rsnag.Ridge().fit(sites, "cost"), Ridge().fit(X[:, [0, 4]], rows["cost"]))

        def press_ctrl_c():
            wait_for(lambda: "gradients" in "".join(read_open_jobs(tmp_path / "north")))
            os.kill(os.getpid(), signal.SIGINT)

        wait_for(lambda: not read_open_jobs(tmp_path / "north"))
        threading.Thread(target=press_ctrl_c, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            rsnag.Ridge(**ENDLESS).fit(sites, "cost")

        assert [each.log.count("Read ") for each in workers] == [2, 2, 2]
        workers[2].kill()
        workers[2] = start(2)
        sites.options = {"drop": all_but("outcome", "fold"), "groups": "fold"}
        tuned = rsnag.LogisticRegressionCV(Cs=GRID, cv=3, scoring="neg_log_loss")
        with pytest.warns(UserWarning, match="at the end of the values tried"):
            assert_same(tuned.fit(sites, "outcome"), expected)

    # A week later: south has new rows and a new ward, and the shell has the address again.
    more = patients(30, 7)
    more["ward"][:10] = ["yard"] * 10
    tables[1] = {name: tables[1][name] + more[name] for name in more}
    write(tmp_path / "new.csv", tables[1]).replace(files[1])
    flags = [*only("outcome"), f"--C={best}", "--tol=1e-11", "--start-from", tmp_path / "tuned"]
    refit = study.serve("refit", *flags)
    assert refit.finish() == 0, refit.log
    rows = pooled(tables)
    expected = logistic(best).fit(features(rows, [*WARDS, "yard"]), rows["outcome"])
    assert_same(coefficients_in(tmp_path / "refit"), expected)
    first_loss = np.loadtxt(tmp_path / "refit" / "history.csv", delimiter=",", skiprows=1)[0, 1]
    assert first_loss < 1.02 * report_in(tmp_path / "refit")["loss"]
    assert [each.log.count("Read ") for each in workers] == [2, 3, 2]

    for each in workers:
        each.terminate()
    assert [each.finish() for each in workers] == [0, 0, 0]
    assert [len(kept(name)) for name in NAMES] == [4, 4, 4]
    records = disclosures(tmp_path / "north")
    outcomes = [record["outcome"] for record in records]
    assert outcomes[-8:] == [
        *("finished", "finished", "failed", "failed"),
        *("finished", "paused", "finished", "finished"),
    ]
    meter = report_in(tmp_path / "refit")["communication"]["by_worker"]["north"]
    assert records[-1]["bytes_sent"] == meter["bytes_up"]
    assert records[-1]["bytes_received"] == meter["bytes_down"]


def read_open_jobs(folder):
    try:
        return [path.read_text() for path in folder.glob(".open-job-*")]
    except FileNotFoundError:
        return []


def test_sites_with_their_own_objectives(study, tmp_path, monkeypatch):
    (tmp_path / "bowl.py").write_text(BOWL)
    monkeypatch.chdir(tmp_path)
    worker = study.work("north", "--objective", "bowl:Bowl", "--out", "north")
    wait_for(lambda: "Waiting for a coordinator" in worker.log)
    with study.sites(["north"]) as sites:
        for l2 in (1.0, 3.0):
            found = rsnag.minimize(sites, l2=l2, tol=1e-12).x
            assert found == pytest.approx(np.arange(3) / (1 + l2), abs=1e-4)
    assert len(list(tmp_path.glob("north/*/model.npz"))) == 2


def test_last_weeks_worker_cannot_take_another_sites_seat(study, tmp_path):
    old, new, south = (write(tmp_path / f"{k}.csv", patients(40 + k, k)) for k in range(3))
    stale, fresh = study.work("north", old), study.work("north", new)
    careless = study.serve("careless", *only("outcome"), seats=("--workers", "2"))
    assert careless.finish() == 0
    for doubt in ("2 workers are named north", "showed the same certificate"):
        assert doubt in careless.log
        assert doubt in " ".join(report_in(tmp_path / "careless")["warnings"])
        assert doubt in (tmp_path / "careless" / "report.html").read_text()

    stranger = study.work("west", south)
    careful = study.serve("careful", *only("outcome"), seats=("--sites", "north,south"))
    wait_for(lambda: "Two workers with different data are named north" in stale.log + fresh.log)
    wait_for(lambda: "west is not among --sites north,south" in stranger.log)
    study.work("south", south)
    assert careful.finish() == 0
    report = report_in(tmp_path / "careful")
    assert list(report["communication"]["by_worker"]) == ["north", "south"]
    assert report["rows"] in (82, 83)
    assert "named north" in " ".join(report["warnings"])
