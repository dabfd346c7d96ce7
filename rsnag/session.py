"""Carries out a job: claims its folder, connects its workers, runs it and writes the results."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from rsnag.backends import launch
from rsnag.job import Job
from rsnag.results import folder as outputs
from rsnag.results.fitted import Stored, for_scoring, stored_model
from rsnag_common.arrays import Vector
from rsnag_common.messages import Survey
from rsnag_server.membership.connections import WorkerLost
from rsnag_server.membership.delivery import Interrupted
from rsnag_server.membership.refusals import Refusal
from rsnag_server.run import Outcome, Run
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.state import Progress
from rsnag_server.transports.base import Transport
from rsnag_worker.sources import FileSource, Source

Monitor = Callable[[Run], AbstractContextManager[object]]
"""Given the run before it starts, to show its progress or to stop it."""


def fit(
    job: Job,
    sources: Sequence[Source],
    start: Vector | None = None,
    callback: Callable[[Progress], object] | None = None,
    watch: Monitor = nullcontext,
) -> Outcome:
    """Run a job on workers of our own. Raises KeyboardInterrupt if stopped before round one."""
    connect = functools.partial(launch, sources, job.placement, job.options)
    return coordinate(
        job, len(sources), connect, start, callback, watch, is_dealt=are_dealt(sources)
    )


def are_dealt(sources: Sequence[Source]) -> bool:
    """Whether they are parts of one table. Whole files stand for sites, and are treated as such."""
    return not any(isinstance(source, FileSource) and source.part is None for source in sources)


def set_up(job: Job, sources: Sequence[Source]) -> ProblemSetup:
    """Set-up alone: what the planner would be told."""
    run = Run(len(sources), job.options)
    run.roster.is_dealt = are_dealt(sources)
    with closing(launch(sources, job.placement, job.options)) as transport:
        return run.set_up(transport)


def evaluate(
    job: Job,
    stored: Stored,
    sites: int | Sequence[str],
    connect: Callable[[], Transport],
    watch: Monitor = nullcontext,
    more_jobs: bool = False,
) -> dict[str, Any]:
    """Score a stored model on the sites' rows, and return the report."""
    model = for_scoring(stored_model(stored), job.options.model.selection)
    with outputs.claim(job.destination):
        run = Run(sites, job.options, more_jobs=more_jobs)
        with watch(run), _interruptible(connect) as transport:
            report = run.evaluate(transport, model)
        if (folder := job.destination.folder) is not None:
            outputs.write_evaluation(folder, report | {"command": job.destination.command})
    return report


def describe(
    job: Job,
    by: str | None,
    sites: int | Sequence[str],
    connect: Callable[[], Transport],
    watch: Monitor = nullcontext,
    more_jobs: bool = False,
) -> dict[str, Any]:
    """Describe the sites' raw columns, and return the report. No column has a role in it."""
    selection = job.options.model.selection
    roles: dict[str, Any] = dict.fromkeys(["formula", "label", *selection.row_columns])
    survey = Survey(replace(selection, missing="drop", **roles), by or "")
    with outputs.claim(replace(job.destination, overwrite=True)):  # it leaves any run alone
        run = Run(sites, job.options, more_jobs=more_jobs)
        with watch(run), _interruptible(connect) as transport:
            report = run.describe(transport, survey)
        if (folder := job.destination.folder) is not None:
            outputs.write_description(folder, report)
    return report


@contextmanager
def _interruptible(connect: Callable[[], Transport]) -> Iterator[Transport]:
    """For a job that has nothing to hand in once it is stopped."""
    try:
        with closing(connect()) as transport:
            yield transport
    except Interrupted:
        raise KeyboardInterrupt from None


def coordinate(
    job: Job,
    sites: int | Sequence[str],
    connect: Callable[[], Transport],
    start: Vector | None = None,
    callback: Callable[[Progress], object] | None = None,
    watch: Monitor = nullcontext,
    more_jobs: bool = False,
    is_dealt: bool = False,
) -> Outcome:
    """Run a job on whatever workers the transport brings. A true `callback` result stops it."""
    with outputs.claim(job.destination) as store:
        run = Run(sites, job.options, store, job.destination.resume, more_jobs)
        run.roster.is_dealt = is_dealt

        def on_progress(progress: Progress) -> None:
            if callback is not None and callback(progress):
                run.stop.set()

        def deliver(outcome: Outcome) -> None:
            if (folder := job.destination.folder) is not None:
                outcome.report["command"] = job.destination.command
                outputs.write(folder, outcome, job.options.model.selection)

        try:
            with watch(run), closing(connect()) as transport, threadpool_limits(1, "blas"):
                run.execute(transport, start, on_progress, deliver)
                if run.outcome is None:
                    raise KeyboardInterrupt
        except Refusal:
            if store is not None:
                store.finish()  # which --resume can still take up, if the sites change their minds
            raise
        except WorkerLost as error:
            if store is None or not store.has_unfinished_run:
                raise
            raise WorkerLost(
                f"{error} The run is saved in {job.destination.out}: once that is mended, repeat "
                "the command with --resume."
            ) from None
        if store is not None and run.outcome.report["status"] != "interrupted":
            store.finish()
        return run.outcome
