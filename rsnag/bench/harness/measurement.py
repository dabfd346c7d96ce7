"""One job, run through the usual coordinator and meter, with its bytes, round trips and CPU."""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from rsnag import session
from rsnag.job import Job
from rsnag.results.reports import total
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError
from rsnag_server.planning.link import Link
from rsnag_server.planning.planner import ROUND_OVERHEAD_BYTES
from rsnag_server.run import Outcome
from rsnag_server.state import Progress
from rsnag_server.transports.base import Event
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.sources import Source
from rsnag_worker.worker import Worker


@dataclass(frozen=True)
class Measurement:
    outcome: Outcome
    cpu_seconds: float
    """Of this process, which includes the workers' if they are in it."""
    site_seconds: list[float]
    """Each worker's part of that. Like `round_trips`, it is counted only in process."""
    round_trips: int
    """Those of set-up and audits too."""

    @property
    def report(self) -> dict[str, Any]:
        return self.outcome.report

    @property
    def rounds(self) -> int:
        return int(self.report["rounds"])

    @property
    def bytes(self) -> int:
        """The meter's, of all workers, all phases and both directions."""
        return total(self.report["communication"], "bytes")

    @property
    def link_bytes(self) -> int:
        """The busiest site's, with an allowance for headers."""
        sites = self.report["communication"]["by_worker"].values()
        return max(total(site, "bytes") for site in sites) + self.round_trips * ROUND_OVERHEAD_BYTES

    @property
    def computing(self) -> float:
        """The CPU seconds that a job waits for: the coordinator's and the slowest site's."""
        return self.cpu_seconds - sum(self.site_seconds) + max(self.site_seconds, default=0.0)

    def seconds_on(self, link: str) -> float:
        return Link.parse(link).seconds(self.link_bytes, self.round_trips) + self.computing

    def converged(self, what: str) -> "Measurement":
        """Itself, unless the job stopped short, since its figures would then mislead."""
        if self.report["status"] != "converged":
            raise RunError(f"The fit of {what} did not converge. Try a smaller --C.")
        return self


class _TimedTransport(InProcessTransport):
    def __init__(self, sources: Sequence[Source]) -> None:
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


def measure(
    sources: Sequence[Source],
    start: Vector | None = None,
    callback: Callable[[Progress], object] | None = None,
    watch: session.Monitor = nullcontext,
    backend: str = "inprocess",
    **options: Any,
) -> Measurement:
    """Run a job with the options of `rsnag fit`. A true result of `callback` stops it."""
    job, began = Job.of(backend=backend, **options), time.process_time()
    if backend != "inprocess":
        outcome = session.fit(job, sources, start, callback, watch)
        return Measurement(outcome, time.process_time() - began, [], 0)
    transport = _TimedTransport(sources)
    outcome = session.coordinate(
        job,
        len(sources),
        lambda: transport,
        start,
        callback,
        watch,
        is_dealt=session.are_dealt(sources),
    )
    seconds = time.process_time() - began
    return Measurement(outcome, seconds, list(transport.seconds.values()), transport.round_trips)
