"""Shards that lie in Ray's object store. The caller has references, and actors fetch the rows."""

import ctypes
import math
import mmap
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any, ClassVar

from rsnag_common.errors import InputError, RunError
from rsnag_common.limits import MAX_WORKERS
from rsnag_server.options import check_workers
from rsnag_worker.readers import array_table
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.folder import joined
from rsnag_worker.readers.table import Origin, Part, block
from rsnag_worker.setup import Setup, TableSetup
from rsnag_worker.sources import TableSource

_DATASET = "the Dataset"
_SHARD_BYTES = 2**30
"""The most that a worker gets of a Dataset, unless the number of workers is given."""


def is_dataset(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def is_reference(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("ray"), "ObjectRef", ()))


@dataclass(frozen=True)
class BlockSource:
    """A run of a Dataset's rows, and the blocks that have any of them, each with its own run."""

    name: str
    rows: range
    part: Part
    blocks: tuple[tuple[Any, range], ...]
    holds_references: ClassVar[bool] = True

    def open(self) -> Setup:
        table = joined(self._tables(), len(self.rows), _DATASET, self.part)
        table = replace(table, origin=Origin.of_rows(_DATASET, self.rows, self.part))
        return TableSetup(table, table.fingerprint, site=self.name)

    def _tables(self) -> Iterator[ColumnTable]:
        """In pieces that are small beside the shard, since one block may be as large as it."""
        step = max(len(self.rows) // 8, 100)
        for reference, run in self.blocks:
            held = _overlap(run, self.rows)
            whole = _arrow_table(_fetch(reference))
            if whole.num_rows != len(run):
                raise RunError(
                    f"Ray made a lost block again with {whole.num_rows:,} rows, where it had "
                    f"{len(run):,}. Seed the Dataset's random steps, or write its rows out first."
                )
            for start in held[::step]:
                piece = range(start, min(start + step, held.stop))
                origin = Origin.of_rows(f"the block at row {run.start + 1:,}", piece)
                yield _column_table(whole.slice(start - run.start, len(piece)), origin)
                _unmap_store()


@dataclass(frozen=True)
class ReferenceSource:
    """A matrix, a table or an (X, y) pair. `values` has what else each row has, by option."""

    name: str
    data: Any
    values: dict[str, Any]
    holds_references: ClassVar[bool] = True

    def open(self) -> Setup:
        X = _fetch(self.data)
        values = {option: _fetch(value) for option, value in self.values.items()}
        if isinstance(X, list | tuple) and len(X) == 2 and "label" not in values:
            X, values["label"] = map(_fetch, X)
        if hasattr(X, "columns"):
            return self._of_frame(_arrow_table(X), values)
        if "label" not in values:
            raise InputError("a matrix has no named columns. Pass y as a list, an entry a shard.")
        table = array_table(X, *map(values.get, ("label", "weights", "exposure", "groups")))
        return TableSource(self.name, table).open()

    def _of_frame(self, frame: Any, values: dict[str, Any]) -> Setup:
        """The values join it as columns, which this worker's options then name."""
        from rsnag.estimators.frames import as_column

        names: dict[str, Any] = {option: f"({option})" for option in values}
        for option, column in values.items():
            frame = frame.append_column(names[option], as_column(column, len(frame), option))
        table = _column_table(frame, Origin.of_rows(self.name, block(self.name, len(frame), None)))
        identity = table.fingerprint + self.name.encode()
        return TableSetup(table, identity, lambda asked: replace(asked, **names), self.name)


def dataset_sources(dataset: Any, workers: int | None, least: int) -> list[BlockSource]:
    """Run the Dataset once, in order, and cut its rows into runs as those of one file are cut."""
    import ray.data

    if workers is not None:
        check_workers(workers)
    if not isinstance(dataset, ray.data.dataset.MaterializedDataset):
        dataset = ray.data.Dataset.copy(dataset, _deep_copy=True)  # its context is the user's
        dataset.context.execution_options.preserve_order = True
        dataset = dataset.materialize()
    bundles = list(dataset.iter_internal_ref_bundles())
    references = [reference for bundle in bundles for reference in bundle.block_refs]
    counts = [block.num_rows for bundle in bundles for block in bundle.metadata]
    runs = [range(end - n, end) for n, end in zip(counts, accumulate(counts), strict=True)]
    if workers is None:
        size = sum(bundle.size_bytes() for bundle in bundles)
        workers = min(max(least, math.ceil(size / _SHARD_BYTES)), MAX_WORKERS)
    parts, sources = max(min(workers, sum(counts)), 1), []
    for index in range(parts):
        rows = block(_DATASET, sum(counts), (index, parts))
        blocks = tuple(b for b in zip(references, runs, strict=True) if _overlap(b[1], rows))
        sources.append(BlockSource(f"shard {index}", rows, (index, parts), blocks))
    return sources


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _fetch(value: Any) -> Any:
    import ray

    try:
        return ray.get(value) if is_reference(value) else value
    except ray.exceptions.RayTaskError as error:
        raise RunError(f"the task that makes its rows failed: {error.cause!r}.") from None
    except ray.exceptions.ObjectLostError as error:
        raise RunError(
            f"its rows were lost with a node, and Ray cannot make them again "
            f"({type(error).__name__}). Ray can repeat a task, such as a read, but not a ray.put."
        ) from None


def _unmap_store() -> None:
    """Give up the object store's pages that this process has read.

    Ray leaves them mapped, so they would count as the actor's, with the out-of-memory killer too,
    for the whole run. The mapping is shared, so the store keeps their content.
    """
    if sys.platform != "linux":
        return
    for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
        span, access, *_ = line.split()
        if "/plasma" in line and access.endswith("s"):
            start, stop = (int(address, 16) for address in span.split("-"))
            extent = ctypes.c_void_p(start), ctypes.c_size_t(stop - start)
            ctypes.CDLL(None).madvise(*extent, mmap.MADV_DONTNEED)


def _arrow_table(frame: Any) -> Any:
    if hasattr(frame, "num_rows"):
        return frame
    from rsnag.estimators.frames import as_table  # which brings in scikit-learn

    return as_table(frame)


def _column_table(table: Any, origin: Origin) -> ColumnTable:
    """Blank text is an empty cell, since that is how Ray Data reads one from a CSV file."""
    import pyarrow.compute

    from rsnag_worker.readers.arrow import from_arrow

    for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if column.type in (pyarrow.string(), pyarrow.large_string()):
            is_blank = pyarrow.compute.equal(column, "")
            table = table.set_column(index, name, pyarrow.compute.if_else(is_blank, None, column))
    return from_arrow(table, origin)
