"""Apply a saved model to a raw data file."""

import contextlib
import csv
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import IO, Any

from rsnag.results.model import Model
from rsnag_common.errors import InputError, RunError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.losses import LOSSES
from rsnag_common.problem.evaluation import measures, summarise
from rsnag_common.schema.columns import Schema, Selection
from rsnag_common.schema.normalise import is_number, name_key
from rsnag_common.text import counted, inert, quote
from rsnag_server.setup.classes import event_of
from rsnag_worker.formulas import frame
from rsnag_worker.readers import DETECT, FileFormat, read_table
from rsnag_worker.readers.cells import Floats
from rsnag_worker.readers.table import Query
from rsnag_worker.scoring import ScoredRows

_BINS = 4096  # up to this many rows in a class, AUC is exact


@dataclass(frozen=True)
class PredictResult:
    """`scores` has accuracy, or rmse and r2, over the rows with labels: nothing if none has.

    `measures` has all that a report's `evaluation` has. `warnings` are sentences for the user,
    and include each count here that is not zero.
    """

    rows: int
    scores: dict[str, float]
    measures: dict[str, Any]
    skipped_rows: int
    unseen_features: int
    unseen_categories: int
    warnings: tuple[str, ...]
    event: str | None


def predict_file(
    model_path: str | PathLike[str],
    data: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    file_format: FileFormat = DETECT,
    label: str | None = None,
    drop: tuple[str, ...] = (),
    missing: str | None = None,
    index_base: int | None = None,
    weights: str | None = None,
    exposure: str | None = None,
    groups: str | None = None,
    categorical: tuple[str, ...] | None = None,
    numeric: tuple[str, ...] | None = None,
    na: tuple[str, ...] | None = None,
) -> PredictResult:
    """Write a CSV row for each row of the data, to `out` or else to standard output.

    Options that are not given are those of the fit. A row that `missing="drop"` leaves out keeps
    its place, with empty cells.
    """
    model = Model.load(model_path)
    schema = _usable_schema(model, model_path, missing)
    selection = replace(
        model.selection,
        label=label,
        drop=drop or model.selection.drop,
        missing=missing or model.selection.missing,
        index_base=index_base,
        weights=weights or model.selection.weights,
        exposure=exposure or model.selection.exposure,
        groups=groups or model.selection.groups,
        na=na or model.selection.na,
    )
    _check_kinds(schema, categorical or (), numeric or ())
    schema = replace(
        schema, weights=weights or schema.weights, exposure=exposure or schema.exposure
    )
    if selection.formula is not None:
        Formula(selection.formula).check_label(label)
    site = frame.site_of(Path(data).name)
    query = frame.every_row(read_table(data, file_format), schema, selection, site)
    for option, name, values in (
        ("weights", weights, query.weights),
        ("exposure", exposure, query.exposures),
    ):
        if name and values is None:
            raise InputError(f"{data} has no column named {quote(name)}. Check --{option}")
    outputs = model.predict(query.matrix)
    if query.exposures is not None:
        outputs = outputs * query.exposures
    found, score_warnings = _measures(model, schema, query)
    if out is None:
        _write_stdout(outputs, query, schema)
    else:
        _write_file(Path(out), (Path(data), Path(model_path)), outputs, query, schema)
    return PredictResult(
        rows=len(query.kept),
        scores={name: found[name] for name in ("accuracy", "rmse", "r2") if name in found},
        measures=found,
        skipped_rows=int((~query.kept).sum()),
        unseen_features=query.unseen_features,
        unseen_categories=query.unseen_categories,
        warnings=(*_warnings(query, selection), *score_warnings),
        event=event_of(schema),
    )


def _usable_schema(model: Model, path: str | PathLike[str], missing: str | None) -> Schema:
    if model.schema is None:
        raise InputError(
            f"{path} holds the parameters of your own objective, and rsnag does not know how they "
            "map to predictions. Load `coef` with numpy.load and put it into your model"
        )
    if missing == "mean" and not model.schema.means:
        raise InputError(
            f"{path} holds no means, since it was not fitted with --missing mean. "
            "Pass --missing drop, or fit again"
        )
    return replace(model.schema, label=model.schema.label or model.selection.label or "")


def _check_kinds(schema: Schema, categorical: tuple[str, ...], numeric: tuple[str, ...]) -> None:
    """The fit's flags may be repeated, but the model has settled each column's kind."""
    is_text = {name_key(column.name): bool(column.categories) for column in schema.columns}
    for option, names in (("categorical", categorical), ("numeric", numeric)):
        for name in names:
            if is_text.get(name_key(name)) is (option == "numeric"):
                raise InputError(
                    f"the model was fitted with column {quote(name)} as another kind. Leave "
                    f"--{option} out, or fit again with it"
                )


def _measures(model: Model, schema: Schema, query: Query) -> tuple[dict[str, Any], list[str]]:
    """The measures of `fit --evaluate`, and warnings about the rows that they leave out."""
    if query.labels is None or query.labels.is_empty.all():
        return {}, []
    try:
        rows = ScoredRows.of(query, schema, model.coef, model.intercept)
    except InputError as error:
        return {}, [f"No score: {error}"]
    loss = LOSSES[schema.loss]
    summary = summarise(loss, rows.margins, rows.targets, rows.weights, bins=_BINS)
    found = measures(loss, [replace(summary, unknown_weight=rows.unknown_weight)])
    warnings = []
    if count := rows.unknown_rows:
        warnings.append(f"Counted as wrong: {counted(count, 'row')} of a class the model lacks.")
    if count := rows.unlabelled_rows:
        warnings.append(f"The score leaves out {counted(count, 'row')} without a usable label.")
    return {name: value for name, value in found.items() if value is not None}, warnings


def _warnings(query: Query, selection: Selection) -> Iterator[str]:
    yield from query.warnings
    if selection.exposure and query.exposures is None:
        yield "The file has no column of exposures, so the predictions are for an exposure of 1."
    yield from row_warnings(query)


def row_warnings(query: Query) -> Iterator[str]:
    """About the rows and values that the model could not use."""
    if skipped := int((~query.kept).sum()):
        yield f"No prediction for {counted(skipped, 'row')} with empty cells."
    if query.unseen_features:
        yield f"Ignored {counted(query.unseen_features, 'unseen feature')}."
    if query.unseen_categories:
        yield f"Gave no weight to an unseen category in {counted(query.unseen_categories, 'cell')}."


def _write_stdout(outputs: Floats, query: Query, schema: Schema) -> None:
    try:
        _write(sys.stdout, outputs, query, schema)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        raise
    except OSError as error:
        with contextlib.suppress(OSError):  # or Python would try the same write again as it exits
            sys.stdout.close()
        raise RunError(f"cannot write the predictions: {error.strerror}") from None


def _write_file(
    path: Path, inputs: tuple[Path, ...], outputs: Floats, query: Query, schema: Schema
) -> None:
    try:
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"{path} is one of the inputs. Write the predictions to another file")
        with path.open("w", encoding="utf-8", newline="") as stream:
            _write(stream, outputs, query, schema)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _write(stream: IO[str], outputs: Floats, query: Query, schema: Schema) -> None:
    names = [name if is_number(name) else inert(name) for name in schema.classes]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["prediction", *(f"probability_{name}" for name in schema.classes)])
    answers = iter(outputs)
    for kept in query.kept:
        if not kept:
            writer.writerow([""] * (1 + len(names)))
        elif names:
            probabilities = next(answers)
            writer.writerow([names[probabilities.argmax()], *probabilities.tolist()])
        else:
            writer.writerow([float(next(answers))])
