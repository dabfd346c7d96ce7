"""The worker as a Ray actor. The launcher applies `ray.remote`, so importing this needs no Ray."""

import contextlib
import os
import pickle
import sys
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import psutil
from threadpoolctl import threadpool_limits

if TYPE_CHECKING:
    from rsnag_worker.setup import Setup
    from rsnag_worker.sources import Source

_GLANCES = 10
_GLANCE_SECONDS = 0.1
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Process(NamedTuple):
    node: str
    pid: int
    born: float
    """Since ids are used again."""


@dataclass(frozen=True)
class PackedSource:
    """A source pickled by the caller, with the surroundings that give it its meaning."""

    name: str
    pickled: bytes
    folder: str
    import_path: tuple[str, ...]

    def open(self) -> "Setup":
        with contextlib.suppress(OSError):  # another node may not have the caller's folder
            os.chdir(self.folder)
        sys.path += [entry for entry in self.import_path if entry not in sys.path]
        setup: Setup = pickle.loads(self.pickled).open()
        return setup


class WorkerActor:
    def process(self) -> Process:
        import ray

        node = ray.get_runtime_context().get_node_id()
        return Process(node, os.getpid(), psutil.Process().create_time())

    def hello(self, source: "Source", threads: int | None) -> bytes:
        """Read the shard, here on the actor's node, and give the worker's first message."""
        from rsnag_worker.worker import Worker  # only actors pay for NumPy and SciPy

        if threads is None:
            threadpool_limits(1, "blas")  # sums then repeat bit for bit, as on the other backends
        else:
            threadpool_limits(threads)
            os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))  # for later imports
        self._worker = Worker(source)
        return self._worker.hello()

    def handle(self, frame: bytes) -> bytes | None:
        return self._worker.handle(frame)


def end_if_frozen(actor: Process) -> None:
    """Run on an actor's node: kill it if the system has stopped it, so that Ray reports a death.

    A ping could not tell a frozen actor from one that is busy in code that holds the GIL.
    Ray itself notices when a whole node freezes.
    """
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(actor.pid)
        for _ in range(_GLANCES):
            if process.create_time() != actor.born or process.status() != psutil.STATUS_STOPPED:
                return
            time.sleep(_GLANCE_SECONDS)
        process.kill()
