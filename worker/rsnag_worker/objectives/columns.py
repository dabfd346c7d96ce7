"""Some columns of a shard's matrix, each with `outputs` coefficients: three kinds of `Features`."""

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_worker.objectives.sparse_products import SparseProducts


class DenseColumns:
    def __init__(self, matrix: Vector, outputs: int) -> None:
        self._matrix = matrix
        self._outputs = outputs

    def project(self, residuals: Vector) -> Vector:
        return np.ravel(self._matrix.T @ residuals)

    def images(self, vectors: Vector) -> Vector:
        if self._outputs == 1:
            return np.asarray(vectors.dot(self._matrix.T))
        tables = vectors.reshape(len(vectors), self._matrix.shape[1], self._outputs)
        return np.reshape(self._matrix @ tables, (len(vectors), -1))


class SparseColumns:
    """A copy, whose products are quickest since its columns lie together."""

    def __init__(self, products: SparseProducts, outputs: int) -> None:
        self._products = products
        self._outputs = outputs

    def project(self, residuals: Vector) -> Vector:
        return self._products.transposed_times(residuals).ravel()

    def images(self, vectors: Vector) -> Vector:
        if self._outputs == 1:
            return _images(self._products, vectors.T)
        tables = vectors.reshape(len(vectors), self._products.shape[1], self._outputs)
        return np.array([self._products.times(table).ravel() for table in tables])


class ScatteredColumns:
    """Of one output, and read in place: a copy would cost more than two products with it."""

    def __init__(self, whole: SparseProducts, indices: Indices) -> None:
        self._products = whole.interleaved(indices)

    def project(self, residuals: Vector) -> Vector:
        return self._products.transposed_times(residuals)[-2::-2].copy()

    def images(self, vectors: Vector) -> Vector:
        table = np.empty((self._products.shape[1], len(vectors)))
        for column, vector in zip(table.T, vectors, strict=True):
            column[-2::-2] = vector
        return _images(self._products, table)


def _images(products: SparseProducts, table: Vector) -> Vector:
    return products.times(table[:, 0])[None] if table.shape[1] == 1 else products.times(table).T
