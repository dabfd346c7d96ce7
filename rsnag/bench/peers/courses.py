"""Which problems are run, their optima, and their shards."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from rsnag.bench import datasets
from rsnag.bench.datasets import Dataset
from rsnag.bench.peers.problem import SITES, Problem, Shards
from rsnag.bench.race import GAP, Course
from rsnag_common.errors import InputError
from rsnag_worker.readers.table import block

_LASSO = "-lasso"
_USUAL = "imdb", "flights", "duke", "a9a", "imdb-lasso", "duke-lasso"
_LASSO_C = {"imdb": 0.1, "duke": 1.0}
"""Other sets' lassos take the C of their ridge."""

Entry = tuple[Dataset, bool]
"""A data set, and whether its penalty is the lasso's."""


def choose(folders: Sequence[Path], only: Sequence[str], quick: bool) -> dict[str, Path | None]:
    """Each problem's file, or None for synthetic data. Every set NAME also has a NAME-lasso."""
    files: dict[str, Path] = {}
    for folder in folders:
        for name, file in datasets.files_in(folder).items():
            if files.setdefault(name, file).resolve() != file.resolve():
                raise InputError(f"{files[name]} and {file} are both called {name}. Rename one.")
    sets: dict[str, Path | None] = {**files} or {"synthetic": None}
    every = {name + _LASSO: file for name, file in sets.items()} | sets
    if unknown := [name for name in only if name not in every]:
        raise InputError(
            f"--only {unknown[0]} is not among the sets in --data: {', '.join(sets)}. "
            f"Add {_LASSO} to a name for its lasso."
        )
    usual = datasets.smallest(files) if quick else [name for name in _USUAL if name in every]
    return {name: every[name] for name in only or usual or sets}


def load(name: str, file: Path | None, quick: bool) -> Entry:
    plain = name.removesuffix(_LASSO)
    if file is not None and name in datasets.files_in(file):
        plain = name
    if file is None:
        data = datasets.synthetic(200, 1500, 30) if quick else datasets.synthetic(4000, 30_000, 60)
    else:
        data = datasets.load(plain, file)
    if data.loss != "logistic":
        raise InputError(
            f"{file} calls for the {data.loss} loss, and the peers are run on the logistic loss "
            "alone. Choose sets with two classes, with --only."
        )
    if plain == name:
        return data, False
    return replace(data, name=name, C=_LASSO_C.get(plain, data.C), known_optimum=None), True


def fingerprint(entry: Entry) -> str:
    """Equal for two problems only if one's measurements hold for the other."""
    data, lasso = entry
    matrix = data.matrix
    arrays = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
    digest = hashlib.sha256(repr((data.shape, data.C, data.known_optimum, lasso, GAP)).encode())
    for array in (*arrays, data.targets):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def pose(entry: Entry) -> Problem:
    data, lasso = entry
    rows, features = data.matrix.shape
    problem = Problem(data.name, rows, features, data.C, lasso, np.nan, np.nan)
    optimum = _lasso_optimum(problem, data) if lasso else Course.of(data, SITES).optimum
    return replace(problem, optimum=optimum, target=optimum * (1 + GAP))


def _lasso_optimum(problem: Problem, data: Dataset) -> float:
    """LIBLINEAR penalises the intercept, but a large constant column makes that negligible."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=data.C, solver="liblinear", intercept_scaling=1e3, tol=1e-6, max_iter=1000, random_state=0
    )
    uses_ratio = model.get_params().get("penalty") != "l2"  # from scikit-learn 1.8
    model.set_params(**({"l1_ratio": 1} if uses_ratio else {"penalty": "l1"}))
    model.fit(data.matrix, data.targets)
    return problem.loss((data.matrix, data.targets), model.coef_[0], model.intercept_[0])


def deal(problem: Problem, data: Dataset, folder: Path) -> Shards:
    """Runs of rows, cut as `rsnag fit` cuts a file."""
    blocks = (block(data.name, problem.rows, (k, SITES)) for k in range(SITES))
    runs = [slice(rows.start, rows.stop) for rows in blocks]
    shards = Shards(folder)
    shards.write(problem, [(data.matrix[run], data.targets[run]) for run in runs])
    return shards
