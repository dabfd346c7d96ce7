"""A linear model on one shard: f_i(x) = Σ_k weight_k·loss(a_k·x, target_k), weights summing to one.

A lifted point is x followed by the margins Ax. Its smoothness matrix is
curvature × AᵀWA, once for each output.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.losses.base import Loss
from rsnag_common.messages import Curvature
from rsnag_common.problem.lanczos import operator_norm
from rsnag_common.problem.oracle import Expansion, Features, LinearOracle, View
from rsnag_common.sketches.base import DenseSketch, Sketch
from rsnag_common.sketches.coordinate import Coordinate
from rsnag_worker.objectives import columns, design
from rsnag_worker.objectives.evaluation import LinearEvaluation
from rsnag_worker.objectives.sparse_products import SparseProducts

_NORM_TOLERANCE = 1e-4
_LARGE, _LARGE_NORM_TOLERANCE = 10**6, 1e-2
"""From this many nonzeros, two more digits of L are not worth their passes over the data."""
_BATCH_COLUMNS = 64
_BATCH_ENTRIES = 2**21


class LinearObjective(LinearOracle):
    def __init__(
        self,
        matrix: design.Matrix,
        targets: Vector,
        weights: Vector,
        loss: Loss,
        outputs: int,
        offsets: Vector | None = None,
        curvature: float = 0.0,
    ) -> None:
        """`curvature` stands in for the bound of a loss that has none."""
        self.matrix = matrix
        self.targets = loss.recode(targets)
        self.weights = weights
        self.offsets = offsets
        self.function = loss
        self._curvature = curvature or loss.curvature_bound
        self.outputs = outputs
        self.dimension = matrix.shape[1] * outputs
        self.lifted_size = self.dimension + len(targets) * outputs
        self._sparse = bool(sp.issparse(matrix))
        self._products = SparseProducts.of(matrix) if self._sparse else None
        self._row_weights = weights if outputs == 1 else weights[:, None]
        self._prepared: dict[int, View] = {}

    def lift(self, x: Vector) -> Vector:
        if not x.any():
            return np.zeros(self.lifted_size)
        return np.concatenate([x, self._times(self.by_output(x)).ravel()])

    def image(self, values: Vector, features: Indices) -> Vector:
        if self._products is not None:
            return self._products.narrowed(features).times(self.by_output(values)).ravel()
        x = self.by_output(np.zeros(self.dimension))
        x[features] = self.by_output(values)
        return np.ravel(self.matrix @ x)

    def loss(self, point: Vector) -> float:
        return float(self.weights @ self.function.values(self.margins(point), self.targets))

    def gradient(self, point: Vector) -> Vector:
        return np.ravel(self._transposed_times(self.residuals(point)))

    def view(self, kind: type[Sketch], rank: int, seed: int) -> View:
        if kind is Coordinate:
            if rank == 1 and self._sparse and self.outputs == 1:
                column = rng.member(seed, self.dimension)
                return _SparseColumnView(self, column, math.sqrt(self.dimension))
            sketch = Coordinate(self.dimension, rank, seed)
            return self.columns(sketch.indices, sketch.scale)
        batch = min(_BATCH_COLUMNS, _BATCH_ENTRIES // self.lifted_size) // rank
        if issubclass(kind, DenseSketch) and self.outputs == 1 and batch >= 8:
            if seed not in self._prepared:
                self._prepare(kind, rank, seed, batch)
            return self._prepared.pop(seed)
        return super().view(kind, rank, seed)

    def columns(self, indices: Indices, scale: float = 1.0) -> View:
        if len(indices) == 1 and self._sparse and self.outputs == 1:
            return _SparseColumnView(self, int(indices[0]), scale)
        return _ColumnsView(self, indices, scale)

    def diagonal(self) -> Vector:
        return np.repeat(self._curvature * self._mean_squares, self.outputs)

    def multiply(self, vector: Vector) -> Vector:
        margins = self._times(self.by_output(vector))
        return self._curvature * self.transposed(margins)

    def transposed(self, derivatives: Vector) -> Vector:
        """The gradient that these derivatives in the margins would give."""
        return np.ravel(self._transposed_times(self._row_weights * derivatives))

    def curvatures(self, point: Vector, indices: Indices) -> Vector:
        """These entries of the Hessian's diagonal."""
        features, slots = np.unique(indices // self.outputs, return_inverse=True)
        block = self.matrix[:, features]
        rows = self._row_weights * self.function.curvatures(self.margins(point), self.targets)
        table = np.reshape((block * block).T @ rows, (len(features), self.outputs))
        return np.asarray(table[slots, indices % self.outputs])

    def features(self, indices: Indices, lasting: bool = False) -> Features:
        in_place = not lasting and self.outputs == 1 and (indices[:-1] < indices[1:]).all()
        if self._products is not None and in_place:
            return columns.ScatteredColumns(self._products, indices)
        picked = self.matrix[:, indices]
        if len(indices) == 1:
            picked = design.by_column(picked)
        if sp.issparse(picked):
            return columns.SparseColumns(SparseProducts.of(picked), self.outputs)
        return columns.DenseColumns(picked, self.outputs)

    def evaluate(self, image: Vector) -> Expansion:
        margins = self._with_offsets(image)
        return LinearEvaluation(self.function, margins, self.targets, self.weights, self._curvature)

    def held(self) -> NDArray[np.bool_]:
        used = np.diff(self.matrix.indptr) > 0 if self._sparse else self.matrix.any(axis=0)
        return np.repeat(used, self.outputs)

    def score(self, point: Vector) -> float:
        return float(self.weights @ self.function.scores(self.margins(point), self.targets))

    def intercept_curvature(self, point: Vector) -> Vector:
        height = float(self.matrix[0, -1])
        return np.atleast_1d(
            height**2 * self.weights @ self.function.curvatures(self.margins(point), self.targets)
        )

    def curvature(self) -> Curvature:
        diagonal = self.diagonal()
        nonzeros = design.nonzeros(self.matrix)
        tolerance = _NORM_TOLERANCE if nonzeros < _LARGE else _LARGE_NORM_TOLERANCE

        def multiply_one_output(vector: Vector) -> Vector:
            return self._curvature * self._transposed_times(self.weights * self._times(vector))

        norm = operator_norm(multiply_one_output, self.matrix.shape[1], tolerance)
        return Curvature(
            norm=norm * (1 + tolerance),
            trace=float(diagonal.sum()),
            max_diagonal=float(diagonal.max()),
            mu=0.0,
            held=int(self.held().sum()),
            nonzeros=nonzeros,
        )

    def rescale(self, features: Indices, factors: Vector) -> None:
        """Multiply these columns in place. Views of them, and margins that use them, go stale."""
        self._mean_squares[features] *= factors**2
        if not self._sparse:
            self.matrix[:, features] *= factors
            return
        starts = self.matrix.indptr
        for feature, factor in zip(features.tolist(), factors.tolist(), strict=True):
            self.matrix.data[starts[feature] : starts[feature + 1]] *= factor
        self._products = SparseProducts.of(self.matrix)

    def by_output(self, flat: Vector) -> Vector:
        """Coefficients or margins with a column for each output, if there are several."""
        return flat if self.outputs == 1 else flat.reshape(-1, self.outputs)

    def margins(self, point: Vector) -> Vector:
        return self._with_offsets(point[self.dimension :])

    def residuals(self, point: Vector) -> Vector:
        return self._row_weights * self.function.derivatives(self.margins(point), self.targets)

    def _times(self, operand: Vector) -> Vector:
        return self._products.times(operand) if self._products else self.matrix @ operand

    def _transposed_times(self, operand: Vector) -> Vector:
        products = self._products
        return products.transposed_times(operand) if products else self.matrix.T @ operand

    def _with_offsets(self, image: Vector) -> Vector:
        margins = self.by_output(image)
        return margins if self.offsets is None else margins + self.offsets

    @functools.cached_property
    def _mean_squares(self) -> Vector:
        return design.mean_squares(self.matrix, self.weights)

    @functools.cached_property
    def _multiply_many(self) -> Callable[[Vector], Vector]:
        return design.batch_multiplier(self.matrix)

    def _prepare(self, kind: type[DenseSketch], rank: int, seed: int, rounds: int) -> None:
        """P does not depend on the iterate, so the coming rounds' A·P are one matrix product."""
        seeds = [seed]
        while len(seeds) < rounds:
            seeds.append(rng.next_seed(seeds[-1]))
        d, lifted = self.dimension, np.empty((rounds * rank, self.lifted_size))
        self._prepared = {}
        for each, block in zip(seeds, lifted.reshape(rounds, rank, -1), strict=True):
            block[:, :d] = kind(d, rank, each).rows
            self._prepared[each] = _LiftedView(self, block)
        lifted[:, d:] = self._multiply_many(lifted[:, :d])


class _LiftedView:
    """A sketch whose columns are already lifted."""

    def __init__(self, objective: LinearObjective, lifted: Vector) -> None:
        self._objective = objective
        self._lifted = lifted

    def project(self, point: Vector) -> Vector:
        return self._lifted[:, self._objective.dimension :] @ self._objective.residuals(point)

    def lift(self, values: Vector) -> Vector:
        return np.asarray(values.dot(self._lifted))


class _ColumnsView:
    """Some coordinates, at a cost of O(n + d + the nonzeros in their columns)."""

    def __init__(self, objective: LinearObjective, indices: Indices, scale: float) -> None:
        self._objective = objective
        self._indices = indices
        self._scale = scale
        features = indices
        self._places: Indices | slice = slice(None)
        if objective.outputs > 1:
            features, slots = np.unique(indices // objective.outputs, return_inverse=True)
            self._places = slots * objective.outputs + indices % objective.outputs
        self._columns = objective.features(features)
        self._size = len(features) * objective.outputs

    def project(self, point: Vector) -> Vector:
        gradient = self._columns.project(self._objective.residuals(point))
        return self._scale * gradient[self._places]

    def lift(self, values: Vector) -> Vector:
        objective = self._objective
        lifted = np.zeros(objective.lifted_size)
        step = np.zeros(self._size)
        lifted[self._indices] = step[self._places] = self._scale * values
        lifted[objective.dimension :] = self._columns.images(step[None])[0]
        return lifted


class _SparseColumnView:
    """One coordinate. SciPy's indexing would cost more than all the rest of such a round."""

    def __init__(self, objective: LinearObjective, index: int, scale: float) -> None:
        matrix = objective.matrix
        run = slice(*matrix.indptr[index : index + 2].tolist())
        self._objective = objective
        self._index = index
        self._scale = scale
        self._rows = matrix.indices[run].astype(np.intp)
        self._entries = matrix.data[run]

    def project(self, point: Vector) -> Vector:
        objective, rows = self._objective, self._rows
        margins = point[objective.dimension :].take(rows)
        if objective.offsets is not None:
            margins += objective.offsets[rows]
        derivatives = objective.function.derivatives(margins, objective.targets.take(rows))
        derivatives *= objective.weights.take(rows)
        return np.array([self._scale * float(self._entries.dot(derivatives))])

    def lift(self, values: Vector) -> Vector:
        lifted = np.zeros(self._objective.lifted_size)
        lifted[self._index] = step = self._scale * float(values[0])
        lifted[self._objective.dimension :][self._rows] = step * self._entries
        return lifted
