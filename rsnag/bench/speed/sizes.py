"""Time and memory as the data grows. Memory is the peak of a real worker that reads a file."""

import functools
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rsnag.backends.local_files import DEFAULT_WORKERS, file_sources
from rsnag.bench.harness import Bench, Dataset, Row, kernel, measure, plots, synthetic, tracked
from rsnag.bench.harness.progress import fresh_processes
from rsnag.bench.harness.timing import SMALLEST_ROUND, best_of, duration, per_round
from rsnag.bench.speed.findings import finding
from rsnag_common.text import size
from rsnag_server.state import Progress

_METHODS: dict[str, tuple[dict[str, Any], int]] = {
    "adaptive": ({"method": "adaptive"}, 140),
    "rs-nag": (SMALLEST_ROUND, 700),
    "lbfgs": ({"method": "lbfgs"}, 28),
}
"""The options of each method whose round is timed, and how many rounds."""
_VECTORS_ALLOWED = 32
"""A worker's own vectors of d doubles, which are not charged to its rows."""
_MEMORY_ROUNDS = 30


def growth(bench: Bench) -> list[Row]:
    """Ten times the rows or the features, at one density, so ten times the nonzeros."""
    n, d, draws = (2000, 1000, 20) if bench.quick else (20_000, 5000, 25)
    shapes = {
        "base": (n, d, draws),
        "10 × the rows": (10 * n, d, draws),
        "10 × the features": (n, 10 * d, 10 * draws),
    }
    sets = {name: synthetic(*shape, skewed=False) for name, shape in shapes.items()}
    costs: dict[str, list[float]] = {}
    for name, (options, rounds) in tracked("Growth", _METHODS.items(), len(_METHODS)):
        timers = [functools.partial(_round_ms, data, rounds, options) for data in sets.values()]
        costs[f"{name} round, ms"] = best_of(1 if bench.quick else 3, *timers)
    costs["worker memory, MB"] = [_worker_memory(data, "npz") / 1e6 for data in sets.values()]
    rows: list[Row] = [
        {"data": name, "size": data.shape, **{cost: each[k] for cost, each in costs.items()}}
        for k, (name, data) in enumerate(sets.items())
    ]
    bench.heading("Growth with rows and features")
    bench.table("growth", rows)
    bench.figure("growth", _growth_figure(rows, list(costs)), "Each cost over the base's.")
    return [
        finding(
            f"{row['data']}, {cost.rpartition(',')[0]}: times as much",
            f"{row[cost]:.3g} {cost.rpartition(' ')[2]}",
            f"{rows[0][cost]:.3g} {cost.rpartition(' ')[2]}",
            row[cost] / rows[0][cost],
        )
        for row in rows[1:]
        for cost in costs
    ]


def _round_ms(data: Dataset, rounds: int, options: dict[str, Any]) -> float:
    return 1e3 * per_round(data.sources(1), rounds, backend="inprocess", C=data.C, **options)[0]


def _growth_figure(rows: list[Row], costs: list[str]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (7, 3.6))
    places = np.arange(len(costs))
    for row, shift, colour in zip(rows[1:], (-0.2, 0.2), (plots.BLUE, plots.ORANGE), strict=True):
        ratios = [row[cost] / rows[0][cost] for cost in costs]
        axes.bar(places + shift, ratios, 0.38, color=colour, label=row["data"])
    axes.axhline(10, color=plots.INK, linestyle="--", linewidth=1, label="in proportion")
    axes.set_xticks(places, [cost.rpartition(",")[0] for cost in costs])
    axes.set_ylabel("times the base")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def memory(bench: Bench) -> list[Row]:
    data = synthetic(10_000 if bench.quick else 100_000, 20_000, 40, skewed=False)
    matrix, allowance = data.matrix, _VECTORS_ALLOWED * 8 * data.matrix.shape[1]
    shard = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    peaks = {kind: _worker_memory(data, kind) for kind in ("svm", "npz")}
    return [
        finding(
            f"worker's peak memory from a .{kind} file, less {_VECTORS_ALLOWED}d doubles: shards",
            f"{size(peak)} above the interpreter",
            f"{size(shard)} in CSR form",
            max(peak - allowance, 0) / shard,
        )
        for kind, peak in peaks.items()
    ]


def million(bench: Bench) -> list[Row]:
    data = synthetic(*((2000, 20_000, 50) if bench.quick else (100_000, 1_000_000, 100)))
    workers = 2 if bench.quick else DEFAULT_WORKERS
    with _written(data, "npz") as path, fresh_processes(1) as pool:
        fit = pool.submit(_watched_fit, path, workers, C=data.C)
        report, seconds, coordinator, worker = fit.result()
    return [
        finding(
            f"a default fit of {data.shape}, {data.matrix.nnz:,} nonzeros, {workers} gRPC workers",
            f"{report['status']} in {duration(seconds)} and {report['rounds']:,} rounds of "
            f"{report['method']}; peak memory {size(coordinator)} for the coordinator and "
            f"{size(worker)} for a worker",
        )
    ]


def _worker_memory(data: Dataset, kind: str) -> int:
    """The worker's peak, less that of a worker with next to no data."""
    return max(_worker_peak(data, kind) - _interpreter_peak(kind), 1)


@functools.cache
def _interpreter_peak(kind: str) -> int:
    return _worker_peak(synthetic(32, 64, 8), kind)


def _worker_peak(data: Dataset, kind: str) -> int:
    with _written(data, kind) as path:
        return _watched_fit(path, 1, method="adaptive", max_rounds=_MEMORY_ROUNDS)[-1]


def _watched_fit(
    path: Path, workers: int, **options: Any
) -> tuple[dict[str, Any], float, int, int]:
    """The report, the seconds from launch to end, and the peaks of this process and a worker."""
    peaks: dict[int, int] = {}

    def look(progress: Progress) -> None:
        pids = peaks or kernel.processes("rsnag_worker", parent=os.getpid())
        peaks.update({pid: kernel.peak_memory(pid) for pid in pids})

    began = time.perf_counter()
    report = measure(file_sources([path], workers), callback=look, backend="grpc", **options).report
    return report, time.perf_counter() - began, kernel.peak_memory(os.getpid()), max(peaks.values())


@contextmanager
def _written(data: Dataset, kind: str) -> Iterator[Path]:
    from sklearn.datasets import dump_svmlight_file

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"{data.name}.{kind}")
        if kind == "svm":
            dump_svmlight_file(data.matrix, data.targets, str(path), zero_based=False)
        else:
            data.save(path)
        yield path
