"""The commands that coordinate: fit, plan and serve."""

import functools
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rsnag.cli.command_line import CommandLine
from rsnag.cli.data_flags import ColumnFlags, FileFlags, FormulaFlags, GapFlags, Sheet
from rsnag.cli.flags import (
    DataFiles,
    FineTuningFlags,
    LocalWorkers,
    ModelFlags,
    RunFlags,
    SecretFlags,
    SolverFlags,
    flag,
    grouped,
)
from rsnag.cli.listening import SiteFlags
from rsnag_common.errors import InputError

if TYPE_CHECKING:
    from rsnag.cli.display import Watcher
    from rsnag.job import Job
    from rsnag_server.transports.base import Transport
    from rsnag_worker.sources import Source

log = logging.getLogger("rsnag")

Metrics = Annotated[str | None, flag("Serve Prometheus metrics here.", "HOST:PORT")]
Evaluate = Annotated[Path | None, flag("Score this stored model, and train nothing.", "MODEL")]


def problem_keywords(
    model: ModelFlags, solver: SolverFlags, columns: ColumnFlags, gaps: GapFlags
) -> dict[str, Any]:
    return {**vars(model), **solver.keywords(), **columns.keywords(), **gaps.keywords()}


def local_sources(
    data: list[Path] | None, workers: int | None, files: FileFlags, keywords: dict[str, Any]
) -> "list[Source]":
    """The sources for a command's files. With no files, the demo's, and its defaults."""
    from rsnag import demo
    from rsnag.backends import local_files

    if data and len(data) == 1 and workers is None and keywords.get("cluster") is not None:
        workers = 1  # or a cluster's rows could be at two
    if data:
        keywords["sheet"] = files.sheet
        return list(local_files.file_sources(data, workers, files.file_format()))
    has_errors = any(keywords.get(name) for name in ("standard_errors", "robust", "cluster"))
    if keywords["C"] is None and keywords["l2"] is None and not has_errors:
        keywords["C"] = demo.C
    if keywords["tol"] is None:
        keywords["tol"] = demo.TOLERANCE
    return list(demo.sources(workers))


@grouped
def fit(
    *,
    data: DataFiles = None,
    workers: LocalWorkers = None,
    backend: Annotated[str | None, flag("Default: grpc.", "grpc|ray|inprocess")] = None,
    model: ModelFlags,
    solver: SolverFlags,
    simulate_link: Annotated[
        bool, flag("Impose --link on every worker, and count real bytes.", None, "--simulate-link")
    ] = False,
    run: RunFlags,
    formula: FormulaFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
    ray_address: Annotated[
        str | None, flag("Join this Ray cluster. Default: a private one.", "ADDRESS")
    ] = None,
    ray_options: Annotated[
        str | None, flag("""What each worker reserves, as '{"num_cpus": 4}'.""", "JSON")
    ] = None,
    evaluate: Evaluate = None,
    metrics: Metrics = None,
    command: CommandLine,
) -> None:
    """Fit a model on a local cluster. With no file, run the demo."""
    from rsnag import session
    from rsnag.backends import forked, launch
    from rsnag.cli import display, summary
    from rsnag.cli.comparison import compare_with_lbfgs
    from rsnag.job import Job

    keywords = problem_keywords(model, solver, columns, gaps) | vars(formula)
    keywords.update(backend=backend, simulate_link=simulate_link)
    keywords.update(ray_address=ray_address, ray_options=ray_options)
    sources = local_sources(data, workers, files, keywords)
    job, watcher = Job.of(**keywords, **vars(run), command=command), display.Watcher(metrics)
    if evaluate is not None:
        connect = functools.partial(launch, sources, job.placement, job.options)
        _evaluate(job, evaluate, len(sources), connect, watcher)
        return
    if not data:
        log.info("Demo: odd against even digits, on all products of up to three pixels.")
    with forked.spares(len(sources) if job.placement.backend == "grpc" else 0):
        outcome = session.fit(job, sources, watch=watcher)
    summary.show(outcome.report, run.out)
    watcher.exit_if_signalled()
    if not data:
        compare_with_lbfgs(outcome.report, keywords, sources, watcher)


@grouped
def plan(
    *,
    data: DataFiles = None,
    workers: LocalWorkers = None,
    model: ModelFlags,
    solver: SolverFlags,
    formula: FormulaFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Show a problem's constants, and what each method is expected to cost."""
    from rsnag import session
    from rsnag.cli.plan_table import render
    from rsnag.job import Job

    keywords = problem_keywords(model, solver, columns, gaps) | vars(formula)
    sources = local_sources(data, workers, files, keywords)
    job = Job.of(**keywords, backend="inprocess")
    if job.options.validation is not None:
        raise InputError("`rsnag plan` prices one fit. Give one value of --C, and no --groups.")
    print(render(session.set_up(job, sources), job.options))


@grouped
def serve(
    *,
    sites: SiteFlags,
    secrets: SecretFlags,
    model: ModelFlags,
    solver: SolverFlags,
    tuning: FineTuningFlags,
    run: RunFlags,
    formula: FormulaFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    sheet: Sheet = None,
    evaluate: Evaluate = None,
    metrics: Metrics = None,
    command: CommandLine,
) -> None:
    """Run the coordinator alone, for workers that dial in. It holds no data."""
    from rsnag import session
    from rsnag.cli import display, summary
    from rsnag.job import Job
    from rsnag.security.secrets import Secrets

    keywords = problem_keywords(model, solver, columns, gaps) | vars(formula) | vars(tuning)
    keywords["sheet"] = sheet
    job = Job.of(**keywords, **vars(run), join_timeout=sites.join_timeout, command=command)
    seats, connect = sites.seats(), sites.listener(secrets, job)
    watcher = display.Watcher(metrics, Secrets(**vars(secrets)))
    if evaluate is not None:
        _evaluate(job, evaluate, seats, connect, watcher)
        return
    summary.show(session.coordinate(job, seats, connect, watch=watcher).report, run.out)
    watcher.exit_if_signalled()


def _evaluate(
    job: "Job",
    model: Path,
    sites: int | list[str],
    connect: "Callable[[], Transport]",
    watcher: "Watcher",
) -> None:
    from rsnag import session
    from rsnag.cli import summary

    if job.options.validation is not None or job.options.start_from is not None:
        log.warning("--evaluate trains nothing, so folds, penalties and --start-from are ignored.")
    if job.options.model.event is not None:
        log.warning("--evaluate keeps the model's own event, so --event is ignored.")
    folder = job.destination.folder
    assert folder is not None
    if (folder / "model.npz").exists():  # whose report must stay
        folder /= "evaluation"
        job = replace(job, destination=replace(job.destination, out=folder))
    summary.show_evaluation(session.evaluate(job, model, sites, connect, watcher), folder)
