import bz2
import csv
import lzma
import socket
import subprocess
import sys

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from support import classification, coefficients_in, report_in, rsnag, write_libsvm

X, y = classification(40, 12)


@pytest.fixture
def data(tmp_path):
    return write_libsvm(tmp_path / "data.svm", X, 2 * y - 1)


def test_split_fit_and_predict_give_scikit_learn_s_answers(data, tmp_path):
    assert rsnag("split", data, "--workers", 2, cwd=tmp_path).returncode == 0
    plain = sorted((tmp_path / "shards").iterdir())
    packed = [tmp_path / "a.svm.bz2", tmp_path / "b.svm.xz"]
    for source, target, codec in zip(plain, packed, (bz2, lzma), strict=True):
        target.write_bytes(codec.compress(source.read_bytes()))
    done = rsnag("fit", *packed, "--C", 2, "--tol", 1e-12, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("Converged", "accuracy", "rounds", "traffic"))
    assert "Plan:" in done.stderr

    out, expected = tmp_path / "rsnag-out", LogisticRegression(C=2, tol=1e-12).fit(X, y)
    assert coefficients_in(out) == pytest.approx(
        [*expected.coef_[0], *expected.intercept_], abs=1e-4
    )
    report = report_in(out)
    assert (report["workers"], report["rows"], report["features"]) == (2, 40, 12)
    assert report["accuracy"] == pytest.approx(expected.score(X, y))
    with (out / "history.csv").open() as stream:
        history = list(csv.DictReader(stream))
    assert list(history[0]) == ["round", "loss", "scalars", "bytes", "seconds"]
    assert float(history[0]["loss"]) == pytest.approx(np.log(2))
    assert float(history[-1]["loss"]) == report["loss"]

    done = rsnag("predict", out / "model.npz", data)
    rows = np.array(list(csv.reader(done.stdout.splitlines()))[1:], float)
    assert rows[:, 0] == pytest.approx(2 * expected.predict(X) - 1)
    assert rows[:, 1:] == pytest.approx(expected.predict_proba(X), abs=1e-4)
    assert "accuracy" in done.stderr


def test_a_report_counts_the_unused_features_of_a_hashed_file(tmp_path):
    (tmp_path / "a.svm").write_text("1 3:2 600000:1\n0 7:1\n0 3:1\n1 7:2\n")
    rsnag("fit", "a.svm", "--workers", 2, "--backend", "inprocess", "--out", "run", cwd=tmp_path)
    report = report_in(tmp_path / "run")
    assert (report["features"], report["parameters"]) == (600_000, 4)


@pytest.mark.parametrize(
    ("flags", "status", "warning"),
    [("--max-rounds 3", "max_rounds", True), ("--target-loss 0.5", "target", False)],
)
def test_a_run_ended_early_is_still_a_success(flags, status, warning, data, tmp_path):
    done = rsnag("fit", data, "--backend", "inprocess", "--out", tmp_path, *flags.split())
    assert (done.returncode, report_in(tmp_path)["status"]) == (0, status)
    assert ("warning" in done.stderr) == warning


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (None, "--workers 1", "data.svm"),
        ("", "--workers 1", "data.svm"),
        ("1 1:2\n0 1:x\n", "--workers 2", "data.svm, line 2"),
        ("1 1:2\n0 1:nan\n", "--workers 1", "data.svm, line 2"),
        ("1 1:2\n0 2:1\n", "--workers 3", "too few for 3 workers"),
        ("1 1:2\n0 2:1\n", "--workers 1 --rank 9", "--rank 9"),
        ("1 1:1e200\n0 2:1\n", "--workers 1", "too large"),
        ("1 1:2\n0 400000:1\n", "--workers 1 --sketch haar --rank 900", "--sketch sign"),
        ("1 1:2\n0 2:1\n", "--workers 1 --method rs-nag --bits 4", "cannot converge"),
        ("", "--workers 0", "--workers"),
        ("", "--workers 5000", "limit"),
        ("", "--C 1 --l2 1", "--l2"),
        ("", "--C -1", "--C"),
        ("", "--tol nan", "--tol"),
        ("", "--method sgd", "lbfgs"),
        ("", "--bits 16", "--bits"),
        ("", "--simulate-link", "--link"),
        ("", "--out /proc/nowhere", "--out"),
    ],
)
def test_bad_input_is_named_and_exits_with_2(content, flags, words, tmp_path):
    if content is not None:
        (tmp_path / "data.svm").write_text(content)
    done = rsnag("fit", "data.svm", *flags.split(), cwd=tmp_path)
    assert done.returncode == 2, done.stderr
    assert words in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("other", "status", "words"),
    [
        ("sex,x,y\nmale,1,p\nfemale,2,q\n", 0, "'F', 'M' at some sites and 'female', 'male'"),
        ("sex,x,y\nM,1,p\nsex,x,y\nF,2,q\n", 2, "b.csv, line 3: the header stands here again"),
    ],
)
def test_exports_that_do_not_line_up_are_pointed_out(other, status, words, tmp_path):
    (tmp_path / "a.csv").write_text("sex,x,y\nM,1,p\nF,3,q\nM,2,q\n")
    (tmp_path / "b.csv").write_text(other)
    done = rsnag("fit", "a.csv", "b.csv", "--label", "y", "--backend", "inprocess", cwd=tmp_path)
    assert done.returncode == status
    assert words in done.stderr


def test_a_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        done = rsnag("serve", "--workers", 1, "--listen", address, cwd=tmp_path)
    assert done.returncode == 2
    assert f"Cannot listen on {address}: the port is in use" in done.stderr


def test_a_worker_reports_its_bad_file_without_waiting_for_a_coordinator(tmp_path):
    done = rsnag("work", tmp_path / "absent.svm")
    assert done.returncode == 2
    assert "absent.svm" in done.stderr


def test_help_imports_nothing_heavy():
    code = "import sys, rsnag.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "scipy", "grpc", "sklearn", "matplotlib"} & set(loaded.stdout.split())


def test_a_rank_for_the_files_width_still_fits_when_few_features_are_in_use(tmp_path):
    (tmp_path / "hashed.svm").write_text("1 1:2\n0 900000:1\n")
    flags = ["--workers", 1, "--rank", 900, "--backend", "inprocess", "--out", tmp_path]
    assert rsnag("fit", tmp_path / "hashed.svm", *flags).returncode == 0
    assert len(coefficients_in(tmp_path)) == 900_001
