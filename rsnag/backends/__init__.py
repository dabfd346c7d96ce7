"""Launchers: each starts a worker for every source and hands them to a transport.

To add one, write a module with `start(sources, placement, options)` and list it here.
"""

import importlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rsnag_common.errors import InputError
from rsnag_server.options import Options, check_choice
from rsnag_server.transports.base import Transport
from rsnag_worker.sources import Source

BACKENDS = {
    "grpc": "rsnag.backends.grpc",
    "inprocess": "rsnag.backends.inprocess",
    "ray": "rsnag.backends.ray",
}


@dataclass(frozen=True)
class Placement:
    backend: str = "grpc"
    simulate_link: bool = False
    ray_address: str | None = None
    ray_options: Mapping[str, Any] | str | None = None
    """What each worker asks of Ray, perhaps as JSON."""

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, list(BACKENDS))
        if self.simulate_link and self.backend != "grpc":
            raise InputError("--simulate-link needs real sockets. Use it with --backend grpc.")
        for name, value in {"address": self.ray_address, "options": self.ray_options}.items():
            if value and self.backend != "ray":
                raise InputError(f"--ray-{name} is for --backend ray. Add that, or leave it out.")


def launch(sources: Sequence[Source], placement: Placement, options: Options) -> Transport:
    module = importlib.import_module(BACKENDS[placement.backend])
    transport: Transport = module.start(sources, placement, options)
    return transport


def packed(name: str, job: object) -> bytes:
    """A worker's job, pickled for a process that this one starts."""
    import cloudpickle

    try:
        pickled: bytes = cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker process ({error}). Open files and locks "
            "inside its methods, or use the backend 'inprocess'."
        ) from error
    return pickled


def thread_limits(workers: int) -> dict[str, str]:
    """The environment that keeps workers on one machine from fighting over its cores."""
    share = str(max(1, (os.cpu_count() or 1) // workers))
    # One BLAS thread also makes sums repeat bit for bit, whatever the number of cores.
    return {"OMP_NUM_THREADS": share, "MKL_NUM_THREADS": share, "OPENBLAS_NUM_THREADS": "1"}
