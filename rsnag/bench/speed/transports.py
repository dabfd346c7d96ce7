"""The bytes that gRPC adds to a round, and how a round grows with the workers."""

import time

import numpy as np
from matplotlib.figure import Figure

from rsnag.bench.harness import Bench, Row, kernel, plots, synthetic, tracked
from rsnag.bench.harness.timing import SMALLEST_ROUND, duration, per_round
from rsnag.bench.speed.findings import finding
from rsnag_worker.sources import TableSource

_WORKERS = 2
_VALUE_BYTES = 2 * 8
_PROJECTED_WORKERS = 1000


def socket_bytes(bench: Bench) -> list[Row]:
    meter, rounds = kernel.socket_meter(), 700 if bench.quick else 3000
    (sent,) = per_round(_small_sources(_WORKERS), rounds, [meter], **SMALLEST_ROUND)
    each = sent / _WORKERS
    measure = "socket bytes beyond the values, per gRPC round and worker"
    ours, against = f"{each:.0f} B with TCP/IP headers", f"{_VALUE_BYTES} B of values"
    return [finding(measure, ours, against, each - _VALUE_BYTES)]


def workers(bench: Bench) -> list[Row]:
    counts, rounds = ((2, 4), 200) if bench.quick else ((2, 4, 8, 16, 32), 700)
    clocks = time.perf_counter, time.process_time
    rows: list[Row] = []
    for count in tracked("Workers", counts, len(counts)):
        wall, busy = per_round(_small_sources(count), rounds, clocks, **SMALLEST_ROUND)
        rows.append({"workers": count, "round, ms": 1e3 * wall, "coordinator CPU, ms": 1e3 * busy})
    slope, base = np.polyfit(counts, [row["coordinator CPU, ms"] / 1e3 for row in rows], 1)
    bench.heading("Growth with workers")
    bench.table("workers", rows)
    bench.figure(
        "workers",
        _workers_figure(rows),
        "The smallest gRPC round. The workers share this machine's cores, so the round's time "
        "includes theirs; with a machine each, the coordinator's CPU time is what would remain.",
    )
    return [
        finding(
            f"projection, not a measurement: a round with {_PROJECTED_WORKERS:,} workers",
            f"{duration(base + slope * _PROJECTED_WORKERS)} of coordinator CPU",
            f"{duration(slope)} a worker, fitted from {counts[0]} to {counts[-1]}",
        )
    ]


def _small_sources(workers: int) -> list[TableSource]:
    """Shards so small that a round is all transport and bookkeeping."""
    return synthetic(16 * workers, 64, 8).sources(workers)


def _workers_figure(rows: list[Row]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (6, 3.6))
    counts = [row["workers"] for row in rows]
    for column, colour in (("round, ms", plots.BLUE), ("coordinator CPU, ms", plots.ORANGE)):
        label = column.removesuffix(", ms")
        axes.plot(counts, [row[column] for row in rows], "o-", color=colour, label=label)
    axes.set(xlabel="workers", ylabel="ms a round", xticks=counts, xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False)
    return figure
