"""Workers as objects in the caller's process."""

import functools
from collections.abc import Sequence

from rsnag.backends import Placement
from rsnag_server.options import Options
from rsnag_server.transports.base import Transport
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.sources import Source
from rsnag_worker.worker import Worker


def start(sources: Sequence[Source], placement: Placement, options: Options) -> Transport:
    return InProcessTransport({s.name: functools.partial(Worker, s) for s in sources})
