"""The CPU time and peak memory of reading a CSV file, beside pandas.read_csv on the same file.

Each reading has a process of its own. Its time leaves out the import of the reader, but counts
PyArrow's, which rsnag makes only once it meets a large file. Its memory is the whole process's.
"""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv

from rsnag.bench.harness import Bench, Row, tracked
from rsnag_common.errors import InputError

_SCRIPT = """
import re, sys, time
{setup}
began = time.process_time()
rows = len({call})
seconds = time.process_time() - began
print(rows, seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
_READERS = {
    "rsnag": ("from rsnag_worker.readers import read_table", "read_table(sys.argv[1]).numbers"),
    "pandas": ("import pandas", "pandas.read_csv(sys.argv[1])"),
}


def _whole(frame: Any, random: np.random.Generator) -> Any:
    return (frame * 100).astype(int)


def _mixed(frame: Any, random: np.random.Generator) -> Any:
    """Four columns of categories, quoted as R quotes them, and four with empty cells."""
    for name in frame.columns[:4]:
        frame[name] = random.choice(["north", "south east", "west, far"], len(frame))
    for name in frame.columns[4:8]:
        frame[name] = frame[name].mask(random.random(len(frame)) < 0.05)
    return frame


def _with_ids(frame: Any, random: np.random.Generator) -> Any:
    days = np.datetime64("2020-01-01") + random.integers(1000, size=len(frame))
    return frame.assign(x0=[f"P{row:07}" for row in range(len(frame))], x1=days.astype(str))


_FILES: dict[str, tuple[int, int, Callable[[Any, np.random.Generator], Any]]] = {
    "decimals": (1_000_000, 20, lambda frame, _: frame.round(5)),
    "doubles": (1_000_000, 20, lambda frame, _: frame),
    "integers": (1_000_000, 20, _whole),
    "mixed": (1_000_000, 20, lambda frame, random: _mixed(frame.round(5), random)),
    "ids": (1_000_000, 20, lambda frame, random: _with_ids(frame.round(5), random)),
    "square": (3000, 3000, lambda frame, _: frame.round(5)),
    "wide": (100, 50_000, lambda frame, _: frame.round(5)),
}


def run(bench: Bench) -> None:
    if not (importlib.util.find_spec("pandas") and sys.platform == "linux"):
        raise InputError("This benchmark needs Linux and pandas. Run: pip install pandas")
    if unknown := set(bench.only) - set(_FILES):
        raise InputError(f"--only {min(unknown)} is not among {', '.join(_FILES)}.")
    names = bench.only or list(_FILES)
    with tempfile.TemporaryDirectory() as folder:
        steps = tracked("Reading", names, len(names))
        rows = [_compare(name, Path(folder, "data.csv"), bench.quick) for name in steps]
    bench.table("reading", rows)


def _compare(name: str, path: Path, quick: bool) -> Row:
    rows, columns = _write(name, path, quick)
    turns = [[_read(reader, path, rows) for reader in _READERS] for _ in range(1 if quick else 3)]
    (seconds, peak), (their_seconds, their_peak) = np.min(turns, axis=0).tolist()
    return {
        "file": name,
        "rows": rows,
        "columns": columns,
        "CPU s": seconds,
        "pandas CPU s": their_seconds,
        "CPU ratio": seconds / their_seconds,
        "peak MB": peak,
        "pandas peak MB": their_peak,
        "memory ratio": peak / their_peak,
    }


def _write(name: str, path: Path, quick: bool) -> tuple[int, int]:
    pandas = importlib.import_module("pandas")
    rows, columns, change = _FILES[name]
    if quick:
        rows, columns = min(rows, 2000), min(columns, 2000)
    random = np.random.default_rng(0)
    frame = pandas.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    pyarrow.csv.write_csv(pyarrow.table(change(frame, random)), path)
    return rows, columns


def _read(reader: str, path: Path, rows: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    setup, call = _READERS[reader]
    command = [sys.executable, "-c", _SCRIPT.format(setup=setup, call=call), str(path)]
    found, seconds, kibibytes = subprocess.check_output(command, text=True).split()
    if int(found) != rows:
        raise RuntimeError(f"{reader} read {found} of {rows} rows")
    return float(seconds), int(kibibytes) * 1024 / 1e6
