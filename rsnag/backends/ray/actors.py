"""Starts an actor for each source on the Ray that this process is connected to."""

from collections.abc import Sequence
from typing import Any

import ray

from rsnag.backends.ray.resources import Bundle
from rsnag.backends.ray.scheduling import on_node, scheduler_for
from rsnag_server.transports.ray import Actor, ActorFactory, RayTransport
from rsnag_worker.sources import Source
from rsnag_worker.transports.ray_actor import Process, WorkerActor, end_if_frozen


def start_actors(sources: Sequence[Source], bundle: Bundle, silence: float) -> RayTransport:
    return RayTransport([source.name for source in sources], _Actors(sources, bundle), silence)


class _Actors(ActorFactory):
    def __init__(self, sources: Sequence[Source], bundle: Bundle) -> None:
        self._sources = {source.name: (place, source) for place, source in enumerate(sources)}
        self._threads = max(int(bundle["CPU"]), 1) if "CPU" in bundle else None
        self._class: Any = ray.remote(WorkerActor)
        self._check: Any = ray.remote(end_if_frozen)
        self._scheduler = scheduler_for(bundle, len(sources))

    def spawn(self, name: str) -> Actor:
        place, source = self._sources[name]
        options = self._scheduler.options(place)
        self.warnings = self._scheduler.warnings
        handle = self._class.options(enable_task_events=False, **options).remote()
        process = handle.process.remote()
        hello = handle.hello.remote(source, self._threads)
        return Actor(handle, handle.handle.remote, process, hello)

    def end_if_frozen(self, process: Process) -> Any:
        return self._check.options(**on_node(process.node)).remote(process)

    def lacking(self) -> str:
        return self._scheduler.lacking()

    def close(self) -> None:
        self._scheduler.close()
