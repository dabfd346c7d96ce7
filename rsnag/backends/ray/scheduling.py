"""Where the actors go: by the nodes' load, in a group of their own, or in their caller's group."""

import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import ray
from ray._private.state import available_resources_per_node
from ray.exceptions import RaySystemError
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from rsnag.backends.ray.resources import OPTION_NAMES, Bundle, in_words, require_room

_ONLY_A_HEAD = (
    "No node of this Ray cluster offers CPUs, so every shard is on a head that is meant for no "
    "work. Add a node, or give ray_options such as {'num_cpus': 1}, which an autoscaler can see."
)


class Scheduler(ABC):
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def options(self, place: int) -> dict[str, Any]:
        """Ray's options for a new actor of the worker at this place."""

    def lacking(self) -> str:
        """What keeps an actor from starting, in words, if it is for lack of resources."""
        return ""

    def close(self) -> None:  # noqa: B027
        """Give back what was reserved."""


def scheduler_for(bundle: Bundle, workers: int) -> Scheduler:
    context: Any = ray.get_runtime_context()
    group = ray.util.get_current_placement_group()
    if group is not None and context.should_capture_child_tasks_in_placement_group:
        return CallersGroup(group, bundle, workers, context.get_assigned_resources())
    return OwnGroup(bundle, workers) if bundle else ByLoad()


def on_node(node: str) -> dict[str, Any]:
    """Asking for no CPU, it starts even where all are taken."""
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}


class ByLoad(Scheduler):
    """Reserves nothing. A node that offers no CPUs wants no work, as heads do."""

    def __init__(self) -> None:
        self._nodes: dict[int, str] = {}

    def options(self, place: int) -> dict[str, Any]:
        nodes = ray.nodes()  # type: ignore[no-untyped-call]
        cpus = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in nodes if node["Alive"]}
        if not any(cpus.values()):
            self.warnings = (_ONLY_A_HEAD,)
        free = cpus
        with suppress(RaySystemError):  # Ray Client is not told the load
            available = available_resources_per_node()  # type: ignore[no-untyped-call]
            free = {node: left.get("CPU", 0) for node, left in available.items()}
        self._nodes.pop(place, None)
        self._nodes[place] = least_loaded(cpus, free, Counter(self._nodes.values()))
        return on_node(self._nodes[place])


def least_loaded(cpus: Mapping[str, float], free: Mapping[str, float], ours: Counter[str]) -> str:
    """The node with the least work for each CPU, once it has one more worker."""

    def load(node: str) -> tuple[float, int]:
        taken = cpus[node] - free.get(node, 0)
        return (taken + ours[node] + 1) / (cpus[node] or 1), ours[node]

    willing = [node for node in cpus if cpus[node]] or list(cpus)
    random.Random().shuffle(willing)  # fits cannot see each other, and must not all choose alike
    return min(willing, key=load)


class OwnGroup(Scheduler):
    """A bundle for each worker. Ray grants all or none, so two fits cannot each hold a half."""

    def __init__(self, bundle: Bundle, workers: int) -> None:
        self._bundle, self._workers = bundle, workers
        self._group = ray.util.placement_group([bundle] * workers, strategy="SPREAD")

    def options(self, place: int) -> dict[str, Any]:
        return _in_group(self._group, place, self._bundle)

    def lacking(self) -> str:
        if ray.util.placement_group_table(self._group)["state"] == "CREATED":
            return ""
        totals = ray.cluster_resources()
        offered = {name: totals.get(name, 0) for name in self._bundle}
        return (
            f"Waiting for Ray to reserve {in_words(self._bundle)} for each of {self._workers} "
            f"workers. The cluster has {in_words(offered)} in all."
        )

    def close(self) -> None:
        ray.util.remove_placement_group(self._group)


class CallersGroup(Scheduler):
    """Within the share of a caller that keeps its children to its group, as a Tune trial does."""

    def __init__(self, group: Any, bundle: Bundle, workers: int, held: Bundle) -> None:
        self._group, self._bundle = group, bundle
        specs = group.bundle_specs
        room = {name: sum(s.get(name, 0) for s in specs) - held.get(name, 0) for name in bundle}
        cure = "give the group (in Tune, the trial) a further bundle for each worker"
        require_room(bundle, workers, room, "the caller's placement group", cure)

    def options(self, place: int) -> dict[str, Any]:
        index = -1 if self._bundle else (place + 1) % self._group.bundle_count
        return _in_group(self._group, index, self._bundle)

    def lacking(self) -> str:
        free = ray.available_resources()
        suffix = f"_group_{self._group.id.hex()}"
        if all(free.get(name + suffix, 0) >= amount for name, amount in self._bundle.items()):
            return ""
        return f"Waiting for {in_words(self._bundle)} a worker in the caller's placement group."


def _in_group(group: Any, index: int, bundle: Bundle) -> dict[str, Any]:
    return {
        **{option: bundle.get(name, 0) for name, option in OPTION_NAMES.items()},
        "resources": {name: bundle[name] for name in bundle.keys() - OPTION_NAMES.keys()},
        "scheduling_strategy": PlacementGroupSchedulingStrategy(group, index),
    }
