"""What a person sees and can do while a run goes on: log lines, a progress bar, and Ctrl-C."""

import logging
import signal
import sys
import threading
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


def _status(run: "Run") -> str:
    roster, progress = run.roster, run.progress
    if roster.connected < roster.size:
        return f"waiting for {roster.missing()}"
    if progress is None:
        return "setting up"
    return f"round {progress.round:,}  loss {progress.loss:.8g}  traffic {size(progress.bytes)}"


def _log_lines(run: "Run", done: threading.Event) -> None:
    while not done.wait(_LOG_SECONDS):
        if run.progress is not None:
            log.info("%s", _status(run))


def _draw_bar(run: "Run", done: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as bar:
        task = bar.add_task("starting", total=1.0)
        while not done.wait(_REDRAW_SECONDS):
            done_share = min(run.fraction_done, 0.99)
            bar.update(task, completed=done_share, description=_status(run), refresh=True)
