"""One fit in process, measured so that its time on any link can be worked out."""

import functools
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from rsnag import session
from rsnag.bench.race import Course
from rsnag.results.reports import total
from rsnag_server.planning.link import Link
from rsnag_server.planning.planner import ROUND_OVERHEAD_BYTES
from rsnag_server.transports.base import Event
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.worker import Worker


@dataclass(frozen=True)
class Lap:
    reached: bool
    rounds: int
    round_trips: int
    """Those of set-up and audits too."""
    bytes: int
    """At the busiest site, both ways, with an allowance for headers."""
    computing: float
    """The CPU seconds of the coordinator and of the slowest site."""

    def seconds(self, link: str) -> float:
        return Link.parse(link).seconds(self.bytes, self.round_trips) + self.computing


class _TimedTransport(InProcessTransport):
    def __init__(self, course: Course) -> None:
        sources = course.data.sources(course.workers)
        super().__init__({source.name: functools.partial(Worker, source) for source in sources})
        self.seconds: defaultdict[int, float] = defaultdict(float)
        self.round_trips = 0
        self._has_asked = False

    def send(self, connection: int, data: bytes) -> None:
        began, waiting = time.process_time(), len(self._events)
        super().send(connection, data)
        self.seconds[connection] += time.process_time() - began
        self._has_asked |= len(self._events) > waiting

    def receive(self, timeout: float) -> Event | None:
        """Requests that go out before the next reply is awaited share a round trip."""
        self.round_trips += self._has_asked
        self._has_asked = False
        return super().receive(timeout)


def measure(course: Course, **options: Any) -> Lap:
    job, transport = course.job(backend="inprocess", **options), _TimedTransport(course)
    began = time.process_time()
    outcome = session.coordinate(job, course.workers, lambda: transport)
    coordinator = time.process_time() - began - sum(transport.seconds.values())
    sites, trips = outcome.report["communication"]["by_worker"], transport.round_trips
    sent = max(total(site, "bytes") for site in sites.values())
    return Lap(
        course.reached(outcome),
        outcome.report["rounds"],
        trips,
        sent + trips * ROUND_OVERHEAD_BYTES,
        coordinator + max(transport.seconds.values()),
    )
