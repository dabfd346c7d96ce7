"""One run from the first Hello to the last word: fresh or resumed, finished or cut short."""

import getpass
import json
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, RsnagError
from rsnag_common.messages import FittedModel
from rsnag_server import inference, report
from rsnag_server.checkpoints.files import Store
from rsnag_server.checkpoints.format import Checkpoint, to_arrays
from rsnag_server.coordinator import Coordinator, Ending
from rsnag_server.launch import begin
from rsnag_server.membership.cluster import Cluster, Interrupted
from rsnag_server.membership.connections import WorkerLost
from rsnag_server.membership.releases import newer_options
from rsnag_server.membership.roster import Roster
from rsnag_server.options import Options, check_sites
from rsnag_server.selection import cross_validation, evaluation
from rsnag_server.setup.phases import ProblemSetup, set_up
from rsnag_server.state import Progress, RunState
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
    def __init__(
        self,
        sites: int | Sequence[str],
        options: Options,
        store: Store | None = None,
        resume: bool = False,
        more_jobs: bool = False,
    ) -> None:
        """`sites` is a number or their names. With `more_jobs`, they are told to stay."""
        check_sites(sites)
        self.stop = threading.Event()
        """Set it, from any thread or a signal handler, to end the run at the next chance."""
        self.outcome: Outcome | None = None
        """Set as soon as there is a model, even if `execute` goes on to raise."""
        self.options = options
        self._store = store
        self._more_jobs = more_jobs
        self._saved = saved = store.load() if store is not None and resume else None
        self.roster = Roster(sites, None if saved is None else saved.seats)
        self.roster.needs_revision = " and ".join(newer_options(options))
        if saved is not None:
            _check_resumable(saved, self.roster.size, options)
            self.roster.warnings = saved.warnings
            self._hold_revision(saved.state)
        elif resume:
            log.warning("There is no checkpoint to resume, so the run starts from the beginning.")
        self._search = None if saved is None else saved.search
        self._coordinator: Coordinator | None = None
        self._next_save = 0.0
        self._save_failed = False

    @property
    def progress(self) -> Progress | None:
        """The latest loss, with the round and traffic of this moment. Safe from any thread."""
        coordinator = self._coordinator
        if coordinator is None or not (state := coordinator.state).history:
            return None
        return coordinator.progress(state.position.rounds, state.history[-1].loss)

    @property
    def fraction_done(self) -> float:
        done = 0.0 if self._coordinator is None else self._coordinator.fraction_done
        return done if self._search is None else self._search.fraction_done(done)

    @property
    def stage(self) -> str:
        """Which of a search's fits is under way, in a few words."""
        return "" if self._search is None else self._search.description

    def set_up(self, transport: Transport) -> ProblemSetup:
        """Set-up alone, with no rounds."""
        with self._attending(transport) as cluster:
            return set_up(cluster, self.options, None)[0]

    @np.errstate(all="ignore")
    def evaluate(self, transport: Transport, model: FittedModel) -> dict[str, Any]:
        """Score a model and train nothing. Returns the report."""
        self.roster.needs_revision = "--evaluate"
        with self._attending(transport, {"evaluate": True}) as cluster:
            rows, by_site = evaluation.evaluate(cluster, model)
        return report.of_evaluation(model, rows, by_site, self.roster)

    @np.errstate(all="ignore")  # what is not finite is caught where it would do harm
    def execute(
        self,
        transport: Transport,
        start: Vector | None = None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        """Run to an outcome. There is none only if it was stopped before there was a model."""
        try:
            with self._attending(transport) as cluster:
                try:
                    ending = self._train(cluster, start, on_progress)
                    self._save(cluster, must=True)
                    ending, entries = self._finish(cluster, ending)
                except (Interrupted, RsnagError):
                    self._save(cluster, must=True)
                    raise
        except (Interrupted, RsnagError) as error:
            last, search = self._coordinator, self._search
            if (
                last
                and last.state.history
                and (not search or (search.is_refitting and not last.closed))
            ):
                self._conclude(last.so_far(), {})
            if isinstance(error, RsnagError):
                raise
        else:
            self._conclude(ending, entries)

    @contextmanager
    def _attending(
        self, transport: Transport, options: dict[str, Any] | None = None
    ) -> Iterator[Cluster]:
        """Seat the workers, and afterwards tell them how it ended."""
        cluster = Cluster(transport, self.roster, self.options.timing.worker_timeout, self.stop)
        cluster.job = json.dumps(
            {"asked_by": _asker(), "options": options or self.options.identity()}
        )
        outcome, message = "paused", "it was interrupted, and may be resumed"
        try:
            if self._saved is not None:
                self._saved.reinstate(cluster)
            cluster.assemble(self.options.timing.join_timeout)
            yield cluster
            outcome, message = "finished", ""
        except RsnagError as error:
            outcome, message = "paused" if isinstance(error, WorkerLost) else "failed", str(error)
            raise
        finally:
            cluster.members.dismiss(outcome, message, self._more_jobs)

    def _train(
        self, cluster: Cluster, start: Vector | None, on_progress: Callable[[Progress], None]
    ) -> Ending:
        def fit(state: RunState, options: Options) -> Ending:
            self._hold_revision(state)
            self._coordinator = coordinator = Coordinator(cluster, state, options)
            ending = coordinator.run(
                on_progress, lambda must: self._save(cluster, must and is_last())
            )
            coordinator.closed |= (
                not is_last()
            )  # the search moves on, and the two must be saved as one
            return ending

        def is_last() -> bool:
            return self._search is None or self._search.is_refitting

        state, self._saved = None if self._saved is None else self._saved.state, None
        if state is not None:
            where = f"{self.stage}, round" if self.stage else "round"
            log.info("Resuming at %s %d: %s.", where, state.position.rounds, state.task.plan)
        if self.options.validation is None:
            return fit(state or begin(cluster, self.options, start), self.options)
        self._search = self._search or cross_validation.begin(cluster, self.options)
        return cross_validation.CrossValidation(cluster, self.options, self._search, fit).run(state)

    def _finish(self, cluster: Cluster, ending: Ending) -> tuple[Ending, dict[str, Any]]:
        """Do what needs the sites once the model is fitted. Also returns entries for the report."""
        assert self._coordinator is not None
        state, options = self._coordinator.state, self.options
        entries: dict[str, Any] = {}
        warnings: list[str] = []
        if options.model.standard_errors:
            ending, entries = inference.infer(cluster, state, ending)
        if self._search is not None:
            names = [seat.name for seat in self.roster.seats]
            entries["cross_validation"] = found = self._search.entry(options, names)
            entries["evaluation"] = found["evaluation"]
            warnings += dict.fromkeys(self._search.warnings)
            warnings += evaluation.warnings(self._search.by_site(options, names))
            entries["seconds"] = self._search.seconds + state.position.seconds
        model = state.setup.fitted_model(ending.x, options.model.selection)
        tested = evaluation.publish(cluster, model)
        if any(summary.rows for (summary,) in tested.values()):
            entries["evaluation"] = evaluation.entry(state.setup.problem.loss, "test", tested)
        return ending, entries | {"warnings": warnings + evaluation.warnings(tested)}

    def _hold_revision(self, state: RunState) -> None:
        """A run that was planned for new workers alone may use what old ones would misread."""
        if all(site.revision for site in state.setup.sites):
            self.roster.needs_revision = self.roster.needs_revision or "the run as it was set up"

    def _conclude(self, ending: Ending, entries: dict[str, Any]) -> None:
        assert self._coordinator is not None
        state = self._coordinator.state
        last = self._coordinator.progress(state.position.rounds, ending.loss)
        summary = report.build(state, ending, self.roster, self.options, entries)
        self.outcome = Outcome(ending.x, state.setup, summary, [*state.history, last])

    def _save(self, cluster: Cluster, must: bool) -> None:
        """Take a checkpoint if one is due. A failure to write it is no reason to lose the run."""
        if self._store is None or (not must and time.monotonic() < self._next_save):
            return
        if (
            self._coordinator is None
            or self._coordinator.closed
            or not self._coordinator.state.history
        ):
            return
        began, interval = time.monotonic(), self.options.timing.checkpoint_every
        try:
            state = self._coordinator.state
            self._store.save(to_arrays(state, cluster, self.options.identity(), self._search))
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


def _asker() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):
        user = "unknown"
    return f"{user}@{socket.gethostname()}"


def _check_resumable(saved: Checkpoint, workers: int, options: Options) -> None:
    then = {**Options().identity(), **saved.options, "workers": len(saved.seats)}
    now = {**options.identity(), "workers": workers}
    changes = [
        f"--{name.replace('_', '-')} was {_shown(value)} and is now {_shown(now.get(name))}"
        for name, value in then.items()
        if value != now.get(name)
    ]
    if changes:
        raise InputError(
            f"Cannot resume with changed options: {'; '.join(changes)}. Repeat the original "
            "options, or start afresh in another --out."
        )


def _shown(value: object) -> str:
    return "not given" if value in (None, []) else str(value)
