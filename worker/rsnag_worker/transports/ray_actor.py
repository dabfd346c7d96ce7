"""The worker as a Ray actor. The launcher applies `ray.remote`, so this file needs no Ray."""

import contextlib
import os
import pickle
import sys
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil
from threadpoolctl import threadpool_limits

if TYPE_CHECKING:
    from rsnag_worker.setup import Setup

_GLANCES = 10
_GLANCE_SECONDS = 0.1

Process = tuple[int, float]
"""A process's id and its time of birth, since ids are used again."""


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
        return os.getpid(), psutil.Process().create_time()

    def hello(self, source: PackedSource) -> bytes:
        """Read the shard, here on the actor's node, and give the worker's first message."""
        from rsnag_worker.worker import Worker  # only actors pay for NumPy and SciPy

        threadpool_limits(1, "blas")  # sums then repeat bit for bit, as on the other backends
        self._worker = Worker(source)
        return self._worker.hello()

    def handle(self, frame: bytes) -> bytes | None:
        return self._worker.handle(frame)


def end_if_frozen(actor: Process) -> None:
    """Run on an actor's node: kill it if the system has stopped it, so that Ray reports a death.

    A ping could not tell a frozen actor from one that is busy in code that holds the GIL.
    Ray itself notices when a whole node freezes.
    """
    pid, born = actor
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        for _ in range(_GLANCES):
            if process.create_time() != born or process.status() != psutil.STATUS_STOPPED:
                return
            time.sleep(_GLANCE_SECONDS)
        process.kill()
