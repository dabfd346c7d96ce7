"""A site's matrix as the adaptive method reads it: a block of columns at a time."""

import numpy as np

from rsnag_common.arrays import Indices, Vector
from rsnag_common.methods.adaptive.sampler import Block
from rsnag_common.problem.oracle import Features, LinearOracle
from rsnag_common.problem.task import Problem

_WORTH_KEEPING = 2**14
"""Below this many rows and coordinates, two sets of columns cost more calls than they save."""


class BlockProducts:
    """The fullest columns, which are in every block, are copied out once and for all."""

    def __init__(self, oracle: LinearOracle, problem: Problem) -> None:
        self._oracle = oracle
        size = len(oracle.targets) + problem.dimension
        # With several outputs, sorting the coordinates into two sets costs more than the copy.
        self._keeps = size >= _WORTH_KEEPING and problem.outputs == 1
        self._steady: tuple[Indices, Features] | None = None
        self._block: Block | None = None
        self._parts: list[tuple[Indices | slice, Features]] = []
        """The block's columns, each set with the places of its coordinates in the block."""
        first = (problem.dimension - problem.intercepts) // problem.outputs
        last = problem.dimension // problem.outputs
        self._intercept = oracle.features(np.arange(first, last), lasting=True)
        self._height = self._intercept.images(np.ones((1, problem.intercepts)))[0, :1].copy()

    def image(self, vector: Vector, features: Indices) -> Vector:
        """What a vector with the coordinates of all features kept does to the margins."""
        return self._oracle.image(vector, features)

    def block_gradient(self, block: Block, residuals: Vector) -> Vector:
        gradient = np.empty(len(block.places))
        for places, columns in self._parts_of(block):
            gradient[places] = columns.project(residuals)
        return gradient

    def block_images(self, block: Block, vectors: Vector) -> Vector:
        """Of several vectors (rows) with a block's coordinates."""
        total = None
        for places, columns in self._parts_of(block):
            total = columns.images(_chosen(vectors, places), total)
        assert total is not None
        return total

    def intercept_gradient(self, residuals: Vector) -> Vector:
        return self._intercept.project(residuals)

    def intercept_image(self, intercept: Vector, out: Vector) -> None:
        """An intercept's column is constant, so every row's margins move alike."""
        out.reshape(-1, len(intercept))[:] = self._height * intercept

    def _parts_of(self, block: Block) -> list[tuple[Indices | slice, Features]]:
        if block is self._block:
            return self._parts
        self._block, self._parts = block, []  # so that two blocks are never in memory at once
        steady = block.periods == 1
        if steady.all():
            self._parts = [(slice(None), self._steady_columns(block.features))]
        elif self._keeps and steady.any():
            self._parts = [
                (np.flatnonzero(steady), self._steady_columns(block.features[steady])),
                (np.flatnonzero(~steady), self._oracle.features(block.features[~steady])),
            ]
        else:
            self._parts = [(slice(None), self._oracle.features(block.features))]
        return self._parts

    def _steady_columns(self, features: Indices) -> Features:
        if self._steady is None or not np.array_equal(self._steady[0], features):
            self._steady = features, self._oracle.features(features, lasting=True)
        return self._steady[1]


def _chosen(vectors: Vector, places: Indices | slice) -> Vector:
    return vectors[:, places] if isinstance(places, slice) else vectors.take(places, axis=1)
