"""The commands that train: fit, plan, serve and work."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsnag.cli.data_flags import ColumnFlags, FileFlags, GapFlags
from rsnag.cli.flags import (
    DataFiles,
    LocalWorkers,
    ModelFlags,
    RunFlags,
    SecretFlags,
    SolverFlags,
    flag,
    grouped,
)
from rsnag_common.errors import InputError

if TYPE_CHECKING:
    from rsnag_worker.sources import Source

log = logging.getLogger("rsnag")

DEFAULT_ADDRESS = "127.0.0.1:7070"
Metrics = Annotated[str | None, flag("Serve Prometheus metrics here.", "HOST:PORT")]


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

    if data:
        return list(local_files.file_sources(data, workers, files.file_format()))
    if keywords["C"] is None and keywords["l2"] is None and not keywords["standard_errors"]:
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
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
    ray_address: Annotated[
        str | None, flag("Join this Ray cluster. Default: a private one.", "ADDRESS")
    ] = None,
    metrics: Metrics = None,
) -> None:
    """Fit a model on a local cluster. With no file, run the demo."""
    from rsnag import session
    from rsnag.cli import display, summary
    from rsnag.cli.comparison import compare_with_lbfgs
    from rsnag.job import Job

    keywords = problem_keywords(model, solver, columns, gaps)
    keywords.update(backend=backend, simulate_link=simulate_link, ray_address=ray_address)
    sources = local_sources(data, workers, files, keywords)
    job, watcher = Job.of(**keywords, **vars(run)), display.Watcher(metrics)
    if not data:
        log.info("Demo: odd against even digits, on all products of up to three pixels.")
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
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Show a problem's constants, and what each method is expected to cost."""
    from rsnag import session
    from rsnag.cli.plan_table import render
    from rsnag.job import Job

    keywords = problem_keywords(model, solver, columns, gaps)
    sources = local_sources(data, workers, files, keywords)
    job = Job.of(**keywords, backend="inprocess")
    print(render(session.set_up(job, sources), job.options))


@grouped
def serve(
    *,
    workers: Annotated[int, flag("How many workers make up the run.", "N")],
    listen: Annotated[str, flag(f"Default: {DEFAULT_ADDRESS}.", "HOST:PORT")] = DEFAULT_ADDRESS,
    join_timeout: Annotated[
        float | None, flag("How long to wait for all to join. Default: for ever.", "SECONDS")
    ] = None,
    secrets: SecretFlags,
    model: ModelFlags,
    solver: SolverFlags,
    run: RunFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    metrics: Metrics = None,
) -> None:
    """Run the coordinator alone, for workers that dial in. It holds no data."""
    from rsnag import session
    from rsnag.cli import display, summary
    from rsnag.job import Job
    from rsnag.security.secrets import Secrets
    from rsnag_proto.channel import Address
    from rsnag_server.transports.grpc import GrpcTransport

    keywords = problem_keywords(model, solver, columns, gaps)
    job = Job.of(**keywords, **vars(run), join_timeout=join_timeout)
    address = Address.parse(listen, "--listen")
    credentials = Secrets(**vars(secrets)).for_listening(address)

    def connect() -> GrpcTransport:
        transport = GrpcTransport(address, credentials, job.options.timing.silence)
        log.info("Listening on %s, waiting for %d workers.", transport.address, workers)
        return transport

    watcher = display.Watcher(metrics, Secrets(**vars(secrets)))
    summary.show(session.coordinate(job, workers, connect, watch=watcher).report, run.out)
    watcher.exit_if_signalled()


@grouped
def work(
    *,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="This site's shard.", show_default=False)
    ] = None,
    connect: Annotated[str, flag(f"Default: {DEFAULT_ADDRESS}.", "HOST:PORT")] = DEFAULT_ADDRESS,
    objective: Annotated[
        str | None, flag("Run this site's own objective in place of DATA.", "MODULE:FACTORY")
    ] = None,
    name: Annotated[
        str | None, flag("What the coordinator calls this site. Default: the file's name.", "TEXT")
    ] = None,
    connect_timeout: Annotated[
        float, flag("How long to try an unreachable coordinator. Default: 120.", "SECONDS")
    ] = 120.0,
    secrets: SecretFlags,
    columns: ColumnFlags,
    files: FileFlags,
) -> None:
    """Run one worker. It needs no open port.

    No row leaves it, but column names, category names and statistics do, and so may a bad cell
    that a message quotes.
    """
    from rsnag.security.secrets import Secrets
    from rsnag_common.text import size
    from rsnag_proto.channel import Address
    from rsnag_worker.sources import FactorySource, FileSource
    from rsnag_worker.transports import grpc_client
    from rsnag_worker.worker import Worker

    source: Source
    if data is not None and objective is None:
        source = FileSource(
            name or data.name, data, None, files.file_format(), **columns.keywords()
        )
    elif data is None and objective is not None:
        source = FactorySource(name or objective, objective)
    else:
        raise InputError("Give either a DATA file or --objective package.module:factory.")
    if not connect_timeout >= 0:
        raise InputError(f"--connect-timeout must be at least 0, not {connect_timeout}.")
    address = Address.parse(connect, "--connect")
    credentials = Secrets(**vars(secrets)).for_dialling(address)
    worker = Worker(source)
    worker.raise_failure()
    grpc_client.work(worker, address, credentials, connect_timeout)
    sent, received = size(worker.bytes_up), size(worker.bytes_down)
    log.info("The run has finished. This site sent %s and received %s.", sent, received)
