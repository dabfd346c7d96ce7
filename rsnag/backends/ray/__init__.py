"""Workers as Ray actors: on the caller's running Ray, on a cluster to join, or on a private Ray.

Importing Ray and `ray.init` change a process for good: its environment, signal handlers,
exception hook and cached token. So unless the caller runs Ray already, a child process is the
driver, and Ray is never imported here.
"""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

from rsnag.backends import Placement, packed
from rsnag_common.errors import InputError
from rsnag_server.options import Options
from rsnag_server.transports.base import Transport
from rsnag_worker.sources import Source


def start(sources: Sequence[Source], placement: Placement, options: Options) -> Transport:
    if not all(map(importlib.util.find_spec, ("ray", "psutil"))):
        raise InputError(
            "--backend ray needs Ray, which is an extra. Install it with "
            "`pip install 'rsnag[ray]'`, or use --backend grpc."
        )
    from rsnag_worker.transports.ray_actor import PackedSource

    surroundings = str(Path.cwd()), tuple(sys.path)
    parcels = [PackedSource(s.name, packed(s.name, s), *surroundings) for s in sources]
    ray = sys.modules.get("ray")
    if not placement.ray_address and ray is not None and ray.is_initialized():
        from rsnag.backends.ray.actors import start_actors

        return start_actors(parcels, options.timing.silence)
    from rsnag.backends.ray.relay import Relay

    return Relay(parcels, placement.ray_address, options.timing)
