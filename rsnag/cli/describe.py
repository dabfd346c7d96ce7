"""`rsnag describe`: the first table of a study, from local files or from sites."""

import functools
import logging
import shutil
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rsnag.cli.data_flags import CellFlags, Drop, FileFlags, Where
from rsnag.cli.flags import SecretFlags, SecureAggregation, flag, grouped
from rsnag.cli.listening import SiteFlags
from rsnag_common.errors import InputError, printable
from rsnag_common.text import aligned

if TYPE_CHECKING:
    from rsnag.results.description import PrintedTable
    from rsnag.results.reports import Report
    from rsnag_worker.sources import FileSource

log = logging.getLogger("rsnag")


@grouped
def describe(
    *,
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DATA]...", help="One file for each site.", show_default=False),
    ] = None,
    by: Annotated[str | None, flag("Describe each group of this column too.", "COLUMN")] = None,
    where: Where = None,
    out: Annotated[
        Path | None, flag("Write description.csv and description.html here.", "DIR")
    ] = None,
    sites: SiteFlags,
    secrets: SecretFlags,
    secure_aggregation: SecureAggregation = False,
    drop: Drop = None,
    cells: CellFlags,
    files: FileFlags,
) -> None:
    """Show what each column holds, in local files or at sites: pooled, by site and by group."""
    from rsnag import session
    from rsnag.backends import launch
    from rsnag.cli import display
    from rsnag.job import Job

    if (data and sites.sites) or not (data or sites.sites or sites.workers):
        raise InputError("Give either data files, or --sites north,south or --workers N.")
    if not data and files != FileFlags(sheet=files.sheet):
        raise InputError("A site reads its own file. Give `rsnag work` the flags for its format.")
    reading = {"sheet": files.sheet, "where": where, "drop": drop, **vars(cells)}
    running = {"secure_aggregation": secure_aggregation, "join_timeout": sites.join_timeout}
    job, watcher = Job.of(**reading, **running, out=out, backend="inprocess"), display.Watcher(None)
    if data:
        sources = _sources(data, sites.workers or len(data), files)
        connect = functools.partial(launch, sources, job.placement, job.options)
        report = session.describe(job, by, len(sources), connect, watcher)
    else:
        report = session.describe(job, by, sites.seats(), sites.listener(secrets, job), watcher)
    _show(report)
    if out is not None:
        log.info("The table is in %s and description.html.", out / "description.csv")


def _sources(data: list[Path], workers: int, files: FileFlags) -> "list[FileSource]":
    """Named as the term `site` names them, where that tells them apart."""
    from rsnag.backends.local_files import file_sources

    sources = file_sources(data, workers, files.file_format())
    if len({source.site for source in sources}) < len(sources):
        return sources
    return [replace(source, name=source.site) for source in sources]


def _show(report: "Report") -> None:
    """The groups at each site are left to the files."""
    from rsnag.results import description

    width = shutil.get_terminal_size((120, 0)).columns
    print(f"{printable(description.headline(report))}.")
    for layout in description.layouts(report):
        if not layout.is_detail:
            print(*_lines(layout, width), sep="\n")
    notes = (textwrap.fill(note, width) for note in description.notes(report))
    print("", *notes, sep="\n", flush=True)
    for warning in report["warnings"]:
        log.warning("%s", warning)


def _lines(layout: "PrintedTable", width: int) -> Iterator[str]:
    """In as many blocks as it takes for each to fit the width."""
    rows = [[printable(cell, 40) for cell in row] for row in layout.rows("  ", str)]
    rows.insert(0, [printable(cell, 40) for cell in (layout.title, *layout.headings)])
    names, *columns = zip(*rows, strict=True)
    widest = max(len(cell) for column in columns for cell in column)
    count = max(1, (width - 2 - max(map(len, names))) // (widest + 2))
    for first in range(0, len(columns), count):
        yield ""
        yield from aligned(list(zip(names, *columns[first : first + count], strict=True)))
