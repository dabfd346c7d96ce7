"""Flags that several commands share, declared once, in groups.

A command takes a group as one parameter, and `grouped` spreads its fields out for Typer.
Flags that are not given are None, so that the defaults live with the options themselves.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rsnag.cli.command_line import CommandLine


def flag(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


DataFiles = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[DATA]...",
        help="One file to split over --workers, or one file for each worker. None for the demo.",
        show_default=False,
    ),
]
LocalWorkers = Annotated[int | None, flag("Workers to split one file over. Default: 4.", "N")]
SecureAggregation = Annotated[
    bool,
    flag(
        "Mask the replies of three sites or more, so that only their sum can be read.",
        None,
        "--secure-aggregation",
    ),
]


@dataclass
class ModelFlags:
    loss: Annotated[
        str | None, flag("Default: auto, from the labels.", "auto|logistic|squared|softmax|poisson")
    ] = None
    C: Annotated[
        str | None,
        flag(
            "Inverse penalty, as in scikit-learn. Default: 1. Several are cross-validated.",
            "X|X,X,...|auto",
            "--C",
        ),
    ] = None
    l2: Annotated[str | None, flag("The penalty itself, 1/(C·rows).", "X")] = None
    l1_ratio: Annotated[
        float | None, flag("The share of the penalty that is L1: 1 is the lasso. Default: 0.", "R")
    ] = None
    intercept: Annotated[
        bool,
        flag("Fit an unpenalised intercept. Default: yes.", None, "--intercept/--no-intercept"),
    ] = True
    standardize: Annotated[
        bool, flag("Scale features by their pooled deviation.", None, "--standardize")
    ] = False
    unpenalised: Annotated[
        list[str] | None, flag("A column that the penalty leaves alone. Repeatable.", "COLUMN")
    ] = None
    standard_errors: Annotated[
        bool, flag("No penalty, and p-values and 95% intervals.", None, "--standard-errors")
    ] = False
    robust: Annotated[bool, flag("The same, with sandwich errors (HC0).", None, "--robust")] = False
    cluster: Annotated[
        str | None, flag("The same, for clusters of rows within sites.", "COLUMN")
    ] = None
    event: Annotated[
        str | None, flag("The class whose odds are modelled. Default: the second.", "VALUE")
    ] = None


@dataclass
class SolverFlags:
    method: Annotated[
        str | None,
        flag(
            "auto (default), adaptive, lbfgs, newton, working-set, rs-nag, rs-gd, nag or gd.",
            "NAME",
        ),
    ] = None
    sketch: Annotated[
        str | None, flag("auto (default), haar, coordinate, gaussian or sign.", "NAME")
    ] = None
    rank: Annotated[int | None, flag("Values sent each round. Default: planned.", "R")] = None
    bits: Annotated[str | None, flag("Bits for each value. Default: auto.", "auto|64|32|8|4")] = (
        None
    )
    constants: Annotated[
        str | None, flag("Bound L cheaply (default), or compute it.", "bound|exact")
    ] = None
    tol: Annotated[float | None, flag("The relative gap to reach. Default: 1e-6.", "X")] = None
    link: Annotated[
        str | None, flag("Plan for least time on this link, such as 2mbit,20ms.", "RATE,RTT")
    ] = None
    secure_aggregation: SecureAggregation = False

    def keywords(self) -> dict[str, Any]:
        bits = int(self.bits) if self.bits and self.bits.isdecimal() else self.bits
        return {**vars(self), "bits": bits}


@dataclass
class FineTuningFlags:
    epochs: Annotated[float | None, flag("Fine-tuning: passes over the rows. Default: 3.", "X")] = (
        None
    )
    learning_rate: Annotated[
        float | None, flag("Fine-tuning: the peak rate. Default: by kind of tensor.", "X")
    ] = None
    local_steps: Annotated[
        int | None, flag("Fine-tuning: steps in a round. Default: for about 50 rounds.", "K")
    ] = None


@dataclass
class RunFlags:
    cv: Annotated[
        str | None, flag("Folds within every site (default 5), or leave out each site.", "K|sites")
    ] = None
    folds_at_once: Annotated[
        int | None, flag("Folds that share round trips. Default: as many as fit in memory.", "N")
    ] = None
    start_from: Annotated[Path | None, flag("Start from this earlier model.", "MODEL")] = None
    out: Annotated[Path, flag("The folder for results. Default: rsnag-out.", "DIR")] = Path(
        "rsnag-out"
    )
    resume: Annotated[bool, flag("Go on from the checkpoint in --out.", None, "--resume")] = False
    overwrite: Annotated[bool, flag("Discard an unfinished run in --out.", None, "--overwrite")] = (
        False
    )
    seed: Annotated[int | None, flag("Fixes every sketch. Default: 0.", "S")] = None
    target_loss: Annotated[float | None, flag("Stop once the loss is at or below F.", "F")] = None
    max_rounds: Annotated[int | None, flag("Stop after K rounds. Default: 1000000.", "K")] = None
    worker_timeout: Annotated[
        float | None, flag("How long to wait for a lost worker. Default: 60.", "SECONDS")
    ] = None
    checkpoint_every: Annotated[float | None, flag("Default: 3.", "SECONDS")] = None


@dataclass
class SecretFlags:
    token_file: Annotated[
        Path | None, flag("The run's shared token. Default: $RSNAG_TOKEN.", "FILE")
    ] = None
    tls_cert: Annotated[Path | None, flag("This end's certificate.", "FILE")] = None
    tls_key: Annotated[Path | None, flag("That certificate's key.", "FILE")] = None
    tls_ca: Annotated[
        Path | None, flag("The authority that must have signed the other end's.", "FILE")
    ] = None
    insecure: Annotated[
        bool, flag("Allow going beyond loopback without TLS and a token.", None, "--insecure")
    ] = False


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a group of flags with the flags themselves."""
    groups: dict[str, Any] = {}
    spread: list[inspect.Parameter] = []
    typed = None
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[name] = group
            spread += inspect.signature(group).parameters.values()
        elif group is CommandLine:
            typed = name
        else:
            spread.append(parameter)

    @functools.wraps(command)
    def gather(**given: Any) -> None:
        if typed is not None:
            changed = {p.name: given[p.name] for p in spread if given[p.name] != p.default}
            given[typed] = CommandLine.of(command.__name__, changed)
        made = {
            name: group(**{field: given.pop(field) for field in group.__dataclass_fields__})
            for name, group in groups.items()
        }
        command(**made, **given)

    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in spread]
    vars(gather)["__signature__"] = inspect.Signature(parameters)
    gather.__annotations__ = {each.name: each.annotation for each in parameters}
    return gather
