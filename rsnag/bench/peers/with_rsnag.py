"""rsnag with its default settings, counted from the start of the coordinator's process."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence

from rsnag import session
from rsnag.backends.grpc import LocalCluster
from rsnag.backends.local_files import file_sources
from rsnag.bench.harness import kernel
from rsnag.bench.peers.shards import SITES, PeerResult, ShardFolder
from rsnag.job import Job
from rsnag_server.state import Progress
from rsnag_server.transports.base import Event

_TOL = 1e-12
"""So that the target ends the run, as it does the peers'."""


class _CountedCluster(LocalCluster):
    """Counts the messages from each site. Every one of them is taken to cost a round trip."""

    def __init__(self, shards: ShardFolder, job: Job) -> None:
        sources = file_sources(shards.files, None)
        super().__init__(sources, job.placement, job.options)
        self.messages: Counter[int] = Counter()
        for source in sources:
            self.revive(source.name)
        self.counters = kernel.Counters([child.pid for child in self._children.values()])

    def receive(self, timeout: float) -> Event | None:
        if (event := super().receive(timeout)) is not None and event.data:
            self.messages[event.connection] += 1
        return event


def measure(problems: Sequence[ShardFolder], link: str, **options: bool) -> Iterator[PeerResult]:
    """A process serves for one problem, so that each pays for starting one."""
    (shards,) = problems
    job = Job.of(**shards.options | options | {"link": link or None, "tol": _TOL})
    cluster, readings, reading_seconds = _CountedCluster(shards, job), [], []

    def read(progress: Progress) -> None:
        """At every loss, since a site's counters go with its process."""
        began = time.thread_time()
        readings.append(cluster.counters.read())
        reading_seconds.append(time.thread_time() - began)

    outcome = session.coordinate(job, SITES, lambda: cluster, callback=read)
    total, overhead, last = kernel.loopback_bytes(), sum(reading_seconds), readings[-1]
    wall, coordinator = kernel.age() - overhead, time.process_time() - overhead
    by_site = [out + back for out, back in zip(last.sent, last.received, strict=True)]
    problem, report = shards.problem(), outcome.report
    yield PeerResult(
        report["method"] + (f", rank {report['rank']:,}" if report["sketch"] else ""),
        problem.gap(problem.loss(problem.parameters(outcome))),
        report["rounds"],
        round_trips=max(cluster.messages.values()) + 1,  # and TCP's handshake
        bytes=total,
        link_bytes=max(by_site) + total - sum(by_site),  # and all that followed the last reading
        compute_seconds=coordinator + max(last.site_seconds),
        wall_seconds=wall,
    )
