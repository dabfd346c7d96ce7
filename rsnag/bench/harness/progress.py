"""Working through a benchmark's steps, in turn or on every core, with progress on stderr."""

import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import track

T = TypeVar("T")

_LOG_SECONDS = 10.0
_MOST_PROCESSES = 8


def tracked(title: str, steps: Iterable[T], count: int) -> Iterator[T]:
    """A bar on a terminal, and otherwise a line now and then."""
    if sys.stderr.isatty():
        console = Console(stderr=True)
        # Seldom redrawn, since its thread competes with whatever is being timed.
        yield from track(
            steps, escape(title), count, console=console, transient=True, refresh_per_second=1
        )
        return
    due = 0.0
    print(f"{title} ...", file=sys.stderr, flush=True)
    for done, step in enumerate(steps, 1):
        yield step
        if time.monotonic() >= due or done == count:
            print(f"{title}: {done} of {count}", file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS


def gather(title: str, tasks: Sequence[Callable[[], T]], parallel: bool) -> list[T]:
    """The tasks' results in order. Only tasks that time nothing may run in parallel."""
    if not parallel:
        return [task() for task in tracked(title, tasks, len(tasks))]
    pool = fresh_processes(min(os.cpu_count() or 1, _MOST_PROCESSES))
    try:
        futures = [pool.submit(task) for task in tasks]
        for future in tracked(title, as_completed(futures), len(tasks)):
            future.result()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def fresh_processes(count: int) -> ProcessPoolExecutor:
    """Spawned, since gRPC does not survive a fork. Ctrl-C ends them without a traceback."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
