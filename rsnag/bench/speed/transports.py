"""The bytes that gRPC adds to a round, and how a round grows with the workers."""

import time

import numpy as np
from matplotlib.figure import Figure

from rsnag.bench import kernel, plots
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results, Row, Settings
from rsnag.bench.speed.timing import (
    SMALLEST_ROUND,
    Finding,
    duration,
    per_round,
    small_sources,
)

_WORKERS = 2
_VALUE_BYTES = 2 * 8
_PROJECTED_WORKERS = 1000


def socket_bytes(settings: Settings, results: Results) -> list[Finding]:
    meter, rounds = kernel.SocketMeter(), 700 if settings.quick else 3000
    (sent,) = per_round(small_sources(_WORKERS), rounds, [meter.read], **SMALLEST_ROUND)
    each = sent / _WORKERS
    measure = "socket bytes beyond the values, per gRPC round and worker"
    ours, against = f"{each:.0f} B with TCP/IP headers", f"{_VALUE_BYTES} B of values"
    return [Finding(measure, ours, against, each - _VALUE_BYTES, 240)]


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
