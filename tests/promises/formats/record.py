"""Stores what this release writes, for later releases to open.

PYTHONPATH=tests python tests/promises/formats/record.py tests/promises/formats/vN
"""

import shutil
import sys
import tempfile
from pathlib import Path

from support import classification, fit

from rsnag.backends.local_files import file_sources
from rsnag_common.methods import METHODS

OPTIONS = {"label": "outcome", "standardize": True, "missing": "mean", "C": 0.05}


def sources(folder):
    return file_sources(sorted(folder.glob("site*.csv")), None)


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
    for method in METHODS:
        with tempfile.TemporaryDirectory() as out:
            fit(sources(folder), lambda seen: seen.round >= 3, method=method, out=out, **OPTIONS)
            shutil.copy(Path(out, "checkpoint.npz"), folder / f"checkpoint-{method}.npz")
    with tempfile.TemporaryDirectory() as out:
        fit(sources(folder), tol=1e-12, out=out, **OPTIONS)
        for name in ("model.npz", "report.json", "history.csv"):
            shutil.copy(Path(out, name), folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
