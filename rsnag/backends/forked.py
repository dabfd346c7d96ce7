"""Worker processes that start as copies of this one, and so need not import NumPy and SciPy again.

A fork is safe only while a process has one thread, which rules out any that has used gRPC or has
a pool of BLAS threads. Only Linux shows the threads that libraries start.
"""

import gc
import importlib
import logging
import os
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from rsnag_worker.transports import child

_waiting: "list[Child]" = []


@contextmanager
def spares(count: int) -> Iterator[None]:
    """Keep this many children for `take`, if that is safe. Only for a process that rsnag owns."""
    try:
        for _ in range(count if count and _can_fork() else 0):
            _waiting.append(Child())
        yield
    finally:
        while unused := take():
            unused.stdin.close()
            unused.kill()
            unused.wait()


def take() -> "Child | None":
    return _waiting.pop() if _waiting else None


def _can_fork() -> bool:
    """Also loads what a worker needs, since an import may start a thread."""
    if sys.platform != "linux":
        return False
    importlib.import_module("rsnag_worker.transports.grpc_client")
    try:
        return len(list(Path("/proc/self/task").iterdir())) == 1
    except OSError:
        return False


class Child:
    """A worker process that waits for its job, with the parts of `subprocess.Popen` in use."""

    def __init__(self) -> None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()  # or both processes would write what is buffered
        gc.freeze()  # the child shares these objects' memory, and must not close their files
        reading, writing = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            _become_worker(reading)
        os.close(reading)
        self.stdin = os.fdopen(writing, "wb")
        self.returncode: int | None = None

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int | None:
        return self._reap(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)

    def _reap(self, options: int) -> int | None:
        if self.returncode is None:
            try:
                pid, status = os.waitpid(self.pid, options)
            except ChildProcessError:  # SIGCHLD is ignored, so the status is lost
                pid, status = self.pid, 0
            if pid:
                self.returncode = os.waitstatus_to_exitcode(status)
        return self.returncode


def _become_worker(pipe: int) -> NoReturn:
    """Shed what a fresh process would lack: the terminal, open files and log handlers."""
    try:
        os.setsid()
        os.dup2(pipe, 0)
        _close_inherited_files()
        log = logging.getLogger("rsnag")
        log.handlers.clear()
        log.setLevel(logging.NOTSET)
        child.main()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _close_inherited_files() -> None:
    """Only those that are open: without close_range, `os.closerange` tries every number in turn."""
    for number in [int(entry.name) for entry in Path("/proc/self/fd").iterdir()]:
        if number > 2:
            with suppress(OSError):  # the listing's own is closed already
                os.close(number)
