"""The coordinator's own time and memory a round, as the workers grow in number.

A fit runs in process while its workers' messages are recorded. It then runs again on the recording,
so that nothing is timed or traced but the coordinator.
"""

import functools
import time
import tracemalloc
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag import session
from rsnag.job import Job
from rsnag_server.state import Progress
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.readers import array_table
from rsnag_worker.sources import Source, TableSource
from rsnag_worker.worker import Worker

_ROWS_A_WORKER = 100
_ENTRIES_A_ROW = 200
_ROUNDS = 20
_REPEATS = 3

Recording = list[bytes | None]


class _RecordedWorker:
    def __init__(self, source: Source, recording: Recording) -> None:
        self._worker, self._recording = Worker(source), recording

    def hello(self) -> bytes:
        self._recording.append(hello := self._worker.hello())
        return hello

    def handle(self, frame: bytes) -> bytes | None:
        self._recording.append(reply := self._worker.handle(frame))
        return reply


class _ReplayedWorker:
    """Each message is a fresh copy, as it would be off a network."""

    def __init__(self, recording: Recording) -> None:
        self._left = deque(recording)

    def hello(self) -> bytes:
        return self.handle(b"") or b""

    def handle(self, frame: bytes) -> bytes | None:
        message = self._left.popleft()
        return None if message is None else memoryview(message).tobytes()


def measure(workers: int, features: int, **options: Any) -> dict[str, float]:
    """For a logistic regression on seeded sparse rows. Set-up counts for memory, not for time."""
    job = Job.of(**options, backend="inprocess", tol=0, max_rounds=_ROUNDS)
    sources = _sources(workers, features)
    recordings: dict[str, Recording] = defaultdict(list)
    makers = {s.name: functools.partial(_RecordedWorker, s, recordings[s.name]) for s in sources}
    fitted = session.coordinate(job, workers, lambda: InProcessTransport(makers))
    replayers = {name: functools.partial(_ReplayedWorker, r) for name, r in recordings.items()}

    def replay() -> float:
        marks: list[tuple[float, Progress]] = []
        replayed = session.coordinate(
            job,
            workers,
            lambda: InProcessTransport(replayers),
            callback=lambda progress: marks.append((time.process_time(), progress)),
        )
        assert np.array_equal(replayed.x, fitted.x)
        (start, first), (stop, last) = marks[0], marks[-1]
        return (stop - start) / (last.round - first.round)

    seconds = min(replay() for _ in range(_REPEATS))
    tracemalloc.start()
    try:
        replay()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return {"seconds_a_round": seconds, "peak_bytes": peak}


def _sources(workers: int, features: int) -> Sequence[Source]:
    rng = np.random.default_rng(0)
    truth, sources = rng.standard_normal(features), []
    for index in range(workers):
        density = min(_ENTRIES_A_ROW / features, 1.0)
        X = sp.random_array((_ROWS_A_WORKER, features), density=density, format="csr", rng=rng)
        sources.append(TableSource(f"shard {index}", array_table(X, X @ truth > 0)))
    return sources
