"""The data that benchmarks run on, and its optimum as found by someone else's solver."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag.backends.local_files import part_name
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results, Settings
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
class Reading:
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


_PLAINLY = Reading()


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

    def sources(self, workers: int) -> list[TableSource]:
        """Runs of rows, cut as `rsnag fit` cuts a file."""
        sources = []
        for k in range(workers):
            rows = block(self.name, len(self.targets), (k, workers))
            run = slice(rows.start, rows.stop)
            table = array_table(self.matrix[run], self.targets[run])
            sources.append(TableSource(part_name(self.name, k, workers), table))
        return sources


def files_in(path: Path | None) -> dict[str, Path]:
    """A folder's data files, or the one file named, each by its name without its suffixes."""
    if path is None:
        return {}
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


def choose(files: dict[str, Path], only: Sequence[str], usual: Sequence[str]) -> dict[str, Path]:
    """The files asked for; failing that the usual public sets, if all are there; or else all."""
    if unknown := [name for name in only if name not in files]:
        raise InputError(
            f"--only {unknown[0]} is not among the sets in --data: {', '.join(files) or 'none'}."
        )
    return {name: files[name] for name in only or (usual if set(usual) <= set(files) else files)}


def for_race(
    settings: Settings, results: Results, reading: Reading, usual: Sequence[str]
) -> list[Dataset]:
    """The sets to race methods on. The quick setting takes a folder's smallest file alone."""
    files = files_in(settings.data)
    files = choose(files, settings.only, smallest(files) if settings.quick else usual)
    if files:
        return [load(*entry, reading) for entry in tracked("Reading", files.items(), len(files))]
    results.warn(
        "No --data was given, so the data is synthetic: sparse rows, like those of a text."
    )
    data = synthetic(200, 1500, 30) if settings.quick else synthetic(4000, 30_000, 60)
    return [data if reading.C is None else replace(data, C=reading.C)]


def smallest(files: dict[str, Path]) -> list[str]:
    return sorted(files, key=lambda name: files[name].stat().st_size)[:1]


def load(name: str, path: Path, reading: Reading = _PLAINLY) -> Dataset:
    """Read a file as a worker would. Its entry in reference.json gives C and the optimum."""
    selection, C = reading.selection, reading.C
    table = read_table(path, reading.file_format)
    schema = agree({path.name: table.describe(selection)}, selection)
    shard = table.encode(schema, selection)
    data = Dataset(name, shard.matrix, shard.targets, schema.loss, C or 1.0)
    reference = path.with_name("reference.json")
    if not reference.exists() or selection != _PLAINLY.selection:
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


def solve(data: Dataset, intercept: bool) -> tuple[float, Vector]:
    """The least loss and its coefficients, from scikit-learn on the pooled rows."""
    from scipy.special import log_softmax
    from sklearn.linear_model import LogisticRegression, Ridge

    if data.loss not in ("logistic", "softmax", "squared"):
        raise InputError(
            f"This benchmark has no reference solver for --loss {data.loss}, and so no optimum "
            f"for {data.name}. Use logistic, softmax or squared loss."
        )
    X, y, C = data.matrix, data.targets, data.C
    if data.loss == "squared":
        model = Ridge(1 / C, fit_intercept=intercept, solver="lsqr", tol=1e-15, max_iter=100_000)
        misfit = np.mean((model.fit(X, y).predict(X) - y) ** 2) / 2
    else:
        binary = y.max() == 1
        if binary and data.loss == "softmax":
            C *= 2  # two opposite rows, each half of the logistic model's one
        model = LogisticRegression(
            C=C, fit_intercept=intercept, solver="newton-cg", tol=1e-12, max_iter=1000
        )
        with warnings.catch_warnings():  # its line search complains once only round-off is left
            warnings.filterwarnings("ignore", ".*line search")
            scores = model.fit(X, y).decision_function(X)
        scores = np.column_stack([np.zeros(len(y)), scores]) if binary else scores
        misfit = -log_softmax(scores, axis=1)[np.arange(len(y)), y.astype(int)].mean()
    return float(misfit + np.sum(model.coef_**2) / (2 * C * len(y))), np.ravel(model.coef_)
