"""One run from the first Hello to the last word: fresh or resumed, finished or cut short."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, RsnagError
from rsnag_server import inference, report
from rsnag_server.checkpoints.files import Store
from rsnag_server.checkpoints.format import Checkpoint, to_arrays
from rsnag_server.coordinator import Coordinator, Ending
from rsnag_server.launch import begin
from rsnag_server.membership.cluster import Cluster, Interrupted
from rsnag_server.membership.connections import WorkerLost
from rsnag_server.membership.roster import Roster
from rsnag_server.options import Options, check_workers
from rsnag_server.setup.phases import ProblemSetup, set_up
from rsnag_server.state import Progress
from rsnag_server.transports.base import Transport

log = logging.getLogger("rsnag")

_CHECKPOINT_SHARE = 0.1
"""The most of a run's time that checkpoints of a very large model may take."""


@dataclass(frozen=True)
class Outcome:
    x: Vector
    setup: ProblemSetup
    report: dict[str, Any]
    history: list[Progress]


class Run:
    def __init__(self, workers: int, options: Options, store: Store | None, resume: bool) -> None:
        check_workers(workers)
        self.stop = threading.Event()
        """Set it, from any thread or a signal handler, to end the run at the next chance."""
        self.outcome: Outcome | None = None
        """Set as soon as there is a model, even if `execute` goes on to raise."""
        self.options = options
        self._store = store
        self._saved = store.load() if store is not None and resume else None
        if self._saved is not None:
            _check_resumable(self._saved, workers, options)
        elif resume:
            log.warning("There is no checkpoint to resume, so the run starts from the beginning.")
        self.roster = Roster(workers, None if self._saved is None else self._saved.seats)
        self._coordinator: Coordinator | None = None
        self._entries: dict[str, Any] = {}
        self._next_save = 0.0
        self._save_failed = False

    @property
    def progress(self) -> Progress | None:
        """The latest loss, with the round and traffic of this moment. Safe from any thread."""
        if self._coordinator is None or not (state := self._coordinator.state).history:
            return None
        return self._coordinator.progress(state.position.rounds, state.history[-1].loss)

    @property
    def fraction_done(self) -> float:
        return 0.0 if self._coordinator is None else self._coordinator.fraction_done

    def set_up(self, transport: Transport) -> ProblemSetup:
        """Set-up alone, with no rounds."""
        cluster = self._cluster(transport)
        cluster.assemble(self.options.timing.join_timeout)
        found, _ = set_up(cluster, self.options, None)
        cluster.members.dismiss("finished")
        return found

    @np.errstate(all="ignore")  # what is not finite is caught where it would do harm
    def execute(
        self,
        transport: Transport,
        start: Vector | None = None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        """Run to an outcome. There is none only if it was stopped before the first round."""
        cluster = self._cluster(transport)
        try:
            coordinator = self._begin(cluster, start)
            ending = coordinator.run(on_progress, lambda must: self._save(cluster, must))
            if self.options.model.standard_errors:
                ending, self._entries = inference.infer(cluster, coordinator.state, ending)
        except Interrupted:
            self._cut_short(cluster, "paused", "it was interrupted, and may be resumed")
        except RsnagError as error:
            self._cut_short(cluster, "paused" if isinstance(error, WorkerLost) else "failed", error)
            raise
        else:
            self._save(cluster, must=True)
            cluster.members.dismiss("finished")
            self._conclude(ending)

    def _cluster(self, transport: Transport) -> Cluster:
        return Cluster(transport, self.roster, self.options.timing.worker_timeout, self.stop)

    def _begin(self, cluster: Cluster, start: Vector | None) -> Coordinator:
        if self._saved is not None:
            self._saved.reinstate(cluster)
        cluster.assemble(self.options.timing.join_timeout)
        if self._saved is None:
            state = begin(cluster, self.options, start)
        else:
            state, self._saved = self._saved.state, None
            log.info("Resuming at round %d: %s.", state.position.rounds, state.task.plan)
        if self.options.model.standard_errors:
            inference.check(state.setup)
        self._coordinator = Coordinator(cluster, state, self.options)
        return self._coordinator

    def _cut_short(self, cluster: Cluster, outcome: str, reason: object) -> None:
        cluster.members.dismiss(outcome, str(reason))
        if self._coordinator is not None and self._coordinator.state.history:
            self._save(cluster, must=True)
            self._conclude(self._coordinator.so_far())

    def _conclude(self, ending: Ending) -> None:
        assert self._coordinator is not None
        state = self._coordinator.state
        last = self._coordinator.progress(state.position.rounds, ending.loss)
        summary = report.build(state, ending, self.roster.seats, self.options) | self._entries
        self.outcome = Outcome(ending.x, state.setup, summary, [*state.history, last])

    def _save(self, cluster: Cluster, must: bool) -> None:
        """Take a checkpoint if one is due. A failure to write it is no reason to lose the run."""
        if self._store is None or (not must and time.monotonic() < self._next_save):
            return
        if self._coordinator is None or self._coordinator.closed:
            return
        began, interval = time.monotonic(), self.options.timing.checkpoint_every
        try:
            state = self._coordinator.state
            self._store.save(to_arrays(state, cluster, self.options.identity()))
            self._save_failed = False
        except OSError as error:
            if not self._save_failed:
                log.warning(
                    "Cannot write %s: %s. The last good checkpoint stays and the run goes on; "
                    "make room on that disk before it ends.",
                    self._store.latest,
                    error.strerror or error,
                )
            self._save_failed = True
        took = time.monotonic() - began
        self._next_save = began + (interval and max(interval, took / _CHECKPOINT_SHARE))


def _check_resumable(saved: Checkpoint, workers: int, options: Options) -> None:
    then = {**Options().identity(), **saved.options, "workers": len(saved.seats)}
    now = {**options.identity(), "workers": workers}
    changes = [
        f"--{name.replace('_', '-')} was {_shown(value)} and is now {_shown(now[name])}"
        for name, value in then.items()
        if value != now[name]
    ]
    if changes:
        raise InputError(
            f"Cannot resume with changed options: {'; '.join(changes)}. Repeat the original "
            "options, or start afresh in another --out."
        )


def _shown(value: object) -> str:
    return "not given" if value in (None, []) else str(value)
