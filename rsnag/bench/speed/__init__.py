"""`rsnag bench speed`: what a round costs, each figure against a yardstick from the same run."""

import subprocess
import sys
import timeit
from collections.abc import Callable

from rsnag.bench.harness import Bench, Row, kernel, machine, tracked
from rsnag.bench.harness.timing import duration
from rsnag.bench.speed import fits, lasso, rounds, sizes, transports
from rsnag.bench.speed.findings import finding
from rsnag_server.options import check_choice


def _help(bench: Bench) -> list[Row]:
    command = [sys.executable, "-m", "rsnag", "--help"]
    timer = timeit.Timer(lambda: subprocess.run(command, check=True, capture_output=True))
    seconds = min(timer.repeat(2 if bench.quick else 7, 1))
    return [finding("rsnag --help: seconds", duration(seconds), None, seconds)]


MEASURES: dict[str, Callable[[Bench], list[Row]]] = {
    "coordinate": rounds.coordinate,
    "haar": rounds.haar,
    "fit": fits.fit,
    "lasso": lasso.lasso,
    "sockets": transports.socket_bytes,
    "growth": sizes.growth,
    "memory": sizes.memory,
    "million": sizes.million,
    "workers": transports.workers,
    "help": _help,
}
_NEED_LINUX = {"sockets", "growth", "memory", "million"}


def run(bench: Bench) -> None:
    for name in bench.only:
        check_choice("only", name, list(MEASURES))
    bench.say(f"Measured on {machine()}. The data is synthetic unless a row names it.")
    names, findings = bench.only or list(MEASURES), []
    for name in tracked("Measures", names, len(names)):
        if name in _NEED_LINUX and not kernel.AVAILABLE:
            findings.append(finding(name, "not measured: it needs Linux's counters"))
        else:
            findings += MEASURES[name](bench)
    bench.heading("All measures")
    bench.table("speed", findings)
