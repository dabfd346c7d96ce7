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

    def images(self, vectors: Vector, onto: Vector | None = None) -> Vector:
        if self._outputs == 1:
            return _added(vectors.dot(self._matrix.T), onto)
        tables = vectors.reshape(len(vectors), self._matrix.shape[1], self._outputs)
        return _added(np.reshape(self._matrix @ tables, (len(vectors), -1)), onto)


class SparseColumns:
    """A copy, whose products are quickest since its columns lie together."""

    def __init__(self, products: SparseProducts, outputs: int) -> None:
        self._products = products
        self._outputs = outputs

    def project(self, residuals: Vector) -> Vector:
        return self._products.transposed_times(residuals).ravel()

    def images(self, vectors: Vector, onto: Vector | None = None) -> Vector:
        if self._outputs == 1:
            return _images(self._products, vectors.T, onto)
        tables = vectors.reshape(len(vectors), self._products.shape[1], self._outputs)
        return _added(np.array([self._products.times(table).ravel() for table in tables]), onto)


class ScatteredColumns:
    """Of one output, and read in place: a copy would cost more than two products with it."""

    def __init__(self, whole: SparseProducts, indices: Indices) -> None:
        self._products = whole.interleaved(indices)

    def project(self, residuals: Vector) -> Vector:
        return self._products.transposed_times(residuals)[-2::-2].copy()

    def images(self, vectors: Vector, onto: Vector | None = None) -> Vector:
        table = np.empty((self._products.shape[1], len(vectors)))
        for column, vector in zip(table.T, vectors, strict=True):
            column[-2::-2] = vector
        return _images(self._products, table, onto)


def _images(products: SparseProducts, table: Vector, onto: Vector | None) -> Vector:
    return products.times(table, None if onto is None else onto.T).T


def _added(images: Vector, onto: Vector | None) -> Vector:
    return images if onto is None else np.add(onto, images, out=onto)
