"""What every contestant is given, and what it hands back."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag_common.arrays import Vector

SITES = 4
MAX_ROUNDS = 2000

Rows = tuple[Any, Vector]
"""A dense or CSR matrix, and labels of 0 and 1."""


@dataclass(frozen=True)
class Problem:
    """Logistic regression with an unpenalised intercept, and a ridge or a lasso penalty."""

    name: str
    rows: int
    features: int
    C: float
    lasso: bool
    optimum: float
    target: float

    @property
    def l1(self) -> float:
        return self.lasso / (self.C * self.rows)

    @property
    def l2(self) -> float:
        return (not self.lasso) / (self.C * self.rows)

    def gap(self, loss: float) -> float:
        return loss / self.optimum - 1

    def loss(self, rows: Rows, coef: Vector, intercept: float) -> float:
        matrix, labels = rows
        misfit = np.logaddexp(0, (1 - 2 * labels) * (matrix @ coef + intercept)).mean()
        return float(misfit + self.l1 * np.abs(coef).sum() + self.l2 * (coef @ coef) / 2)


@dataclass(frozen=True)
class Shards:
    """A problem and its sites' files, in a folder that other processes can read."""

    folder: Path

    @property
    def problem(self) -> Problem:
        return Problem(**json.loads((self.folder / "problem.json").read_bytes()))

    @property
    def files(self) -> list[Path]:
        return [self.folder / f"site-{k}.npz" for k in range(SITES)]

    def write(self, problem: Problem, parts: list[Rows]) -> None:
        self.folder.mkdir()
        (self.folder / "problem.json").write_text(json.dumps(asdict(problem)))
        for file, (matrix, labels) in zip(self.files, parts, strict=True):
            if sp.issparse(matrix):
                arrays = {k: getattr(matrix, k) for k in ("data", "indices", "indptr", "shape")}
                np.savez(file, format=b"csr", y=labels, **arrays)
            else:
                np.savez(file, X=matrix, y=labels)

    def read(self, site: int) -> Rows:
        with np.load(self.files[site]) as arrays:
            matrix = arrays["X"] if "X" in arrays else sp.csr_array(sp.load_npz(self.files[site]))
            return matrix, arrays["y"]

    def pooled(self) -> Rows:
        matrices, labels = zip(*map(self.read, range(SITES)), strict=True)
        matrix = sp.vstack(matrices, "csr") if sp.issparse(matrices[0]) else np.vstack(matrices)
        return matrix, np.concatenate(labels)


@dataclass(frozen=True)
class Measurement:
    settings: str
    gap: float
    rounds: int
    round_trips: int
    """The least that a site waits for."""
    bytes: int
    """Every IP packet, once."""
    link_bytes: int
    """What the busiest site's link is charged with."""
    compute_seconds: float
    """Processor time of the busiest site, plus the coordinator's."""
    wall_seconds: float
