"""A Ray of several real nodes on one machine, for a network namespace that has loopback alone.

The head comes from `ray.init` with a private home, since a head that is started any other way
posts a usage report, and asks cloud metadata services where it is.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rsnag.bench.peers import namespace
from rsnag_common.errors import RunError

_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_AUTO_CONNECT": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_JOIN_SECONDS = 120.0
STORE_BYTES = 2**27


class Nodes:
    """Each node is a raylet with an object store of its own. The head offers no CPUs."""

    def __init__(self) -> None:
        import ray
        from ray.cluster_utils import Cluster

        self._cluster: Any = Cluster()
        self._cluster.head_node = ray._private.worker._global_node
        self._nodes: dict[str, Any] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._nodes))

    def add(self, cpus: int = 1, store_bytes: int = STORE_BYTES, **offers: Any) -> str:
        """Start a node, and give its id once it has joined."""
        node = self._cluster.add_node(
            wait=False, num_cpus=cpus, object_store_memory=store_bytes, **offers
        )
        self._nodes[node.node_id] = node
        deadline = time.monotonic() + _JOIN_SECONDS
        while not is_alive(node.node_id):
            if time.monotonic() > deadline:
                raise RunError(f"A Ray node had not joined after {_JOIN_SECONDS:g} s.")
            time.sleep(0.1)
        return str(node.node_id)

    def kill(self, node: str) -> None:
        """With SIGKILL, so that it tells nobody. Its actors would outlive its raylet a little."""
        import psutil

        doomed = self._nodes.pop(node)
        raylet = psutil.Process(doomed.all_processes["raylet"][0].process.pid)
        for process in [raylet, *raylet.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()
        self._cluster.remove_node(doomed, allow_graceful=False)


def isolated(command: list[str]) -> list[str]:
    """The command, in a namespace for `head`. Whatever it starts ends when it does."""
    namespace.check()
    return namespace.unshared("--pid", "--fork", "--kill-child", "--mount-proc", *command)


def is_alive(node: str) -> bool:
    """As far as Ray knows."""
    import ray

    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    return any(each["NodeID"] == node and each["Alive"] for each in nodes)


def actor_nodes() -> list[str]:
    """The node of each living worker."""
    import ray

    actors = ray._private.state.actors(actor_state_name="ALIVE").values()
    return [a["Address"]["NodeID"] for a in actors if a["ActorClassName"] == "WorkerActor"]


@contextmanager
def head() -> Iterator[Nodes]:
    """Start a head, with this process as its driver. That changes the process for good."""
    namespace.require_isolation()
    namespace.raise_loopback()
    assert "ray" not in sys.modules, "Ray reads its environment as it is imported"
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        for name in [name for name in os.environ if name.startswith("RAY_")]:
            del os.environ[name]
        os.environ.update(_ENVIRONMENT, HOME=home)
        import ray

        settings: dict[str, Any] = {"object_store_memory": STORE_BYTES, "_temp_dir": home}
        ray.init("local", num_cpus=0, include_dashboard=False, **settings)
        nodes = Nodes()
        try:
            yield nodes
        finally:
            for node in nodes:
                nodes.kill(node)
            ray.shutdown(wait_for_processes=True)
