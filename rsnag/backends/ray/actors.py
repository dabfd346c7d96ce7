"""Starts an actor for each source on the Ray that this process is connected to."""

from collections.abc import Mapping, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rsnag_server.transports.ray import Actor, RayTransport
from rsnag_worker.transports.ray_actor import PackedSource, WorkerActor, end_if_frozen


def start_actors(sources: Sequence[PackedSource], silence: float) -> RayTransport:
    places = {source.name: place for place, source in enumerate(sources)}
    actor_class: Any = ray.remote(WorkerActor)
    check: Any = ray.remote(end_if_frozen)

    def spawn(name: str) -> Actor:
        node = node_for(places[name], ray.nodes())  # type: ignore[no-untyped-call]
        # A run needs all its workers at once, so none may queue for a free CPU.
        where = {
            "num_cpus": 0,
            "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False),
        }
        handle = actor_class.options(enable_task_events=False, **where).remote()
        process = handle.process.remote()
        hello = handle.hello.remote(sources[places[name]])
        return Actor(
            handle, handle.handle.remote, hello, lambda: check.options(**where).remote(process)
        )

    return RayTransport(places, spawn, silence)


def node_for(place: int, nodes: Sequence[Mapping[str, Any]]) -> str:
    """Deal the living nodes out in turn. One that offers no CPUs wants no work, as heads do."""
    alive = [node for node in nodes if node["Alive"]]
    willing = [node for node in alive if node["Resources"].get("CPU")] or alive
    names: list[str] = sorted(node["NodeID"] for node in willing)
    return names[place % len(names)]
