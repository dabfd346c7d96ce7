"""NumPy's .npz: a matrix X, dense or as the arrays of scipy.sparse.save_npz, and labels y."""

import io
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rsnag_common.errors import InputError
from rsnag_common.text import listing, quote
from rsnag_worker.readers.arrays import label_cells
from rsnag_worker.readers.cells import Integers
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.errors import damage_error, file_error
from rsnag_worker.readers.matrix_table import MatrixTable, numeric_matrix
from rsnag_worker.readers.table import Matrix, Origin, Part, Table, block

_FEATURES = ("x", "features", "data", "arr_0")
_LABELS = ("y", "labels", "label", "target", "arr_1")


def recognise(file: DataFile) -> bool:
    return file.head.startswith(b"PK\x03\x04")


def read(file: DataFile, part: Part | None) -> Table:
    matrix, y, unused = _load(file)
    wanted = block(file.name, matrix.shape[0], part)
    held = slice(wanted.start, wanted.stop)
    labels = None if y is None else label_cells(y, matrix.shape[0], file.name).take(held)
    return MatrixTable(
        Origin.of_rows(file.name, wanted, part),
        matrix if len(wanted) == matrix.shape[0] else matrix[held].copy(),
        labels,
        ignored=tuple(f"the array {quote(name)}" for name in unused),
        is_file=True,
    )


def rows(file: DataFile) -> Rows:
    return matrix_rows(*_load(file)[:2])


def matrix_rows(matrix: Matrix, y: NDArray[Any] | None) -> Rows:
    def write(chosen: Integers, out: IO[bytes]) -> None:
        arrays: dict[str, Any] = {} if y is None else {"y": y[chosen]}
        shard = matrix[chosen]
        if sparse.issparse(shard):
            arrays |= {key: getattr(shard, key) for key in ("data", "indices", "indptr")}
            arrays |= {"shape": shard.shape, "format": "csr"}
        else:
            arrays["X"] = shard
        archive = io.BytesIO()  # a zip file is written with seeks, which a compressor refuses
        np.savez_compressed(archive, **arrays)
        out.write(archive.getbuffer())

    return matrix.shape[0], write


def _load(file: DataFile) -> tuple[Matrix, NDArray[Any] | None, list[str]]:
    """The matrix, the labels if there are any, and the names of the other arrays."""
    with file.seekable() as stream:
        if not recognise(file):
            raise file_error(file.name, " is not a .npz file. Check --format")
        try:
            with np.load(stream, allow_pickle=False) as archive:
                arrays = _Arrays(file.name, archive)
                matrix = numeric_matrix(arrays.features(), file.name)
                return matrix, arrays.pop(*_LABELS), arrays.unused
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError, MemoryError) as error:
            if "pickle" in str(error):
                fault = " holds Python objects, which are never unpickled"
                cure = "Save text as y.astype(str), and a sparse X as scipy.sparse.save_npz does"
                raise file_error(file.name, fault, cure) from None
            raise damage_error(file.name, "is damaged", error) from None


class _Arrays:
    """An archive's arrays, found by name in any letter case, and a note of those not asked for."""

    def __init__(self, name: str, archive: Any) -> None:
        self._name, self._archive = name, archive
        self.unused: list[str] = list(archive.files)

    def pop(self, *names: str) -> NDArray[Any] | None:
        for name in names:
            for held in self.unused:
                if held.lower() == name:
                    self.unused.remove(held)
                    return np.asarray(self._archive[held])
        return None

    def features(self) -> Any:
        matrix = self._sparse() if {"data", "shape"} <= set(self.unused) else self.pop(*_FEATURES)
        if matrix is None:
            cure = "Save it with numpy.savez(path, X=X, y=y)"
            raise file_error(self._name, " has no array X", cure, f", only {listing(self.unused)}")
        return matrix

    def _sparse(self) -> Matrix:
        kind, data, shape = self.pop("format"), self.pop("data"), self.pop("shape")
        layout = "csr" if kind is None else str(kind.astype(str))
        size = tuple(np.asarray(shape).tolist())
        self.pop("_is_array")
        if layout == "coo":
            places = self.pop("coords")
            places = np.array([self.pop("row"), self.pop("col")]) if places is None else places
            return sparse.coo_array((data, tuple(places)), shape=size)
        if layout not in ("csr", "csc"):
            raise file_error(self._name, f" holds a {quote(layout)} matrix. Save X.tocsr() instead")
        build = sparse.csr_array if layout == "csr" else sparse.csc_array
        matrix = build((data, self.pop("indices"), self.pop("indptr")), shape=size)
        matrix.check_format(full_check=True)  # SciPy's kernels trust the indices
        return matrix
