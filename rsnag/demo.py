"""The built-in demo: odd against even on scikit-learn's digits, which need no download.

The features are all products of up to three pixels, 47,904 in all. The images are the UCI optical
digits of Alpaydin and Kaynak.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rsnag.backends.local_files import DEFAULT_WORKERS, part_name
from rsnag.split import SplitResult, split_file
from rsnag_common.arrays import Vector
from rsnag_server.options import check_workers
from rsnag_worker.readers import array_table
from rsnag_worker.readers.table import block
from rsnag_worker.setup import Setup, TableSetup

C = 0.1
TOLERANCE = 1e-4


@dataclass(frozen=True)
class DemoSource:
    part: tuple[int, int]

    @property
    def name(self) -> str:
        return part_name("digits", *self.part)

    def open(self) -> Setup:
        table = array_table(*self.rows())
        return TableSetup(table, table.fingerprint)

    def rows(self) -> tuple[Any, Vector]:
        import scipy.sparse as sp
        from sklearn.datasets import load_digits
        from sklearn.preprocessing import PolynomialFeatures

        pixels, digits = load_digits(return_X_y=True)
        mine = block("the demo", len(digits), self.part)
        products = PolynomialFeatures(3, include_bias=False)
        matrix = products.fit_transform(sp.csr_matrix(pixels[mine] / 16))
        return sp.csr_array(matrix), np.asarray(digits[mine] % 2, np.float64)


def sources(workers: int | None) -> list[DemoSource]:
    count = DEFAULT_WORKERS if workers is None else workers
    check_workers(count)
    return [DemoSource((index, count)) for index in range(count)]


def write_shards(workers: int, folder: Path) -> SplitResult:
    """The demo's data as one file for each worker, for trying `serve` and `work`."""
    matrix, labels = DemoSource((0, 1)).rows()
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "digits.npz")
        layout = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
        np.savez(whole, y=labels, format="csr", **layout)
        return split_file(whole, workers, folder)
