"""The caller's end of a Ray driver that runs in a child process."""

import contextlib
import os
import select
import site
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from multiprocessing.connection import Connection
from pathlib import Path

from rsnag.backends import thread_limits
from rsnag.backends.ray import driver
from rsnag.backends.ray.resources import Bundle
from rsnag_common.errors import InputError, RunError
from rsnag_server.options import Timing
from rsnag_server.transports.base import Event, Transport
from rsnag_worker.transports.ray_actor import PackedSource

_JOIN_SECONDS = 60.0
_GOODBYE_SECONDS = 3.0
_LONGEST_TEMPORARY_FOLDER = 16
"""Ray puts Unix sockets deep inside its folder, and their paths hold about 100 characters."""
_LOOPBACK = ("127.", "localhost:", "[::1]:")
_NO_PACKAGING = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
"""Under `uv run`, Ray would copy the current folder to every node, with any data in it."""


class Relay(Transport):
    """Commands gather here, and go to the driver together at the next `receive`."""

    def __init__(
        self, sources: list[PackedSource], address: str | None, bundle: Bundle, timing: Timing
    ) -> None:
        if sys.platform == "win32":
            raise InputError("On Windows, call ray.init() yourself first, or use --backend grpc.")
        self._address = address
        self.warnings = self._own_warnings = () if address else _unused_address()
        self._commands: list[driver.Command] = []
        self._events: deque[Event] = deque()
        self._asked = True
        self._patience = timing.join_timeout or _JOIN_SECONDS
        self._join_by = time.monotonic() + self._patience if address else None
        roomy = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_FOLDER
        self._folder = tempfile.mkdtemp(prefix="rsnag-", dir=None if roomy else "/tmp")
        environment = _joining(address) if address else _private(self._folder, len(sources))
        ours, theirs = socket.socketpair()
        self._connection = Connection(ours.detach())
        self._poll = select.poll()
        self._poll.register(self._connection, select.POLLIN)
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", driver.__name__, str(theirs.fileno()), self._folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the coordinator alone
            )
        try:
            with contextlib.suppress(ConnectionError):  # `receive` reports a dead driver
                self._connection.send(driver.DriverInit(sources, address, bundle, timing.silence))
        except BaseException:
            self.close()
            raise

    def receive(self, timeout: float) -> Event | None:
        deadline = time.monotonic() + timeout
        while not self._events:
            try:
                if not self._asked:
                    self._connection.send(self._commands)
                    self._commands, self._asked = [], True
                if not self._poll.poll(1000 * max(deadline - time.monotonic(), 0.0)):
                    self._check_joined()
                    return None
                answer = self._connection.recv()
            except (EOFError, ConnectionError):
                raise RunError(
                    "Ray's driver process ended: it was killed, or it lost its cluster. "
                    "Run again; with --out and --resume the run goes on where it stopped."
                ) from None
            if isinstance(answer, Exception):
                raise answer
            events, self.awaited, warnings = answer
            self.warnings = self._own_warnings + warnings
            self._events.extend(events)
            self._asked, self._join_by = False, None
        return self._events.popleft()

    def send(self, connection: int, data: bytes) -> None:
        self._commands.append(("send", connection, data))

    def drop(self, connection: int) -> None:
        self._commands.append(("drop", connection))

    def revive(self, name: str) -> None:
        self._commands.append(("revive", name))

    def close(self) -> None:
        assert self._child.stdin is not None
        self._connection.close()
        self._child.stdin.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_GOODBYE_SECONDS)
        finally:
            driver.sweep(self._child.pid, self._folder)
            self._child.wait()

    def _check_joined(self) -> None:
        """Left alone, Ray would go on dialling a wrong address for many minutes."""
        if self._join_by is not None and time.monotonic() > self._join_by:
            raise RunError(
                f"No Ray cluster answered at {self._address} in {self._patience:g} s. "
                "Check --ray-address, and that this machine is one of the cluster's nodes."
            )


def _unused_address() -> tuple[str, ...]:
    if os.environ.get("RAY_ADDRESS", "") in ("", "local"):
        return ()
    return (
        "RAY_ADDRESS is set but not used: the workers are on a private Ray on this machine. To use "
        "that cluster, pass --ray-address auto, or call ray.init() first.",
    )


def _private(home: str, workers: int) -> dict[str, str]:
    """The environment in which a new Ray stays on loopback.

    Unless its home holds this file, Ray asks cloud metadata services where it is running, even
    with usage statistics off. Unless clusters are off, it listens on the outward address.
    """
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return {
        **inherited,
        **thread_limits(workers),
        **_NO_PACKAGING,
        "HOME": home,
        "PYTHONUSERBASE": site.getuserbase(),  # packages installed under the real home
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def _joining(address: str) -> dict[str, str]:
    """The caller's environment, which leads to the cluster's token."""
    defaults = {"RAY_USAGE_STATS_ENABLED": "0", **_NO_PACKAGING}
    if address.startswith(_LOOPBACK):  # or Ray would dial the outward address in its place
        defaults["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    return {**defaults, **os.environ}
