"""The benchmarks' commands. Each prints its tables as Markdown, and leaves files in --out."""

import importlib
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rsnag.cli.bench_peers import peers
from rsnag.cli.data_flags import ColumnFlags, FileFlags, GapFlags
from rsnag.cli.flags import LocalWorkers, flag, grouped

if TYPE_CHECKING:
    from rsnag.bench.datasets import Reading
    from rsnag.bench.results import Results, Settings

app = typer.Typer(
    help="Measure traffic and speed. Each benchmark writes CSV, PNG and one HTML page.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
OnlySets = Annotated[list[str] | None, flag("One data set of --data. Repeatable.", "NAME")]


@dataclass
class RaceFlags:
    workers: LocalWorkers = None
    loss: Annotated[
        str | None, flag("Default: auto, from the labels.", "auto|logistic|squared|softmax")
    ] = None
    C: Annotated[
        float | None, flag("Inverse penalty. Default: reference.json's, or 1.", "X", "--C")
    ] = None

    def reading(self, columns: ColumnFlags, gaps: GapFlags, files: FileFlags) -> "Reading":
        from rsnag.bench.datasets import Reading
        from rsnag.job import Job

        model = Job.of(loss=self.loss, **columns.keywords(), **gaps.keywords()).options.model
        return Reading(model.selection, files.file_format(), self.C, self.workers)


@dataclass
class BenchFlags:
    data: Annotated[
        Path | None, flag("A folder of data sets, or one file. Default: synthetic data.", "DIR")
    ] = None
    quick: Annotated[bool, flag("Small sizes, to see that it works.", None, "--quick")] = False
    out: Annotated[Path | None, flag("The folder for results. Default: bench-out/NAME.", "DIR")] = (
        None
    )

    @contextmanager
    def running(self, name: str, only: list[str] | None) -> Iterator[tuple["Settings", "Results"]]:
        from rsnag.bench.results import Results, Settings

        logging.getLogger("rsnag").setLevel(logging.ERROR)  # or each of many fits would speak
        results = Results(f"rsnag bench {name}", self.out or Path("bench-out", name))
        if self.quick:
            results.warn(
                "This is the quick setting: its sizes are too small to quote figures from."
            )
        yield Settings(self.data, self.quick, tuple(dict.fromkeys(only or ()))), results
        print(f"The plots and tables are in {results.page}", file=sys.stderr)


@app.command()
@grouped
def speed(
    *,
    common: BenchFlags,
    only: Annotated[
        list[str] | None,
        flag(
            "One measure: coordinate, haar, fit, sockets, growth, memory, million, workers or "
            "help. Repeatable.",
            "NAME",
        ),
    ] = None,
) -> None:
    """Time and memory of a round, against yardsticks from the same run."""
    from rsnag.bench import speed

    with common.running("speed", only) as (settings, results):
        speed.run(settings, results)


@app.command()
@grouped
def paper(
    *,
    common: BenchFlags,
    only: OnlySets = None,
    calls: Annotated[
        int | None, flag("Oracle calls for each logistic run. Default: 10000.", "N")
    ] = None,
) -> None:
    """The paper's experiments, its bounds, and which of its claims hold."""
    from rsnag.bench import paper

    with common.running("paper", only) as (settings, results):
        paper.run(settings, results, calls)


@app.command()
@grouped
def wire(
    *,
    common: BenchFlags,
    only: OnlySets = None,
    max_rounds: Annotated[
        int | None, flag("Each run's budget. Default: 10000, or 2000 for wide data.", "K")
    ] = None,
    saving: Annotated[
        bool, flag("Only the stages of the saving, without the slow rivals.", None, "--saving")
    ] = False,
    race: RaceFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Scalars, bytes and rounds to a target loss, for every method and two tuned baselines."""
    from rsnag.bench import wire

    with common.running("wire", only) as (settings, results):
        wire.run(
            settings, results, race.reading(columns, gaps, files), max_rounds, rivals=not saving
        )


@app.command()
@grouped
def link(
    *,
    common: BenchFlags,
    only: OnlySets = None,
    rate: Annotated[list[str] | None, flag("Such as 2mbit. Repeatable.", "RATE")] = None,
    delay: Annotated[
        list[str] | None, flag("A round trip, such as 20ms. Repeatable.", "RTT")
    ] = None,
    budget: Annotated[
        float | None, flag("Each simulated run's limit. Default: 20.", "SECONDS")
    ] = None,
    race: RaceFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Time to a target loss over a grid of links: the planner's choice against the others."""
    from rsnag.bench import link

    grid = link.Grid.of(common.quick, rate, delay, budget)
    with common.running("link", only) as (settings, results):
        link.run(settings, results, race.reading(columns, gaps, files), grid)


def _add_race(name: str, summary: str) -> None:
    """A benchmark that takes no flags but those that choose and read its data."""

    def command(
        *,
        common: BenchFlags,
        only: OnlySets = None,
        race: RaceFlags,
        columns: ColumnFlags,
        gaps: GapFlags,
        files: FileFlags,
    ) -> None:
        benchmark = importlib.import_module(f"rsnag.bench.{name}")
        with common.running(name, only) as (settings, results):
            benchmark.run(settings, results, race.reading(columns, gaps, files))

    app.command(name, help=summary)(grouped(command))


_add_race("targets", "The adaptive method's and the planner's savings over L-BFGS.")
_add_race("lasso", "The lasso's bytes and rounds, for a fit and a path, against dense L-BFGS.")
_add_race("study", "Bytes of a cross-validated search, against the same fits run cold.")


@app.command()
@grouped
def release(
    *,
    against: Annotated[Path, flag("The top folder of another release's source.", "DIR")],
    common: BenchFlags,
    only: OnlySets = None,
    race: RaceFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """A default fit's bytes and CPU time, against another release's."""
    from rsnag.bench import release

    with common.running("release", only) as (settings, results):
        release.run(settings, results, race.reading(columns, gaps, files), against)


@app.command()
@grouped
def answers(
    *,
    common: BenchFlags,
    only: OnlySets = None,
    problems: Annotated[int, flag("How many awkward problems to draw. Default: 2000.", "N")] = 2000,
    race: RaceFlags,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Whether `converged` is true on awkward problems; with --data, Newton's rounds instead."""
    from rsnag.bench import answers

    with common.running("answers", only) as (settings, results):
        if settings.data is None:
            answers.sweep(settings, results, problems)
        else:
            answers.newton_rounds(settings, results, race.reading(columns, gaps, files))


app.command()(peers)
