"""`rsnag bench speed`: what a round costs, each figure against a yardstick from the same run."""

import subprocess
import sys
import timeit
from collections.abc import Callable

from rsnag.bench import datasets, kernel
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results, Settings, machine
from rsnag.bench.speed import fits, rounds, sizes, transports
from rsnag.bench.speed.timing import Finding, duration
from rsnag_server.options import check_choice


def _help(settings: Settings, results: Results) -> list[Finding]:
    command = [sys.executable, "-m", "rsnag", "--help"]
    timer = timeit.Timer(lambda: subprocess.run(command, check=True, capture_output=True))
    seconds = min(timer.repeat(2 if settings.quick else 7, 1))
    return [Finding("rsnag --help: seconds", duration(seconds), "", seconds, 0.5)]


MEASURES: dict[str, Callable[[Settings, Results], list[Finding]]] = {
    "coordinate": rounds.coordinate,
    "haar": rounds.haar,
    "fit": fits.fit,
    "sockets": transports.socket_bytes,
    "growth": sizes.growth,
    "memory": sizes.memory,
    "million": sizes.million,
    "workers": transports.workers,
    "help": _help,
}
_NEED_LINUX = {"sockets", "growth", "memory", "million"}


def run(settings: Settings, results: Results) -> None:
    for name in settings.only:
        check_choice("only", name, list(MEASURES))
    datasets.files_in(settings.data)
    results.say(f"Measured on {machine()}. The data is synthetic unless a row names it.")
    names, findings = settings.only or list(MEASURES), []
    for name in tracked("Measures", names, len(names)):
        if name in _NEED_LINUX and not kernel.AVAILABLE:
            findings.append(Finding(name, "not measured: it needs Linux's counters"))
        else:
            findings += MEASURES[name](settings, results)
    results.heading("Against the targets")
    results.table("speed", [finding.row() for finding in findings])
