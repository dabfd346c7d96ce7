"""rsnag with its default settings, counted from the start of the coordinator's process."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence

from rsnag import session
from rsnag.backends.grpc import LocalCluster
from rsnag.backends.local_files import file_sources
from rsnag.bench.peers import counters
from rsnag.bench.peers.problem import MAX_ROUNDS, SITES, Measurement, Shards
from rsnag.job import Job
from rsnag.results.folder import model_of
from rsnag_server.state import Progress
from rsnag_server.transports.base import Event

_TOL = 1e-12
"""So that the target ends the run, as it does the peers'."""


class _CountedCluster(LocalCluster):
    """Counts the messages from each site. Every one of them is taken to cost a round trip."""

    def __init__(self, shards: Shards, job: Job) -> None:
        sources = file_sources(shards.files, None)
        super().__init__(sources, job.placement, job.options)
        self.messages: Counter[int] = Counter()
        for source in sources:
            self.revive(source.name)
        self.counters = counters.Counters([child.pid for child in self._children.values()])

    def receive(self, timeout: float) -> Event | None:
        if (event := super().receive(timeout)) is not None and event.data:
            self.messages[event.connection] += 1
        return event


def measure(problems: Sequence[Shards], link: str) -> Iterator[Measurement]:
    """A process serves for one problem, so that each pays for starting one."""
    (shards,) = problems
    problem = shards.problem
    job = Job.of(
        loss="logistic",
        C=problem.C,
        l1_ratio=float(problem.lasso),
        link=link or None,
        tol=_TOL,
        target_loss=problem.target,
        max_rounds=MAX_ROUNDS,
    )
    cluster, readings, reading_seconds = _CountedCluster(shards, job), [], []

    def read(progress: Progress) -> None:
        """At every loss, since a site's counters go with its process."""
        began = time.thread_time()
        readings.append(cluster.counters.read())
        reading_seconds.append(time.thread_time() - began)

    outcome = session.coordinate(job, SITES, lambda: cluster, callback=read)
    total, overhead, last = counters.loopback_bytes(), sum(reading_seconds), readings[-1]
    wall, coordinator = counters.age() - overhead, time.process_time() - overhead
    by_site = [out + back for out, back in zip(last.sent, last.received, strict=True)]
    model, report = model_of(outcome, job.options.model.selection), outcome.report
    yield Measurement(
        report["method"] + (f", rank {report['rank']:,}" if report["sketch"] else ""),
        problem.gap(problem.loss(shards.pooled(), model.coef[0], model.intercept[0])),
        report["rounds"],
        round_trips=max(cluster.messages.values()) + 1,  # and TCP's handshake
        bytes=total,
        link_bytes=max(by_site) + total - sum(by_site),  # and all that followed the last reading
        compute_seconds=coordinator + max(last.site_seconds),
        wall_seconds=wall,
    )
