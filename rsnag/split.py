"""Deal the rows of one data file into shard files, as if they came from several sites."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_WORKERS
from rsnag_common.schema.faults import refuse
from rsnag_worker.readers import DETECT, FileFormat, npz, read_table
from rsnag_worker.readers.cells import Cells
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import COMPRESSORS, DataFile, Rows
from rsnag_worker.readers.formats import format_of
from rsnag_worker.readers.matrix_table import MatrixTable
from rsnag_worker.readers.table import block

log = logging.getLogger("rsnag")


@dataclass(frozen=True)
class SplitResult:
    """The files written, in order, and the number of rows in each."""

    files: tuple[Path, ...]
    rows: tuple[int, ...]


def split_file(
    data: str | PathLike[str],
    shards: int,
    out: str | PathLike[str],
    *,
    file_format: FileFormat = DETECT,
    shuffle_seed: int | None = None,
) -> SplitResult:
    """Write the shards into the folder `out`: all of them, or none.

    They are in the input's format, or Parquet or .npz where rsnag does not write that. Without a
    seed they are the blocks that `fit --workers` would give its workers.
    """
    if not 1 <= shards <= MAX_WORKERS:
        raise InputError(f"the number of shards must be from 1 to {MAX_WORKERS}, not {shards}")
    if shuffle_seed is not None and not 0 <= shuffle_seed < 2**64:
        raise InputError(f"the seed must be from 0 to 2^64 - 1, not {shuffle_seed}")
    file = DataFile(Path(data), file_format)
    (count, write), suffix = _rows(file)
    order = np.arange(count)
    if shuffle_seed is not None:  # NumPy keeps raw streams stable, but not its shuffles
        order = np.argsort(np.random.Philox(shuffle_seed).random_raw(count), kind="stable")
    blocks = [order[block(file.name, count, (index, shards))] for index in range(shards)]
    files = _shard_paths(file, suffix, shards, Path(out))
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            for path, rows in zip(files, blocks, strict=True):
                with ExitStack() as opened:
                    stream = opened.enter_context(path.open("xb"))
                    undo.callback(path.unlink)
                    if compressor := COMPRESSORS.get(path.suffix):
                        stream = opened.enter_context(compressor(stream, "wb"))
                    write(rows, stream)
            undo.pop_all()
    except OSError as error:
        raise InputError(
            f"cannot write the shards to {out}: {error.strerror or error}. Choose another --out"
        ) from None
    return SplitResult(files, tuple(map(len, blocks)))


def _rows(file: DataFile) -> tuple[Rows, str]:
    """The rows to deal out, and the shards' suffix if their format is not the file's."""
    reader = format_of(file)
    table = read_table(file.path, file.options)  # a fault is best reported with its original line
    refuse(getattr(table, "faults", ()))
    for doubt in table.origin.doubts:
        for fault in table.origin.faults(doubt.rows, doubt.column, doubt.rule, what="it "):
            log.warning("%s. The shards may not show this.", fault)
    if hasattr(reader, "rows"):
        return reader.rows(file), ""
    if isinstance(table, ColumnTable) and (any(table.names) or not file.path.is_dir()):
        from rsnag_worker.readers.arrow import parquet_rows, to_arrow

        return parquet_rows(to_arrow(table)), ".parquet"
    if isinstance(table, MatrixTable) and _fits_npz(table):
        return npz.matrix_rows(table.matrix, _label_array(table.labels)), ".npz"
    raise InputError(
        f"{file.name} holds what neither Parquet nor .npz can, and its format has no `rows` "
        "function to copy it with. Add one, or let `fit --workers` deal the rows out"
    )


def _fits_npz(table: MatrixTable) -> bool:
    beyond = table.weights, table.exposures, table.groups, table.lowest_index
    return all(each is None for each in beyond)


def _label_array(labels: Cells | None) -> NDArray[Any] | None:
    if labels is None or not labels.words:
        return None if labels is None else labels.numbers
    return np.array(
        ["" if empty else labels.text(row) for row, empty in enumerate(labels.is_empty)]
    )


def _shard_paths(file: DataFile, suffix: str, shards: int, folder: Path) -> tuple[Path, ...]:
    """Names that sort in the order of the rows, such as data-01.csv.gz to data-12.csv.gz."""
    plain, packing = file.plain_name, file.path.suffix.lower()
    suffix = suffix or plain.suffix + (packing if packing in COMPRESSORS else "")
    digits = len(str(shards))
    paths = tuple(folder / f"{plain.stem}-{n:0{digits}}{suffix}" for n in range(1, shards + 1))
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists already. Remove it, or choose another --out")
    return paths
