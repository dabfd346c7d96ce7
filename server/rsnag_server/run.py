"""One run from the first Hello to the last word: fresh or resumed, finished or cut short."""

import getpass
import json
import logging
import math
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, Resumable, RsnagError
from rsnag_common.messages import FittedModel, Stop, Survey
from rsnag_common.replies.residuals import SumResiduals
from rsnag_server import inference, queries, report, residuals
from rsnag_server.checkpoints.checkpointer import Checkpointer
from rsnag_server.checkpoints.files import Store
from rsnag_server.checkpoints.format import StoredResult
from rsnag_server.coordinator import Coordinator, Ending
from rsnag_server.launch import begin
from rsnag_server.masking.masks import Masks
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.delivery import Interrupted
from rsnag_server.membership.roster import Roster
from rsnag_server.options import Options, check_masked_sites, check_sites
from rsnag_server.queries import Steps
from rsnag_server.selection import cross_validation, evaluation, final_scores
from rsnag_server.setup.phases import ProblemSetup, set_up
from rsnag_server.state import Progress, RunState
from rsnag_server.tabulation.describing import Describer
from rsnag_server.transports.base import Transport

log = logging.getLogger("rsnag")

_SEE_OFF_SECONDS = 5.0
"""For how long a finished run waits for workers that are away, to tell them so."""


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
        self._more_jobs = more_jobs
        self._checkpointer = checkpointer = Checkpointer(store, options)
        self.roster = checkpointer.load(sites) if store is not None and resume else Roster(sites)
        self.roster.chooses_sheet = options.model.selection.sheet is not None
        if options.solver.secure_aggregation:
            check_masked_sites(self.roster.size)
        self._masks: Masks | None = None
        self._search = None if checkpointer.saved is None else checkpointer.saved.search
        self._coordinator: Coordinator | None = None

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
        """Which of a search's fits is under way, or which epoch, in a few words."""
        if self._search is not None:
            return self._search.description
        return "" if self._coordinator is None else self._coordinator.state.half.stage.name

    def set_up(self, transport: Transport) -> ProblemSetup:
        """Set-up alone, with no rounds."""
        with self._attending(transport) as cluster:
            cluster.assemble()
            return set_up(cluster, self.options, None)[0]

    @np.errstate(all="ignore")
    def evaluate(self, transport: Transport, model: FittedModel) -> dict[str, Any]:
        """Score a model and train nothing. Returns the report."""
        with self._attending(transport, {"evaluate": True}) as cluster:
            needs = [releases.EVALUATION, releases.masks(self.options)]
            for option in ("sheet", "formula", "where"):
                needs.append(releases.Need(f"--{option}", 2, getattr(model.selection, option)))
            self.roster.check_revision = partial(releases.check, needs=needs)
            cluster.assemble()
            rows, by_site = evaluation.evaluate(cluster, model)
            cluster.members.charge_for(self._last_word("finished"))
        return report.of_evaluation(model, rows, by_site, self.roster) | report.masking(self._masks)

    @np.errstate(all="ignore")
    def describe(self, transport: Transport, survey: Survey) -> dict[str, Any]:
        """Tabulate the sites' raw columns. Returns the report."""
        asked = {"describe": True, "by": survey.by or None, **survey.selection.wording}
        with self._attending(transport, asked) as cluster:
            self.roster.check_revision = partial(releases.check, needs=[releases.DESCRIBING])
            cluster.assemble()
            entries = Describer(cluster, survey).entries()
            cluster.members.charge_for(self._last_word("finished"))
        return report.of_description(asked | entries, self.roster) | report.masking(self._masks)

    @np.errstate(all="ignore")  # what is not finite is caught where it would do harm
    def execute(
        self,
        transport: Transport,
        start: Vector | None = None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
        deliver: Callable[[Outcome], None] = lambda outcome: None,
    ) -> None:
        """Run to an outcome. There is none only if it was stopped before there was a model.

        `deliver` is to store the outcome. The workers are released only once it has.
        """
        with suppress(Interrupted), self._attending(transport) as cluster:
            if (result := self._checkpointer.result) is not None:
                self._repeat(cluster, result, transport.owns_workers, deliver)
                return
            try:
                self._checkpointer.attend(cluster)
                ending = self._train(cluster, start, on_progress)
                ending, entries = self._finish(cluster, ending)
            except (Interrupted, RsnagError) as error:
                if cluster.has_progressed:  # or all that is stored is as good as it was
                    is_resumable = isinstance(error, Interrupted | Resumable)
                    if not (is_resumable and self._checkpointer.is_better_replayed(cluster)):
                        self._save(cluster, must=True)
                    self._checkpointer.close(is_resumable)
                    if (ending_so_far := self._so_far()) is not None:
                        deliver(self._conclude(ending_so_far, transport.measurements()))
                elif isinstance(error, InputError) and self._coordinator is None:
                    self._checkpointer.close(is_resumable=False)
                raise
            finally:
                self._checkpointer.close(is_resumable=True)
            cluster.members.charge_for(self._last_word("finished"))
            outcome = self._conclude(ending, entries | transport.measurements())
            stopping = asdict(self.options.stopping)
            self._checkpointer.save_result(
                StoredResult(stopping, outcome.x, outcome.report, outcome.history)
            )
            deliver(outcome)
            if not (transport.owns_workers or self._more_jobs):
                cluster.see_off(_SEE_OFF_SECONDS)

    @contextmanager
    def _attending(
        self, transport: Transport, options: dict[str, Any] | None = None
    ) -> Iterator[Cluster]:
        """A cluster whose workers are afterwards told how it ended."""
        is_masked = self.options.solver.secure_aggregation
        cluster = Cluster(transport, self.roster, self.options.timing, self.stop, is_masked)
        self._masks = cluster.masks
        job = {"asked_by": _asker(), "options": options or self.options.identity()}
        cluster.job = json.dumps(job)
        self.roster.check_revision = partial(self._check_revision, cluster)
        outcome, message = "paused", "it was interrupted, and may be resumed"
        try:
            yield cluster
            outcome, message = "finished", ""
        except RsnagError as error:
            outcome, message = "paused" if isinstance(error, Resumable) else "failed", str(error)
            raise
        finally:
            cluster.members.dismiss(self._last_word(outcome, message))

    def _last_word(self, outcome: str, message: str = "") -> Stop:
        return Stop("paused", message, outcome) if self._more_jobs else Stop(outcome, message)

    def _repeat(
        self,
        cluster: Cluster,
        result: StoredResult,
        is_local: bool,
        deliver: Callable[[Outcome], None],
    ) -> None:
        """Hand in a finished run again. Our own workers still show that the data is the same."""
        assert self._checkpointer.saved is not None
        if is_local:
            cluster.see_off(math.inf)
        log.info("The run had finished, and no option asks for more. Its results stand.")
        setup = self._checkpointer.saved.state.setup
        self.outcome = Outcome(result.x, setup, result.report, result.history)
        deliver(self.outcome)
        cluster.see_off(_SEE_OFF_SECONDS)

    def _train(
        self, cluster: Cluster, start: Vector | None, on_progress: Callable[[Progress], None]
    ) -> Ending:
        def fit(state: RunState, options: Options) -> Steps[Ending]:
            self._coordinator = coordinator = Coordinator(cluster, state, options)
            is_shared = self._search is not None and bool(self._search.side_by_side)
            try:
                ending = yield from coordinator.steps(on_progress, save, hold)
            finally:  # a fold that goes beside others may be given up
                coordinator.closed |= is_shared
            if not is_last():  # the search moves on, and must not be saved beside an earlier fit
                coordinator.closed = True
            return ending

        def save() -> None:
            self._save(cluster, must=False)

        def hold() -> None:
            if self._coordinator is not None and is_last():
                self._checkpointer.hold(cluster, self._coordinator.state, self._search)

        def is_last() -> bool:
            return self._search is None or self._search.is_refitting

        saved, self._checkpointer.saved = self._checkpointer.saved, None
        state = None if saved is None else saved.state
        if state is not None:
            where = f"{self.stage}, round" if self.stage else "round"
            log.info("Resuming at %s %d: %s.", where, state.position.rounds, state.task.plan)
        if self.options.validation is None:
            state = state or begin(cluster, self.options, start)
            return queries.alone(cluster, fit(state, self.options))
        self._search = self._search or cross_validation.begin(cluster, self.options)
        search = cross_validation.CrossValidation(cluster, self.options, self._search, fit, save)
        return search.run(state)

    def _finish(self, cluster: Cluster, ending: Ending) -> tuple[Ending, dict[str, Any]]:
        """Do what needs the sites once the model is fitted. Also returns entries for the report."""
        assert self._coordinator is not None
        state, options = self._coordinator.state, self.options
        if state.task.problem.is_fine_tuning:
            shares = [site.share for site in state.setup.sites]
            return ending, final_scores.finish(cluster, shares, ending.loss)
        entries: dict[str, Any] = {}
        warnings: list[str] = []
        if options.model.standard_errors:
            ending, entries = inference.infer(cluster, state, ending, options.model)
            warnings += entries["warnings"]
        elif residuals.wants_events(options.model, state.setup):
            entries = residuals.ask(cluster, state.setup, ending.loss, SumResiduals())[1]
        if self._search is not None:
            names = [seat.name for seat in self.roster.seats]
            entries["cross_validation"] = found = self._search.entry(options, names)
            entries["evaluation"] = found["evaluation"]
            warnings += self._search.warnings
            warnings += evaluation.warnings(self._search.by_site(options, names))
            entries["seconds"] = self._search.seconds + state.position.seconds
        model = state.setup.fitted_model(ending.x, options.model.selection)
        tested = evaluation.publish(cluster, model)
        if any(summary.rows for (summary,) in tested.values()):
            entries["evaluation"] = evaluation.entry(state.setup.problem.loss, "test", tested)
        return ending, entries | {"warnings": warnings + evaluation.warnings(tested)}

    def _check_revision(self, cluster: Cluster, name: str, revision: int) -> None:
        releases.check(name, revision, releases.of_options(self.options))
        if self._coordinator is not None:
            plan, setup = self._coordinator.state.task.plan, self._coordinator.state.setup
            is_centred = setup.units.shift is not None and setup.units.scale is None
            is_coarse = setup.units.is_coarse is not None
            coarse = releases.Need("coarse standardisation", releases.COARSE_UNITS, is_coarse)
            releases.check(name, revision, [coarse])
            start = cluster.journal.start[0] if cluster.journal.start else b""
            releases.check(name, revision, releases.of_fit(plan, setup.schema, is_centred, start))
        in_folds = releases.Need("fitting folds side by side", releases.SIDE_BY_SIDE)
        releases.check(name, revision, [in_folds] if cluster.has_folds else [])
        if cluster.frames:
            request = releases.of_request(cluster.frames[0], self.roster.revision)
            releases.check(name, revision, [request])

    def _conclude(self, ending: Ending, entries: dict[str, Any]) -> Outcome:
        assert self._coordinator is not None
        state = self._coordinator.state
        last = self._coordinator.progress(state.position.rounds, ending.loss)
        summary = report.build(state, ending, self.roster, self.options, entries)
        summary |= report.masking(self._masks)
        self.outcome = Outcome(ending.x, state.setup, summary, [*state.history, last])
        return self.outcome

    def _so_far(self) -> Ending | None:
        """The best model of a run that was cut short. A fold's is not one to hand in."""
        last, search = self._coordinator, self._search
        if last is None or not last.state.history:
            return None
        return last.so_far() if not search or (search.is_refitting and not last.closed) else None

    def _save(self, cluster: Cluster, must: bool) -> None:
        coordinator, search = self._coordinator, self._search
        if search is not None and search.side_by_side:
            if search.is_between_rounds:
                first = next(iter(search.side_by_side.values()))
                self._checkpointer.save(cluster, first.state, search, must)
        elif coordinator is not None and coordinator.state.history and not coordinator.closed:
            self._checkpointer.save(cluster, coordinator.state, self._search, must)


def _asker() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):
        user = "unknown"
    return f"{user}@{socket.gethostname()}"
