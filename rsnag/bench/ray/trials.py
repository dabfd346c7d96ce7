"""Memory, and recovery from a node's death, on a Ray of three nodes.

Each trial is a process of its own inside a network namespace, and prints one line of JSON.
"""

import contextlib
import json
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

import rsnag
from rsnag import session
from rsnag.backends.ray.objects import dataset_sources
from rsnag.bench.ray.nodes import STORE_BYTES, Nodes, actor_nodes, head, is_alive
from rsnag.job import Job
from rsnag_server.state import Progress

NODES = 3
WORKERS = 4
MARK = "figures "
_PATIENCE = 600.0
_POLL_SECONDS = 0.05
_ROUNDS = 200


def memory(nodes: Nodes, folder: Path) -> dict[str, float]:
    """A fit on a few rows comes first: it loads the code, and shows what an actor takes anyway."""
    import ray.data

    model = rsnag.Ridge(backend="ray", workers=WORKERS)
    with _actors_peak() as idle:
        model.fit(ray.data.read_parquet(str(folder / "few.parquet")), "y")
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the present size
    before = _status("self")["VmRSS"]
    with _actors_peak() as peak:
        model.fit(ray.data.read_parquet(str(folder / "rows")), "y")
    return {
        "caller": _status("self")["VmHWM"] - before,
        "idle": idle["VmHWM"],
        "actor": peak["VmHWM"],
    }


def recovery(nodes: Nodes, folder: Path) -> dict[str, float]:
    """Loading is timed as a fresh fit on one shard's files, from reading them to round one."""
    import ray.data

    marks: dict[str, float] = {}

    def fit(files: Path, workers: int, callback: Callable[[Progress], object]) -> None:
        sources = dataset_sources(ray.data.read_parquet(str(files)), workers, workers)
        job = Job.of(backend="ray", label="y", method="gd", tol=0, worker_timeout=_PATIENCE)
        session.fit(job, sources, callback=callback)

    def notice(node: str) -> None:
        while is_alive(node):
            time.sleep(_POLL_SECONDS)
        marks["noticed"] = time.monotonic()

    def strike(progress: Progress) -> bool:
        if "killed" in marks:
            marks["resumed"] = time.monotonic()
            return True
        victim = actor_nodes()[0]
        threading.Thread(target=notice, args=(victim,), daemon=True).start()
        marks["killed"] = time.monotonic()
        nodes.kill(victim)
        return False

    fit(folder / "rows", NODES, strike)
    start = time.monotonic()
    fit(folder / "rows" / "0", 1, lambda _: marks.setdefault("loaded", time.monotonic()))
    return {
        "notice": marks["noticed"] - marks["killed"],
        "loading": marks["loaded"] - start,
        "recovery": marks["resumed"] - marks["killed"],
    }


def calls(nodes: Nodes, folder: Path) -> dict[str, float]:
    """The caller's CPU time for each worker in each round, with messages of 100 values."""
    import ray.data

    marks: list[tuple[float, int]] = []
    sources = dataset_sources(ray.data.read_parquet(str(folder / "few.parquet")), WORKERS, WORKERS)
    job = Job.of(backend="ray", label="y", method="rs-gd", rank=100, tol=0, max_rounds=_ROUNDS)
    session.fit(job, sources, callback=lambda p: marks.append((time.process_time(), p.round)))
    (start, first), (stop, last) = marks[0], marks[-1]
    return {"seconds": (stop - start) / (last - first) / WORKERS}


def _status(pid: int | str) -> dict[str, int]:
    """The sizes that Linux gives for a process, in bytes."""
    fields = (line.split() for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return {words[0].rstrip(":"): 1024 * int(words[1]) for words in fields if words[-1] == "kB"}


@contextlib.contextmanager
def _actors_peak() -> Iterator[dict[str, int]]:
    """The last sizes seen of the actor that had the highest peak."""
    highest, done = {"VmHWM": 0}, threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            for process in psutil.process_iter():
                with contextlib.suppress(OSError, psutil.Error):
                    is_worker = "ray::WorkerActor" in "".join(process.cmdline()[:1])
                    sizes = _status(process.pid) if is_worker else {}
                    if sizes.get("VmHWM", -1) >= highest["VmHWM"]:
                        highest.update(sizes)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield highest
    finally:
        done.set()
        watcher.join()


def _main(name: str, folder: str, size: str) -> None:
    trials: dict[str, Any] = {trial.__name__: trial for trial in (memory, recovery, calls)}
    with head() as nodes:
        for _ in range(NODES):
            nodes.add(store_bytes=max(int(size) // 2, STORE_BYTES))
        print(f"\n{MARK}{json.dumps(trials[name](nodes, Path(folder)))}", flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
