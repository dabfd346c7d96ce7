"""The commands that work on one file: predict and split."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from rsnag.cli.data_flags import ColumnFlags, FileFlags, GapFlags
from rsnag.cli.flags import flag, grouped
from rsnag_common.text import quote

log = logging.getLogger("rsnag")


@grouped
def predict(
    *,
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A model.npz, or the folder that holds one.")
    ],
    data: Annotated[Path, typer.Argument(metavar="DATA", help="Rows, with or without labels.")],
    out: Annotated[
        Path | None, flag("Write the CSV here. Default: standard output.", "FILE")
    ] = None,
    columns: ColumnFlags,
    gaps: GapFlags,
    files: FileFlags,
) -> None:
    """Apply a model to a file, and score it if the file has labels."""
    from rsnag.results.predict import predict_file

    given = {**columns.keywords(), **gaps.keywords()}
    result = predict_file(model, data, out, file_format=files.file_format(), **given)
    for warning in result.warnings:
        log.warning("%s", warning)
    scores = "".join(f", {name} {value:#.5g}" for name, value in result.scores.items())
    log.info("Predicted %s rows%s.", f"{result.rows:,}", scores)
    if result.event is not None:
        log.info("The event is %s, whose probability is the last column.", quote(result.event))
    if "loss" in result.measures:
        log.info("Mean %s.", ", ".join(_other_measures(result.measures)))


def _other_measures(measures: dict[str, Any]) -> Iterator[str]:
    yield f"loss {measures['loss']:#.5g}"
    if "auc" in measures:
        yield f"AUC {measures['auc']:#.5g}"
    if tenths := measures.get("calibration"):
        rows = zip(tenths["predicted"], tenths["observed"], tenths["weight"], strict=True)
        error = sum(abs(said - seen) * weight for said, seen, weight in rows)
        yield f"calibration error {error / sum(tenths['weight']):#.3g}"


@grouped
def split(
    *,
    data: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DATA]", help="The file or folder to cut. None for the demo's data."
        ),
    ] = None,
    workers: Annotated[int, flag("How many shards to write. Default: 4.", "N")] = 4,
    out: Annotated[Path, flag("The folder for them. Default: shards.", "DIR")] = Path("shards"),
    seed: Annotated[int | None, flag("Shuffle the rows first, with this seed.", "S")] = None,
    files: FileFlags,
) -> None:
    """Cut a file into one shard for each worker."""
    from rsnag import demo
    from rsnag.split import split_file

    if data is None:
        result = demo.write_shards(workers, out)
    else:
        result = split_file(data, workers, out, file_format=files.file_format(), shuffle_seed=seed)
    for path, rows in zip(result.files, result.rows, strict=True):
        print(f"{path}  {rows:,} rows")
