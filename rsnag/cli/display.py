"""What a person sees and can do while a run goes on: log lines, a progress bar, and Ctrl-C."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TYPE_CHECKING

from rsnag_common.text import size

if TYPE_CHECKING:
    from rsnag.security.secrets import Secrets
    from rsnag_server.run import Run

log = logging.getLogger("rsnag")

_LOG_SECONDS = 5.0
_REDRAW_SECONDS = 0.2
_ESTIMATE_AFTER = 2.0
_LEAST_GAIN = 0.01
"""Less is often just the share of --max-rounds, from which a fit of seconds would seem hours."""
_SETBACK = 0.05
"""A run that loses this share of its way, as on a change of method, is timed afresh."""


class _Stderr(logging.Handler):
    """Looks stderr up for each line, since the progress bar replaces it to keep lines above it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + self.format(record), file=sys.stderr, flush=True)


def log_to_stderr(level: int) -> None:
    log.handlers = [_Stderr()]
    log.setLevel(level)
    log.propagate = False


class Watcher:
    """Shows a run's progress, and turns the first Ctrl-C or SIGTERM into an orderly stop."""

    def __init__(self, metrics_address: str | None, secrets: "Secrets | None" = None) -> None:
        self._metrics_address = metrics_address
        self._secrets = secrets
        self._signal: int | None = None

    @contextmanager
    def __call__(self, run: "Run") -> Iterator[None]:
        def on_signal(number: int, frame: FrameType | None) -> None:
            if self._signal is not None:
                raise KeyboardInterrupt
            self._signal = number
            run.stop.set()

        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, on_signal))
            if self._metrics_address is not None:
                from rsnag.security.metrics import serving_metrics

                stack.enter_context(serving_metrics(self._metrics_address, run, self._secrets))
            done = threading.Event()
            show = _draw_bar if sys.stderr.isatty() else _log_lines
            thread = threading.Thread(target=show, args=(run, done), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(done.set)
            try:
                yield
            except KeyboardInterrupt:
                log.info("Stopped. Any checkpoint that was already taken stays.")
                self.exit_if_signalled()
                raise

    def exit_if_signalled(self) -> None:
        if self._signal is not None:
            sys.exit(128 + self._signal)


class TimeLeft:
    """Extrapolates from when the run first showed progress, so waiting and set-up do not count."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._last = 0.0

    def seconds(self, now: float, fraction: float) -> float | None:
        """None until there is enough to go by."""
        set_back, self._last = fraction < self._last - _SETBACK, fraction
        if self._first is None or set_back:
            self._first = (now, fraction) if fraction > 0 else None
            return None
        elapsed, gained = now - self._first[0], fraction - self._first[1]
        if elapsed < _ESTIMATE_AFTER or gained < _LEAST_GAIN or fraction >= 1:
            return None
        return elapsed * (1 - fraction) / gained


def duration(seconds: float) -> str:
    """Rounded as befits an estimate."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 0.95 else f"{seconds:.1g} s"


def _status(run: "Run", time_left: TimeLeft) -> str:
    roster, progress = run.roster, run.progress
    if roster.connected < roster.size:
        return f"waiting for {roster.missing()}"
    if progress is None:
        return run.stage or "setting up"
    left = time_left.seconds(time.monotonic(), run.fraction_done)
    parts = (
        "" if left is None else f"about {duration(max(left, 1))} left",
        run.stage,
        f"round {progress.round:,}  loss {progress.loss:.8g}  traffic {size(progress.bytes)}",
    )
    return "  ".join(filter(None, parts))


def _log_lines(run: "Run", done: threading.Event) -> None:
    time_left = TimeLeft()
    while not done.wait(_LOG_SECONDS):
        if run.progress is not None:
            log.info("%s", _status(run, time_left))


def _draw_bar(run: "Run", done: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as bar:
        task = bar.add_task("starting", total=1.0)
        time_left = TimeLeft()
        while not done.wait(_REDRAW_SECONDS):
            done_share = min(run.fraction_done, 0.99)
            bar.update(
                task, completed=done_share, description=_status(run, time_left), refresh=True
            )
