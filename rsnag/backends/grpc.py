"""Workers as child processes that dial a private gRPC server on loopback."""

import contextlib
import os
import pickle
import secrets
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from rsnag.backends import Placement, forked, packed, thread_limits
from rsnag.backends.simulated_link import LinkProxy
from rsnag_common.errors import RunError
from rsnag_proto.channel import Address, Credentials
from rsnag_server.options import Options
from rsnag_server.transports.base import Event, Transport
from rsnag_server.transports.grpc import GrpcTransport
from rsnag_worker.sources import Source

_MAX_FAILED_STARTS = 5

Child = subprocess.Popen[bytes] | forked.Child


def start(sources: Sequence[Source], placement: Placement, options: Options) -> Transport:
    cluster = LocalCluster(sources, placement, options)
    try:
        for source in sources:
            cluster.revive(source.name)
    except BaseException:
        cluster.close()
        raise
    return cluster


class LocalCluster(GrpcTransport):
    owns_workers = True

    def __init__(self, sources: Sequence[Source], placement: Placement, options: Options) -> None:
        self._credentials = Credentials(token=secrets.token_urlsafe(32))
        link = options.link if placement.simulate_link else None
        self.accepts_parts = link is not None  # on bare loopback they would only cost time
        super().__init__(Address("127.0.0.1", 0), self._credentials, options.timing.silence)
        self._proxy = None if link is None else LinkProxy(self.address, link)
        self._sources = {source.name: source for source in sources}
        self._children: dict[str, Child] = {}
        self._failed_starts = dict.fromkeys(self._sources, 0)

    def receive(self, timeout: float) -> Event | None:
        event = super().receive(timeout)
        if event is None:
            self._replace_failed_starts()
        return event

    def revive(self, name: str) -> None:
        """A child was forked beforehand, or is started afresh: gRPC does not survive a fork."""
        if name in self._children:
            _end(self._children[name])
        address = self.address if self._proxy is None else self._proxy.address
        job = packed(name, (self._sources[name], address, self._credentials))
        self._children[name] = child = forked.take() or subprocess.Popen(
            [sys.executable, "-P", "-m", "rsnag_worker.transports.child"],
            stdin=subprocess.PIPE,
            env={"GRPC_VERBOSITY": "NONE", **os.environ, **thread_limits(len(self._sources))},
            # Ctrl-C goes to the coordinator alone, which saves the run. Windows needs the flag.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert child.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            pickle.dump((sys.path, job), child.stdin)
            child.stdin.flush()

    def measurements(self) -> dict[str, Any]:
        return {} if self._proxy is None else {"link": self._proxy.measurements()}

    def close(self) -> None:
        for child in self._children.values():
            _end(child)
        if self._proxy is not None:
            self._proxy.close()
        super().close()

    def _replace_failed_starts(self) -> None:
        """A child that dies before it connects closes no link, so only its exit status tells."""
        for name, child in list(self._children.items()):
            if (status := child.poll()) is None:
                continue
            self._failed_starts[name] += 1
            if self._failed_starts[name] > (_MAX_FAILED_STARTS if status > 0 else 50):
                raise RunError(
                    f"The process for {name} keeps dying (exit status {status}). "
                    "It may be out of memory; --backend inprocess shows other errors directly."
                )
            self.revive(name)


def _end(child: Child) -> None:
    child.kill()
    child.wait()
    with contextlib.suppress(BrokenPipeError):
        assert child.stdin is not None
        child.stdin.close()
