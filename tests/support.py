"""Data, runs and processes that several test files use."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from rsnag import session
from rsnag.job import Job
from rsnag.results.folder import model_of
from rsnag_common.methods import METHODS
from rsnag_common.schema.columns import Selection
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

RSNAG = [sys.executable, "-m", "rsnag"]


class LeastSquares:
    def __init__(self, A, b):
        self.A, self.b = A, b
        self.rows, self.dimension = A.shape

    def value_and_gradient(self, x):
        residual = self.A @ x - self.b
        return residual @ residual / (2 * self.rows), self.A.T @ residual / self.rows


def classification(rows=60, features=20, classes=2, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < density)
    scores = X @ rng.normal(size=(features, classes)) + rng.normal(size=(rows, classes))
    y = (scores + np.arange(classes)).argmax(axis=1).astype(float)
    return (X if density == 1 else sp.csr_array(X)), y


def regression(rows=60, features=20, density=1.0, seed=0):
    X, _ = classification(rows, features, density=density, seed=seed)
    rng = np.random.default_rng(seed + 1)
    return X, X @ rng.normal(size=features) + 3 + rng.normal(size=rows)


def shards(X, y, cuts=2):
    """Sources for `cuts` even shards, or for shards that start at the given rows."""
    blocks = np.array_split(np.arange(len(y)), cuts)
    return [TableSource(f"site {k}", array_table(X[b], y[b])) for k, b in enumerate(blocks)]


def fit(sources, callback=None, start=None, **options):
    job = Job.of(**{"backend": "inprocess", **options})
    return session.fit(job, sources, start, callback)


def model(outcome):
    return model_of(outcome, Selection())


def write_libsvm(path, X, y):
    lines = (
        " ".join([f"{label:.17g}", *(f"{j + 1}:{row[j]:.17g}" for j in np.flatnonzero(row))])
        for row, label in zip(sp.csr_array(X).toarray(), y, strict=True)
    )
    path.write_text("\n".join(lines) + "\n")
    return path


def write_shards(folder, X, y, count):
    blocks = np.array_split(np.arange(len(y)), count)
    return [write_libsvm(folder / f"site{k}.svm", X[b], y[b]) for k, b in enumerate(blocks)]


def rsnag(*arguments, **keywords):
    command = [*RSNAG, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **keywords)


def report_in(folder):
    return json.loads((Path(folder) / "report.json").read_text())


def coefficients_in(folder):
    with np.load(Path(folder) / "model.npz") as saved:
        return np.append(saved["coef"], saved["intercept"])


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


class Process(subprocess.Popen):
    """A background command whose output goes to a file, where it can be read at any time."""

    def __init__(self, command, log_path):
        self.log_path = log_path
        with log_path.open("a") as log:
            super().__init__(list(map(str, command)), stdout=log, stderr=log, env=os.environ)

    @property
    def log(self):
        return self.log_path.read_text()

    def finish(self, seconds=120):
        status = self.wait(seconds)
        assert "Traceback" not in self.log, self.log
        return status


TABLE_METHODS = [name for name, method in METHODS.items() if not method.fine_tunes]
"""Those that fit a linear model."""


def named(method):
    """The options that select a method, with the penalty that it needs."""
    return {"method": method} | ({"l1_ratio": 0.5} if method == "working-set" else {})
