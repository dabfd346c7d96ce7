"""The child process that is Ray's driver, and works a RayTransport for its parent.

Its orders come pickled down a socket from its parent, never from a file or the network. The end
of its standard input tells it that the parent is done or gone, however that happened.
"""

import contextlib
import logging
import math
import os
import shutil
import sys
import threading
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, NoReturn

import psutil

from rsnag.backends.ray.resources import Bundle, require_room
from rsnag_common.errors import RsnagError, RunError
from rsnag_server.transports.base import Event
from rsnag_worker.transports.ray_actor import PackedSource

if TYPE_CHECKING:
    from rsnag_server.transports.ray import RayTransport

Command = tuple[Any, ...]
"""The name of a transport's method, then its arguments."""

_GATHER_SECONDS = 0.1
_GRACE_SECONDS = 1.0
_SWEEP_SECONDS = 10.0


@dataclass(frozen=True)
class DriverInit:
    sources: list[PackedSource]
    address: str | None
    bundle: Bundle
    silence: float


def sweep(session: int, folder: str) -> None:
    """Kill every other process of the driver's session, which is all that Ray started."""
    deadline = time.monotonic() + _SWEEP_SECONDS
    while (members := _members(session)) and time.monotonic() < deadline:
        for process in members:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


def _members(session: int) -> list[psutil.Process]:
    found = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with contextlib.suppress(OSError, psutil.Error):
            if os.getsid(pid) == session and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(psutil.Process(pid))
    return found


def _start(init: DriverInit, folder: str) -> "RayTransport":
    import ray

    from rsnag.backends.ray.actors import start_actors

    quiet: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
    if init.address:
        ray.init(init.address, **quiet)
    else:
        workers = len(init.sources)
        cpus = min(workers * math.ceil(init.bundle.get("CPU", 1)), os.cpu_count() or 1)
        ray.init("local", include_dashboard=False, num_cpus=cpus, _temp_dir=folder, **quiet)
        room = ray.cluster_resources()
        require_room(
            init.bundle, workers, room, "this machine", "join a cluster with --ray-address"
        )
    return start_actors(init.sources, init.bundle, init.silence)


def _serve(parent: Connection, transport: "RayTransport") -> NoReturn:
    """Answer each batch of commands with a batch of events: one exchange for a whole round."""
    events: list[Event] = []
    while True:
        parent.send((events, transport.awaited, transport.warnings))
        for method, *arguments in parent.recv():
            getattr(transport, method)(*arguments)
        events = transport.gather(_GATHER_SECONDS)


def _explained(error: Exception, address: str | None) -> RsnagError:
    if isinstance(error, RsnagError):
        return error
    if address is None:
        return RunError(f"The private Ray failed: {error}. --backend grpc needs no Ray.")
    return RunError(
        f"Cannot use the Ray cluster at {address}: {str(error).rstrip('.')}. Check --ray-address, "
        "the cluster's token, and that it runs the same Ray and Python as this machine."
    )


def _leave(folder: str) -> NoReturn:
    sweep(os.getpid(), folder)
    os._exit(0)


def _leave_with_parent(folder: str) -> None:
    """For when the main thread is stuck inside Ray, and cannot see that the parent has gone."""
    os.read(sys.stdin.fileno(), 1)
    time.sleep(_GRACE_SECONDS)
    _leave(folder)


def main() -> None:
    parent, folder = Connection(int(sys.argv[1])), sys.argv[2]
    os.set_inheritable(parent.fileno(), False)
    threading.Thread(target=_leave_with_parent, args=(folder,), daemon=True).start()
    try:
        init = parent.recv()
        try:
            with contextlib.closing(_start(init, folder)) as transport:
                _serve(parent, transport)
        except Exception as error:
            parent.send(_explained(error, init.address))
    finally:
        _leave(folder)


if __name__ == "__main__":
    main()
