"""A folder of Parquet or CSV parts, as Spark and Hive write it, with its partition columns."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing
from rsnag_worker.readers import delimited, libsvm, parquet
from rsnag_worker.readers.cells import UNKNOWN
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.dialect import detect_decimal, detect_dialect
from rsnag_worker.readers.errors import NoRowsError, file_error
from rsnag_worker.readers.stored import ColumnType, Text
from rsnag_worker.readers.table import Origin, Part, block, overlaps

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")


def recognise(file: DataFile) -> bool:
    return file.path.is_dir()


def read(folder: DataFile, part: Part | None) -> ColumnTable:
    """The rows of all parts in the order of their names. A block reads only its own parts."""
    files = _parts(folder)
    wanted = block(folder.name, sum(count for _, count in files), part)
    blocks = (_block(file, held, folder.path) for file, held in overlaps(files, wanted))
    table = joined(blocks, len(wanted), folder.name, part)
    paths = (file.path.relative_to(folder.path) for file, _ in files)
    bare = sorted({name for path in paths for name in path.parts[:-1] if "=" not in name})
    note = f"the names of the subfolders {listing(bare)}, since only key=value adds a column"
    return replace(table, ignored=(note,) if len(bare) > 1 else ())


def _parts(folder: DataFile) -> list[tuple[DataFile, int]]:
    """The parts that hold rows, and how many. The largest shows how the text ones are written."""
    files = [DataFile(path, folder.options) for path in _paths(folder.path)]
    files = [file for file in files if file.head]
    if not files:
        raise file_error(folder.name, " is a folder without data files. Check the path")
    largest = max(files, key=lambda file: file.path.stat().st_size)
    is_parquet = parquet.recognise(largest)
    for file in files:
        if not (parquet.recognise(file) if is_parquet else _is_csv(file)):
            rule = "must all be Parquet or all be CSV. Move other files out, or name each file"
            raise file_error(file.name, f" is in a folder of parts, which {rule}")
    if is_parquet:
        return [(file, parquet.count(file)) for file in files]
    dialect = detect_dialect(largest)
    options = replace(folder.options, delimiter=dialect.delimiter, header=any(dialect.names))
    if detect_decimal(largest, dialect) == ",":  # a point is also what no sign of either gives
        options = replace(options, decimal=",")
    counted = []
    for file in (DataFile(file.path, options) for file in files):
        with suppress(NoRowsError):
            counted.append((file, delimited.count(file)))
    return counted


def _is_csv(file: DataFile) -> bool:
    return delimited.recognise(file) and not (parquet.recognise(file) or libsvm.recognise(file))


def _paths(folder: Path) -> list[Path]:
    """Names that start with _ or a full stop are markers, checksums and unfinished work."""

    def fail(error: OSError) -> None:
        raise file_error(str(error.filename), f" cannot be read: {error.strerror}")

    def refuse_table(root: Path) -> None:
        if any(any(root.glob(pattern)) for pattern in _TABLE_LOGS):
            rule = "Delta, Hudi or Iceberg table, which also holds deleted rows"
            raise file_error(str(folder), f" has files of a {rule}. Export it as Parquet")

    above = folder.resolve()
    while "=" in above.name or above.name == "data":  # as a table names the folders within it
        refuse_table(above := above.parent)
    paths = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        refuse_table(Path(parent))
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        paths += [Path(parent, name) for name in names if not name.startswith(("_", "."))]
    return sorted(paths)


def _block(file: DataFile, rows: slice, root: Path) -> ColumnTable:
    """These rows of a part, with a column for each folder on its path that is named key=value."""
    from rsnag_worker.readers.arrow import parsed

    read = parquet.read if parquet.recognise(file) else delimited.read
    table = read(file, None).take(rows)
    path, count = file.path.relative_to(root), len(table.numbers)
    held, named = set(map(name_key, table.names)), any(table.names)
    for key, is_pair, value in (name.partition("=") for name in path.parts[:-1]):
        if is_pair and name_key(unquote(key)) not in held:
            cell = None if value == _NULL_PARTITION else unquote(value)
            numbers, text = parsed([cell], ColumnType.TEXT)
            table = replace(
                table,
                names=(*table.names, unquote(key) if named else ""),
                numbers=np.column_stack([table.numbers, numbers.repeat(count)]),
                text={
                    **table.text,
                    len(table.names): replace(text, codes=text.codes.repeat(count)),
                },
                partitions=table.partitions + 1,
            )
    return table


def joined(tables: Iterable[ColumnTable], rows: int, name: str, part: Part | None) -> ColumnTable:
    """One table of so many rows. Each of the tables is let go before the next is read."""
    first, start = None, 0
    origins: list[Origin] = []
    texts: list[dict[int, Text]] = []
    for table in tables:
        first = first or replace(table, numbers=np.empty((rows, len(table.names)), order="F"))
        order, stop = _order(table, first), start + len(table.numbers)
        for column, own in enumerate(order if stop <= rows else ()):
            first.numbers[start:stop, column] = table.numbers[:, own]
        texts.append({new: table.text[own] for new, own in enumerate(order) if own in table.text})
        origins.append(table.origin)
        start = stop
        del table
    if first is None or start != rows:
        raise file_error(name, " changed as it was read. Run again once it is written")
    counts = [len(origin.numbers) for origin in origins]
    blanks = [Text(np.full(count, UNKNOWN, np.int32)) for count in counts]
    text = {
        column: Text.joined([t.get(column, blank) for t, blank in zip(texts, blanks, strict=True)])
        for column in sorted(set().union(*texts))
    }
    files = np.array([origin.name for origin in origins], object).repeat(counts)
    lines = np.concatenate([np.asarray(origin.numbers) for origin in origins])
    return replace(first, origin=Origin(name, first.origin.unit, lines, part, files), text=text)


def _order(table: ColumnTable, first: ColumnTable) -> list[int]:
    """Where a part has each of the first part's columns."""
    keys, wanted = (list(map(name_key, each.names)) for each in (table, first))
    if keys == wanted:
        return list(range(len(keys)))
    if sorted(keys) != sorted(wanted) or len(set(keys)) < len(keys):
        odd = listing(sorted(set(keys) ^ set(wanted))) or "their number"
        shown = f": {table.origin.name} and {first.origin.name} differ in their columns: {odd}"
        raise file_error("the data", " has parts that differ", "Export them all alike", shown)
    places = {key: place for place, key in enumerate(keys)}
    return [places[key] for key in wanted]
