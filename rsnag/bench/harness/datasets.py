"""The data that benchmarks run on: the user's files, or synthetic rows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag.backends.local_files import part_name
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_server.options import check_workers
from rsnag_server.setup.agreement import agree
from rsnag_worker.readers import DETECT, FileFormat, array_table, read_table
from rsnag_worker.readers.table import block
from rsnag_worker.sources import TableSource

_FORMATS = {".svm", ".libsvm", ".svmlight", ".csv", ".tsv", ".parquet", ".npz"}
_COMPRESSIONS = {".gz", ".bz2", ".xz", ".zst"}


@dataclass(frozen=True)
class DataOptions:
    """How the user wants files read, penalised and shared out. None leaves it to the benchmark."""

    selection: Selection = field(default_factory=Selection)
    file_format: FileFormat = DETECT
    C: float | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        for option in self.selection.row_columns:
            raise InputError(f"The benchmarks weigh all rows alike. Leave out --{option}.")
        if self.C is not None and not 0 < self.C < np.inf:
            raise InputError(f"--C must be a finite number above 0, not {self.C}.")
        if self.workers is not None:
            check_workers(self.workers)


PLAINLY = DataOptions()


@dataclass(frozen=True)
class Dataset:
    name: str
    matrix: Any
    targets: Vector
    loss: str = "logistic"
    C: float = 1.0
    known_optimum: float | None = None
    """With an intercept, from the reference.json beside the file."""

    @property
    def shape(self) -> str:
        return "{:,} × {:,}".format(*self.matrix.shape)

    def blocks(self, workers: int) -> list[slice]:
        """Runs of rows, cut as `rsnag fit` cuts a file."""
        runs = (block(self.name, len(self.targets), (k, workers)) for k in range(workers))
        return [slice(run.start, run.stop) for run in runs]

    def sources(self, workers: int) -> list[TableSource]:
        tables = (array_table(self.matrix[run], self.targets[run]) for run in self.blocks(workers))
        return [TableSource(part_name(self.name, k, workers), t) for k, t in enumerate(tables)]

    def save(self, path: Path, rows: slice = slice(None)) -> Path:
        """As an .npz file that rsnag reads, and so does `stored_rows`."""
        matrix, targets = self.matrix[rows], self.targets[rows]
        if sp.issparse(matrix):
            layout = {k: getattr(matrix, k) for k in ("data", "indices", "indptr", "shape")}
            np.savez(path, format=b"csr", y=targets, **layout)
        else:
            np.savez(path, X=matrix, y=targets)
        return path


def stored_rows(path: Path) -> tuple[Any, Vector]:
    with np.load(path) as arrays:
        return arrays["X"] if "X" in arrays else sp.csr_array(sp.load_npz(path)), arrays["y"]


def files_in(paths: Sequence[Path]) -> dict[str, Path]:
    """The files named and those in the folders named, each by its name without its suffixes."""
    found: dict[str, Path] = {}
    for path in paths:
        for name, file in _files_in(path).items():
            if found.setdefault(name, file).resolve() != file.resolve():
                raise InputError(f"{found[name]} and {file} are both called {name}. Rename one.")
    return found


def _files_in(path: Path) -> dict[str, Path]:
    if not path.exists():
        raise InputError(f"--data {path} does not exist. Name a data file, or a folder of them.")
    found: dict[str, Path] = {}
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        plain = file.with_suffix("") if file.suffix.lower() in _COMPRESSIONS else file
        if file == path or (plain.suffix.lower() in _FORMATS and not file.name.startswith(".")):
            found[file.name if plain.stem in found else plain.stem] = file
    if not found:
        raise InputError(
            f"--data {path} holds no file that ends in {', '.join(sorted(_FORMATS))}. "
            "Name the file itself."
        )
    return found


def load(name: str, path: Path, reading: DataOptions = PLAINLY) -> Dataset:
    """Read a file as a worker would. Its entry in reference.json gives C and the optimum."""
    selection, C = reading.selection, reading.C
    table = read_table(path, reading.file_format)
    schema = agree({path.name: table.describe(selection)}, selection)
    shard = table.encode(schema, selection)
    data = Dataset(name, shard.matrix, shard.targets, schema.loss, C or 1.0)
    reference = path.with_name("reference.json")
    if not reference.exists() or selection != PLAINLY.selection:
        return data
    try:
        entry = json.loads(reference.read_bytes()).get(name)
        if entry and (entry["rows"], entry["features"]) == shard.matrix.shape:
            known = float(entry["C"]), float(entry["optimum_with_intercept"])
            if C in (None, known[0]):
                return replace(data, C=known[0], known_optimum=known[1])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot use {reference} ({error!r}). Give each data set's rows, features, C and "
            "optimum_with_intercept there, or remove the file to have the optimum computed."
        ) from None
    return data


def synthetic(rows: int, features: int, draws: int, skewed: bool = True) -> Dataset:
    """Unit rows of about `draws` nonzeros, with labels from a noisy linear rule.

    Skewed columns are drawn by Zipf's law, as words are in text; the others evenly.
    """
    rng, count = np.random.default_rng(0), rows * draws
    spread = rng.random(count)
    columns = ((features + 1.0) ** spread - 1 if skewed else features * spread).astype(np.int32)
    starts = np.arange(0, count + 1, draws, dtype=np.int32)
    matrix = sp.csr_array((np.ones(count), columns, starts), shape=(rows, features))
    matrix.sum_duplicates()
    lengths = np.diff(matrix.indptr)
    matrix.data = np.repeat(lengths**-0.5, lengths)
    scores = matrix @ rng.normal(size=features) + 0.3 * rng.normal(size=rows)
    return Dataset("synthetic", matrix, (scores > np.median(scores)).astype(np.float64), C=10.0)
