"""Stores what this release writes, for later releases to open.

PYTHONPATH=tests python tests/promises/formats/record.py tests/promises/formats/vN
"""

import contextlib
import itertools
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from support import TABLE_METHODS, classification, fit, named, shards

from rsnag.backends.local_files import file_sources

OPTIONS = {"label": "outcome", "standardize": True, "missing": "mean", "C": 0.05}
SEARCH = {"C": (0.05, 0.5, 5.0), "cv": "sites", "method": "lbfgs"}
RATES = {"label": "visits", "loss": "poisson", "exposure": "years", "standard_errors": True}


def sources(folder):
    return file_sources(sorted(folder.glob("site*.csv")), None)


WIDE_LASSO = {"l1_ratio": 1, "standardize": True, "C": 0.3}


def wide_sources():
    """Enough features for coarse units. RandomState's stream never changes."""
    X = np.random.RandomState(0).randint(0, 100, (16, 1000)).astype(float)
    return shards(X, 1.0 * (X[:, 0] > X[:, 1]))


def record_wide_lasso(folder):
    with tempfile.TemporaryDirectory() as out:
        fit(wide_sources(), lambda seen: seen.round >= 8, out=out, **WIDE_LASSO)
        shutil.copy(Path(out, "checkpoint.npz"), folder / "wide-lasso.npz")


def record(folder):
    folder.mkdir()
    X, y = classification(24, 3)
    rows = [
        f"{a:.3f},{b:.3f},{'' if k == 5 else 'up' if c > 0 else 'down'},{'yes' if y[k] else 'no'}"
        for k, (a, b, c) in enumerate(X)
    ]
    for site in (0, 1):
        lines = ["height,width,trend,outcome", *rows[site::2]]
        (folder / f"site{site}.csv").write_text("\n".join(lines) + "\n")
    for method in TABLE_METHODS:
        with tempfile.TemporaryDirectory() as out:
            fit(sources(folder), lambda seen: seen.round >= 2, out=out, **named(method), **OPTIONS)
            shutil.copy(Path(out, "checkpoint.npz"), folder / f"checkpoint-{method}.npz")
    with tempfile.TemporaryDirectory() as out:
        losses = itertools.count()
        with contextlib.suppress(KeyboardInterrupt):  # in the second fold, so there is no model
            fit(sources(folder), lambda seen: next(losses) == 30, out=out, **OPTIONS | SEARCH)
        shutil.copy(Path(out, "checkpoint.npz"), folder / "search.npz")
    record_wide_lasso(folder)
    lines = [f"{a:.3f},{1 + k % 3},{round(abs(a + b))}" for k, (a, b, _) in enumerate(X)]
    (folder / "counts.csv").write_text("\n".join(["dose,years,visits", *lines]) + "\n")
    with tempfile.TemporaryDirectory() as out:
        fit(file_sources([folder / "counts.csv"], 2), out=out, **RATES)
        shutil.copy(Path(out, "model.npz"), folder / "rates.npz")
    with tempfile.TemporaryDirectory() as out:
        fit(sources(folder), tol=1e-12, out=out, **OPTIONS)
        for name in ("model.npz", "report.json", "history.csv"):
            shutil.copy(Path(out, name), folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
