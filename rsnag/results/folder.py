"""The folder that a run writes to."""

import csv
import io
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rsnag.job import Destination
from rsnag.results import coefficients, description
from rsnag.results.fitted import as_model
from rsnag.results.lock import locked
from rsnag.results.model import Model
from rsnag_common.errors import InputError, Resumable, RunError
from rsnag_common.notices import in_report, report_entries
from rsnag_common.schema.columns import Selection
from rsnag_common.schema.normalise import name_key
from rsnag_server.checkpoints.atomic import replacing
from rsnag_server.checkpoints.files import Store
from rsnag_server.formulas.checks import joined
from rsnag_server.run import Outcome
from rsnag_server.state import Progress


@contextmanager
def claim(destination: Destination) -> Iterator[Store | None]:
    """Take the folder for one run, before any work is done that could not then be saved."""
    if (folder := destination.folder) is None:
        yield None
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    with locked(folder):
        store = Store(folder)
        if store.has_unfinished_run and not (destination.resume or destination.overwrite):
            raise InputError(
                f"{folder} holds an unfinished run. Go on with it by adding --resume, discard it "
                "with --overwrite, or choose another folder with --out."
            )
        yield store


def model_of(outcome: Outcome, selection: Selection) -> Model:
    return as_model(outcome.setup.fitted_model(outcome.x, selection))


def write_evaluation(folder: Path, report: dict[str, Any]) -> None:
    try:
        with replacing(folder / "report.json") as stream:
            stream.write(_json(report).encode())
        _write_page(folder / "report.html", report, [], None)
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror or error}.") from None


def write_description(folder: Path, report: dict[str, Any]) -> None:
    from rsnag.results.pages.description import render

    table = description.as_csv(report).encode(errors="replace")
    try:
        for name, content in (("description.csv", table), ("description.html", render(report))):
            with replacing(folder / name) as stream:
                stream.write(content)
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror or error}.") from None


def write(folder: Path, outcome: Outcome, selection: Selection) -> None:
    model = model_of(outcome, selection)
    if new := _new_columns(folder, model):
        notice = joined(new, f"since the model that was in {folder}")
        outcome.report.update(report_entries([*in_report(outcome.report), notice]))
    history = io.StringIO()
    csv.writer(history, lineterminator="\n").writerows([Progress._fields, *outcome.history])
    texts = {
        "history.csv": history.getvalue(),
        "report.json": _json(outcome.report),
    }
    if model.schema is not None:
        texts["coefficients.csv"] = coefficients.as_csv(model, outcome.report)
    try:
        model.save(folder / "model.npz")
        if model.schema is None:  # or an earlier run's would pass for this one's
            (folder / "coefficients.csv").unlink(missing_ok=True)
        for name, text in texts.items():
            with replacing(folder / name) as stream:
                stream.write(text.encode(errors="replace"))
        _write_page(folder / "report.html", outcome.report, outcome.history, model)
    except OSError as error:
        raise Resumable(
            f"Cannot write the results to {folder}: {error.strerror or error}. Make room there, "
            "then repeat the command with --resume."
        ) from None


def _new_columns(folder: Path, model: Model) -> list[str]:
    """Those that the same choices of columns did not take in when the folder was last written."""
    with suppress(InputError):
        earlier = Model.load(folder)
        if earlier.schema and model.schema and earlier.selection == model.selection:
            known = {name_key(column.name) for column in earlier.schema.columns}
            return [c.name for c in model.schema.columns if known and name_key(c.name) not in known]
    return []


def _json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2, default=np.generic.item) + "\n"


def _write_page(
    path: Path, report: dict[str, Any], history: list[Progress], model: Model | None
) -> None:
    """Comes last, so that neither Matplotlib's slow import nor its failure can cost the model."""
    from rsnag.results.pages.report import render

    with replacing(path) as stream:
        stream.write(render(report, history, model))
