"""A run as a user asks for it: the options, where the workers go, and where the results go."""

import difflib
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rsnag.backends import Placement
from rsnag.results.fitted import stored_model
from rsnag_common.errors import InputError
from rsnag_common.methods import METHODS
from rsnag_common.problem.task import Setting
from rsnag_common.schema.columns import Selection
from rsnag_server.formulas.parser import parse_filter, parse_formula
from rsnag_server.options import ModelOptions, Options, SolverOptions, Stopping, Timing, Validation
from rsnag_server.planning.link import Link

T = TypeVar("T")


@dataclass(frozen=True)
class Destination:
    """With no `out`, nothing is written."""

    out: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    command: str | None = None
    """The command line that asked for the run, for its report."""

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("--resume goes on with a run and --overwrite discards it. Give one.")
        if self.resume and self.out is None:
            raise InputError("--resume needs --out, the folder that holds the checkpoint.")

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)


@dataclass(frozen=True)
class Job:
    options: Options = field(default_factory=Options)
    placement: Placement = field(default_factory=Placement)
    destination: Destination = field(default_factory=Destination)

    @classmethod
    def of(cls, **keywords: Any) -> "Job":
        """From flat keywords named as the command line's flags. None means not given."""
        left = {name: _plain(value) for name, value in keywords.items()}
        known = ["link"]

        def take(kind: type[T], **fixed: Any) -> T:
            names = [f.name for f in fields(kind) if f.name not in fixed]  # type: ignore[arg-type]
            known.extend(names)
            given = {name: left.pop(name, None) for name in names}
            return kind(**{k: v for k, v in given.items() if v is not None}, **fixed)

        if left.get("bits") == "auto":
            left["bits"] = None
        link = None if (text := left.pop("link", None)) is None else Link.parse(text)
        for name, parse in (("formula", parse_formula), ("where", parse_filter)):
            if (text := left.get(name)) is not None:
                left[name] = parse(str(text))
        validation = None
        if grid := _grid(left):
            validation = take(Validation, **grid)
        known += ["cv", "start_from"]
        start = left.pop("start_from", None)
        options = Options(
            take(ModelOptions, selection=take(Selection)),
            take(SolverOptions, settings=_settings(left)),
            take(Stopping),
            take(Timing),
            link,
            validation,
            None if start is None else stored_model(start),
        )
        for value in validation.grid if validation else ():
            ModelOptions(**{grid["grid_option"]: value})  # type: ignore[arg-type]
        job = cls(options, take(Placement), take(Destination))
        for name in left:
            close = "".join(
                f" Did you mean {k!r}?" for k in difflib.get_close_matches(name, known, 1)
            )
            raise InputError(f"There is no option {name!r}.{close}")
        if job.placement.simulate_link and link is None:
            raise InputError("--simulate-link needs a link to impose, such as --link 2mbit,20ms.")
        return job


def _settings(keywords: dict[str, Any]) -> tuple[Setting, ...]:
    """Take out those that are some method's own."""
    names = sorted({name for method in METHODS.values() for name in method.setting_names})
    given = {name: keywords.pop(name, None) for name in names}
    return tuple(Setting(name, value) for name, value in given.items() if value is not None)


def _grid(keywords: dict[str, Any]) -> dict[str, Any]:
    """Take out the values of C or l2 if they are to be cross-validated. Text may list several."""
    for name in ("C", "l2", "cv"):
        if isinstance(text := keywords.get(name), str) and text not in ("auto", "sites"):
            try:
                numbers = tuple(map(int if name == "cv" else float, text.split(",")))
            except ValueError:
                forms = (
                    "a number of folds, or `sites`"
                    if name == "cv"
                    else "a number, 0.1,1,10 or auto"
                )
                raise InputError(f"--{name} must be {forms}, not {text!r}.") from None
            keywords[name] = numbers[0] if len(numbers) == 1 else numbers
    name = "C" if keywords.get("l2") is None else "l2"
    value, cv = keywords.get(name), keywords.get("cv")
    if not (isinstance(value, tuple | str) or cv is not None or keywords.get("groups") is not None):
        keywords.pop("cv", None)
        keywords.pop("folds_at_once", None)
        return {}
    if name == "l2" and keywords.get("C") is not None:
        raise InputError("--C and --l2 both set the penalty (l2 = 1/(C·rows)). Give only one.")
    keywords.pop(name, None)
    values = (
        ()
        if value == "auto"
        else value
        if isinstance(value, tuple)
        else (1.0 if value is None else value,)
    )
    return {"grid": values, "grid_option": name}


def _plain(value: Any) -> Any:
    """NumPy's scalars as Python's own, whose integers do not overflow, and sequences as tuples."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value
