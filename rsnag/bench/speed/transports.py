"""What gRPC and Ray add to a round, and how that grows with the workers."""

import importlib.util
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rsnag.bench import kernel
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results, Row, Settings
from rsnag.bench.speed import echo
from rsnag.bench.speed.timing import (
    SMALLEST_ROUND,
    Finding,
    best_of,
    duration,
    per_call,
    per_round,
    small_sources,
)
from rsnag.results.pages import plots
from rsnag_common.errors import RunError
from rsnag_worker.setup import Setup
from rsnag_worker.sources import Source

_WORKERS = 2
_VALUE_BYTES = 2 * 8
_PROJECTED_WORKERS = 1000


def grpc_round(settings: Settings, results: Results) -> list[Finding]:
    turns, rounds = (1, 300) if settings.quick else (3, 3000)
    findings = []
    for workers in (_WORKERS,) if settings.quick else (_WORKERS, 4):
        ours, bare = _against_echo(workers, turns, rounds)
        measure, against = f"gRPC round, {workers} workers: times slower", "for a bare echo"
        findings.append(
            Finding(measure, duration(ours), f"{duration(bare)} {against}", ours / bare, 1.5)
        )
    return findings


def _against_echo(workers: int, turns: int, rounds: int) -> list[float]:
    with echo.scatter_gather(workers) as exchange:
        return best_of(
            turns,
            lambda: per_round(small_sources(workers), rounds, **SMALLEST_ROUND)[0],
            lambda: per_call(exchange, rounds),
        )


def socket_bytes(settings: Settings, results: Results) -> list[Finding]:
    meter, rounds = kernel.SocketMeter(), 700 if settings.quick else 3000
    (sent,) = per_round(small_sources(_WORKERS), rounds, [meter.read], **SMALLEST_ROUND)
    each = sent / _WORKERS
    measure = "socket bytes beyond the values, per gRPC round and worker"
    ours, against = f"{each:.0f} B with TCP/IP headers", f"{_VALUE_BYTES} B of values"
    return [Finding(measure, ours, against, each - _VALUE_BYTES, 240)]


def ray_round(settings: Settings, results: Results) -> list[Finding]:
    measure = f"Ray round, {_WORKERS} workers: times slower"
    if importlib.util.find_spec("ray") is None:
        return [Finding(measure, "not measured: install rsnag[ray]", target=1.3)]
    turns, rounds = (1, 150) if settings.quick else (2, 2000)
    first, *others = small_sources(_WORKERS)
    with tempfile.TemporaryDirectory() as scratch:
        note = Path(scratch, "seconds")
        sources: list[Source] = [_TimesBareActors(first, rounds, note), *others]
        ours, bare = best_of(
            turns,
            lambda: per_round(sources, rounds, backend="ray", **SMALLEST_ROUND)[0],
            lambda: float(note.read_text()),
        )
    against = f"{duration(bare)} for bare actor calls"
    return [Finding(measure, duration(ours), against, ours / bare, 1.3)]


@dataclass(frozen=True)
class _TimesBareActors:
    """A source that first times plain actors from its own, so that one private Ray serves both."""

    source: Source
    calls: int
    note: Path

    @property
    def name(self) -> str:
        return self.source.name

    def open(self) -> Setup:
        import ray

        class Echo:
            def handle(self, frame: bytes) -> bytes:
                return frame

        if not ray.is_initialized():  # or the first call would start a Ray with its defaults
            raise RunError("The bare actors can be timed only on the Ray backend.")
        kind: Any = ray.remote(Echo)
        make = kind.options(num_cpus=0, enable_task_events=False).remote
        actors = [make() for _ in range(_WORKERS)]
        seconds = per_call(
            lambda: ray.get([actor.handle.remote(echo.MESSAGE) for actor in actors]), self.calls
        )
        for actor in actors:
            ray.kill(actor)
        self.note.write_text(repr(seconds))
        return self.source.open()


def workers(settings: Settings, results: Results) -> list[Finding]:
    counts, rounds = ((2, 4), 200) if settings.quick else ((2, 4, 8, 16, 32), 700)
    clocks = time.perf_counter, time.process_time
    rows: list[Row] = []
    for count in tracked("Workers", counts, len(counts)):
        wall, busy = per_round(small_sources(count), rounds, clocks, **SMALLEST_ROUND)
        rows.append({"workers": count, "round, ms": 1e3 * wall, "coordinator CPU, ms": 1e3 * busy})
    slope, base = np.polyfit(counts, [row["coordinator CPU, ms"] / 1e3 for row in rows], 1)
    results.heading("Growth with workers")
    results.table("workers", rows)
    results.figure(
        "workers",
        _workers_figure(rows),
        "The smallest gRPC round. The workers share this machine's cores, so the round's time "
        "includes theirs; with a machine each, the coordinator's CPU time is what would remain.",
    )
    return [
        Finding(
            f"projection, not a measurement: a round with {_PROJECTED_WORKERS:,} workers",
            f"{duration(base + slope * _PROJECTED_WORKERS)} of coordinator CPU",
            f"{duration(slope)} a worker, fitted from {counts[0]} to {counts[-1]}",
        )
    ]


def _workers_figure(rows: list[Row]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (6, 3.6))
    counts = [row["workers"] for row in rows]
    for column, colour in (("round, ms", plots.BLUE), ("coordinator CPU, ms", plots.ORANGE)):
        label = column.removesuffix(", ms")
        axes.plot(counts, [row[column] for row in rows], "o-", color=colour, label=label)
    axes.set(xlabel="workers", ylabel="ms a round", xticks=counts, xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False)
    return figure
