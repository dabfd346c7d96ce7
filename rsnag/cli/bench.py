"""The benchmarks' commands. Each prints its tables as Markdown, and leaves files in --out.

A benchmark is a module of `rsnag.bench` with a function `run(bench)`, and a line at the end here.
"""

import importlib
import logging
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rsnag.cli.data_flags import ColumnFlags, FileFlags, GapFlags
from rsnag.cli.flags import LocalWorkers, flag, grouped

app = typer.Typer(
    help="Measure traffic and speed. Each benchmark writes CSV, PNG and one HTML page.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@dataclass
class NoFlags:
    pass


@dataclass
class ProblemFlags:
    workers: LocalWorkers = None
    loss: Annotated[
        str | None, flag("Default: auto, from the labels.", "auto|logistic|squared|softmax")
    ] = None
    C: Annotated[
        float | None, flag("Inverse penalty. Default: reference.json's, or 1.", "X", "--C")
    ] = None


def _add(
    name: str,
    summary: str,
    flags: type = NoFlags,
    reads_files: bool = True,
    only_help: str = "One data set of --data.",
    module: str = "",
) -> None:
    """The fields of `flags` go to `run` as keywords. `reads_files` adds fit's flags for that."""

    def command(
        *,
        data: Annotated[
            list[Path] | None,
            flag("A folder of data sets, or one file. Repeatable. Default: synthetic data.", "DIR"),
        ] = None,
        only: Annotated[list[str] | None, flag(f"{only_help} Repeatable.", "NAME")] = None,
        quick: Annotated[bool, flag("Small sizes, to see that it works.", None, "--quick")] = False,
        out: Annotated[
            Path | None, flag(f"The folder for results. Default: bench-out/{name}.", "DIR")
        ] = None,
        own: Any,
        problem: ProblemFlags,
        columns: ColumnFlags,
        gaps: GapFlags,
        files: FileFlags,
    ) -> None:
        from rsnag.bench.harness import Bench, DataOptions
        from rsnag.job import Job

        reading = DataOptions()
        if reads_files:
            job = Job.of(loss=problem.loss, **columns.keywords(), **gaps.keywords())
            selection = job.options.model.selection
            reading = DataOptions(selection, files.file_format(), problem.C, problem.workers)
        logging.getLogger("rsnag").setLevel(logging.ERROR)  # or each of many fits would speak
        bench = Bench(name, out or Path("bench-out", name), data or (), only or (), quick, reading)
        importlib.import_module(f"rsnag.bench.{module or name}").run(bench, **vars(own))
        print(f"The plots and tables are in {bench.page}", file=sys.stderr)

    command.__annotations__["own"] = flags
    if not reads_files:
        command.__annotations__ |= dict.fromkeys(("problem", "columns", "gaps", "files"), NoFlags)
    app.command(name, help=summary)(grouped(command))


@dataclass
class PaperFlags:
    calls: Annotated[
        int | None, flag("Oracle calls for each logistic run. Default: 10000.", "N")
    ] = None


@dataclass
class WireFlags:
    max_rounds: Annotated[
        int | None, flag("Each run's budget. Default: 10000, or 2000 for wide data.", "K")
    ] = None
    saving: Annotated[
        bool, flag("Only the stages of the saving, without the slow rivals.", None, "--saving")
    ] = False


@dataclass
class LinkGridFlags:
    rate: Annotated[list[str] | None, flag("Such as 2mbit. Repeatable.", "RATE")] = None
    delay: Annotated[list[str] | None, flag("A round trip, such as 20ms. Repeatable.", "RTT")] = (
        None
    )
    budget: Annotated[float | None, flag("Each simulated run's limit. Default: 20.", "SECONDS")] = (
        None
    )


@dataclass
class LassoFlags:
    standardize: Annotated[
        bool, flag("Scale features by their pooled deviation.", None, "--standardize")
    ] = False


@dataclass
class ReleaseFlags:
    against: Annotated[Path, flag("The top folder of another release's source.", "DIR")]


@dataclass
class AnswersFlags:
    problems: Annotated[int, flag("How many awkward problems to draw. Default: 2000.", "N")] = 2000


@dataclass
class FinetuneFlags:
    seed: Annotated[
        list[int] | None, flag("Repeatable. Default: 0, and 1 and 2 for the closest two.", "S")
    ] = None
    learning_rate: Annotated[float | None, flag("In place of each run's own.", "X")] = None
    bfloat16: Annotated[
        bool, flag("Multiply in bfloat16, which some CPUs do faster.", None, "--bfloat16")
    ] = False


@dataclass
class PeersFlags:
    peer: Annotated[
        list[str] | None,
        flag("Run only this one; the others' rows in --out stay. Repeatable.", "rsnag|gloo|spark"),
    ] = None
    link: Annotated[
        str, flag("The link to compute times for. Default: 2mbit,20ms.", "RATE,RTT")
    ] = "2mbit,20ms"


_add(
    "speed",
    "Time and memory of a round, against yardsticks from the same run.",
    reads_files=False,
    only_help="coordinate, haar, fit, lasso, sockets, growth, memory, million, workers or help.",
)
_add("paper", "The paper's experiments, and which claims hold.", PaperFlags, reads_files=False)
_add("wire", "Scalars, bytes and rounds to a target loss, for every method.", WireFlags)
_add("link", "Time over a grid of links: the planner's choice against the others.", LinkGridFlags)
_add("targets", "The adaptive method's and the planner's savings over L-BFGS.")
_add("lasso", "The lasso's bytes and rounds, for a fit and a path, against L-BFGS.", LassoFlags)
_add("study", "A search's bytes and round trips, against cold fits and folds in turn.")
_add("release", "A default fit's bytes and CPU time, against another release's.", ReleaseFlags)
_add("answers", "Whether `converged` is true; with --data, Newton's rounds instead.", AnswersFlags)
_add(
    "peers",
    "Bytes and time beside torch.distributed (gloo) and Spark MLlib, where installed.",
    PeersFlags,
    reads_files=False,
    only_help="One data set, or NAME-lasso for its lasso.",
    module="peers.contest",
)
_add(
    "ray",
    "Memory and recovery on a Ray of several nodes, and the coordinator's cost by workers.",
    reads_files=False,
    only_help="One of memory, recovery, calls and workers.",
)
_add(
    "reading",
    "CPU time and memory of reading a CSV file, beside pandas.",
    reads_files=False,
    only_help="One of decimals, doubles, integers, mixed, ids, square and wide.",
)
_add(
    "masks", "Rounds, bytes and CPU time under --secure-aggregation, against the same fit without."
)
_add(
    "finetune",
    "Accuracy and bytes of fine-tuning, beside pooled training, the head alone and LoRA.",
    FinetuneFlags,
    reads_files=False,
    only_help="One of pooled, head, fedavg-lora, lora, subspace, masked, cpu, digits-pooled, "
    "digits-head and digits-subspace.",
)
