"""Ray on several nodes: memory, recovery from a node's death, and the limit of one coordinator."""

import importlib.util
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rsnag.bench.harness import Bench, machine
from rsnag_common.errors import InputError, RunError

_COLUMNS = 100
_PARTS = 24
"""At least; and none is larger than the next figure."""
_PART_BYTES = 64e6
_FEW_ROWS = 400
_MODELS = (("newton", 100), ("lbfgs", 100), ("lbfgs", 20_000), ("adaptive", 20_000))


def run(bench: Bench) -> None:
    parts = {"memory": _memory, "recovery": _recovery, "calls": _calls, "workers": _workers}
    if unknown := [name for name in bench.only if name not in parts]:
        raise InputError(f"--only {unknown[0]} is not one of {', '.join(parts)}.")
    bench.say(f"Measured on {machine()}.")
    for name in bench.only or parts:
        parts[name](bench)


def _memory(bench: Bench) -> None:
    from rsnag.bench.ray.trials import WORKERS

    rows = []
    for size in (20e6,) if bench.quick else (400e6, 4e9):
        peaks, shard = _trial("memory", size), size / WORKERS
        growth = peaks["actor"] - peaks["idle"]
        rows.append(
            {
                "data, MB": size / 1e6,
                "caller's growth, MB": peaks["caller"] / 1e6,
                "÷ data": peaks["caller"] / size,
                "actor's peak, MB": peaks["actor"] / 1e6,
                "of that, idle": peaks["idle"] / 1e6,
                "peak ÷ shard": peaks["actor"] / shard,
                "growth ÷ shard": growth / shard,
            }
        )
    bench.heading("Memory")
    bench.say(f"Ridge on a Dataset of Parquet files with {_COLUMNS} columns, on {WORKERS} workers.")
    bench.table("memory", rows)


def _recovery(bench: Bench) -> None:
    rows = []
    for _ in range(1 if bench.quick else 3):
        times = _trial("recovery", 20e6 if bench.quick else 400e6)
        rows.append(
            {
                "Ray notices, s": times["notice"],
                "a shard loads, s": times["loading"],
                "death to next round, s": times["recovery"],
                "÷ their sum": times["recovery"] / (times["notice"] + times["loading"]),
            }
        )
    bench.heading("A node's death")
    bench.table("recovery", rows)


def _calls(bench: Bench) -> None:
    seconds = _trial("calls", 1e6)["seconds"]
    bench.heading("Ray's calls")
    bench.table("calls", [{"caller's CPU a worker a round, ms": seconds * 1e3}])


def _workers(bench: Bench) -> None:
    from rsnag.bench.ray.scaling import measure

    rows = []
    for method, features in _MODELS[:2] if bench.quick else _MODELS:
        for workers in (4, 8) if bench.quick else (4, 16, 64, 256):
            cost = measure(workers, features, method=method)
            rows.append(
                {
                    "method": method,
                    "features": features,
                    "workers": workers,
                    "ms a round": cost["seconds_a_round"] * 1e3,
                    "ms a round a worker": cost["seconds_a_round"] * 1e3 / workers,
                    "peak, MB": cost["peak_bytes"] / 1e6,
                }
            )
    bench.heading("The coordinator, in process")
    bench.table("workers", rows)


def _trial(name: str, size: float) -> dict[str, float]:
    from rsnag.bench.ray import nodes, trials

    if importlib.util.find_spec("ray") is None:
        raise InputError("This benchmark needs Ray. Install it with `pip install 'rsnag[ray]'`.")
    with tempfile.TemporaryDirectory() as folder:
        _write_rows(Path(folder), size)
        command = [sys.executable, "-P", "-m", trials.__name__, name, folder, str(int(size))]
        done = subprocess.run(nodes.isolated(command), capture_output=True, text=True)
    for line in done.stdout.splitlines():
        if line.startswith(trials.MARK):
            figures: dict[str, float] = json.loads(line.removeprefix(trials.MARK))
            return figures
    raise RunError(f"The {name} trial failed. Its last words:\n{done.stderr[-2000:]}")


def _write_rows(folder: Path, size: float) -> None:
    """Seeded normal features and a linear `y`: `size` bytes in thirds, and a few rows apart."""
    import pyarrow
    import pyarrow.parquet

    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(_COLUMNS - 1)]
    truth = rng.standard_normal(len(names))

    def write(path: Path, rows: int) -> None:
        X = rng.standard_normal((len(names), rows))
        table = pyarrow.table([*X, truth @ X + rng.standard_normal(rows)], names=[*names, "y"])
        pyarrow.parquet.write_table(table, path, compression="none", use_dictionary=False)

    write(folder / "few.parquet", _FEW_ROWS)
    parts = max(_PARTS, int(np.ceil(size / _PART_BYTES)))
    for part in range(parts):
        (third := folder / "rows" / str(3 * part // parts)).mkdir(parents=True, exist_ok=True)
        write(third / f"part-{part:04}.parquet", round(size / parts / 8 / _COLUMNS))
