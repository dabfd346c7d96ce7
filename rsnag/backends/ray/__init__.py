"""Workers as Ray actors: on the caller's running Ray, on a cluster to join, or on a private Ray.

Importing Ray and `ray.init` change a process for good: its environment, signal handlers,
exception hook and cached token. So unless the caller runs Ray already, a child process is the
driver, and Ray is never imported here.
"""

import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsnag.backends import Placement, packed
from rsnag.backends.ray.resources import bundle_of
from rsnag_common.errors import InputError
from rsnag_server.options import Options
from rsnag_server.transports.base import Transport
from rsnag_worker.sources import Source

_JOB_MARK = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""The variable that Ray's job manager sets for an entrypoint, beside RAY_ADDRESS."""


def start(sources: Sequence[Source], placement: Placement, options: Options) -> Transport:
    if not all(map(importlib.util.find_spec, ("ray", "psutil"))):
        raise InputError(
            "--backend ray needs Ray, which is an extra. Install it with "
            "`pip install 'rsnag[ray]'`, or use --backend grpc."
        )
    bundle, parcels = bundle_of(placement.ray_options), list(map(_parcel, sources))
    if not placement.ray_address and is_running():
        from rsnag.backends.ray.actors import start_actors

        return start_actors(parcels, bundle, options.timing.silence)
    from rsnag.backends.ray.relay import Relay

    return Relay(parcels, _address(placement.ray_address), bundle, options.timing)


def is_running() -> bool:
    """Whether this process is connected to a Ray. If not, most of Ray's calls would start one."""
    ray = sys.modules.get("ray")
    return ray is not None and bool(ray.is_initialized())


def _address(given: str | None) -> str | None:
    """The cluster to join, or None for a private Ray. To Ray, "local" means starting a new one."""
    if given == "auto" or (not given and _JOB_MARK in os.environ):
        given = os.environ.get("RAY_ADDRESS") or "auto"
    return None if given in ("", "local") else given


def _parcel(source: Source) -> Any:
    """Only Ray may pickle a reference to an object: it never frees one that others have."""
    from rsnag_worker.transports.ray_actor import PackedSource

    if getattr(source, "holds_references", False):
        return source
    return PackedSource(source.name, packed(source.name, source), str(Path.cwd()), tuple(sys.path))
