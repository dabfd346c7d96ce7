"""A linear model's curvature at a point: for Newton's method, and to check that a run is done."""

import numpy as np
import scipy.sparse as sp

from rsnag_common.arrays import Indices, Vector
from rsnag_common.messages import Diagonal, ProbeResult
from rsnag_common.problem.second_order import Factor, SecondOrder, triangular
from rsnag_worker.objectives import design
from rsnag_worker.objectives.linear import LinearObjective

_CHUNK_ENTRIES = 2**19
_NEGLIGIBLE = 1e-40
"""A row with less curvature than this is fitted so well that it has no say."""
_LEAST_CURVATURE = 1e-10
"""As a share of a row's derivative, which the factor holds divided by the curvature's root."""


class SecondOrderLinear(LinearObjective, SecondOrder):
    shifts: Vector | None = None
    """What centring took off each column, which tells how finely its values were recorded."""

    def factor(self, point: Vector, coordinates: Indices) -> Factor:
        features, slots = np.unique(coordinates // self.outputs, return_inverse=True)
        places = slots * self.outputs + coordinates % self.outputs
        matrix = self.matrix if len(features) == self.matrix.shape[1] else self.matrix[:, features]
        matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
        margins, used = self.margins(point), np.flatnonzero(self.weights)
        size = len(coordinates)
        height = max(_CHUNK_ENTRIES // size, 2 * size) // self.outputs + 1
        rows = np.zeros((0, size + 1))
        for first in range(0, len(used), height):
            chunk = used[first : first + height]
            block = matrix[chunk].toarray() if sp.issparse(matrix) else matrix[chunk]
            roots, pulls = self._roots(margins[chunk], self.targets[chunk])
            scale = np.sqrt(self.weights[chunk])[:, None]
            whitened = (scale * block)[:, None, :, None] * roots[:, :, None, :]
            whitened = whitened.reshape(len(chunk) * self.outputs, -1)[:, places]
            rows = triangular(
                np.vstack([rows, np.column_stack([whitened, np.ravel(scale * pulls)])])
            )
        noise = np.zeros(size)
        if self.shifts is not None:
            typical = np.sqrt(np.max(self.weights @ self._curvatures(margins)))
            noise = 4e-16 * typical * np.abs(self.shifts[coordinates // self.outputs])
        return Factor(rows, noise)

    def diagonal_model(self, point: Vector) -> Diagonal:
        weighted = self.weights[:, None] * self._curvatures(self.margins(point))
        curvatures = [design.mean_squares(self.matrix, column) for column in weighted.T]
        magnitudes = abs(self.matrix).T @ np.abs(self.residuals(point))
        return Diagonal(self.gradient(point), np.ravel(curvatures, "F"), np.ravel(magnitudes))

    def probe(self, point: Vector, step: Vector) -> ProbeResult:
        margins = self.margins(point)
        moves = self.matrix @ self.by_output(step)
        before, after = self._curvatures(margins), self._curvatures(margins + moves)
        counted = (before > _NEGLIGIBLE) & (self.weights > 0)[:, None]
        changes = np.abs(np.log(np.maximum(after[counted], 1e-300) / before[counted]))
        rows = counted.any(axis=1)
        derivatives = self.function.derivatives(margins, self.targets).reshape(before.shape)[rows]
        rises = (derivatives * moves.reshape(before.shape)[rows]).sum(axis=1)
        harm = rises / np.maximum(np.abs(derivatives).sum(axis=1), 1e-300)
        return ProbeResult(float(changes.max(initial=0.0)), float(harm.max(initial=0.0)))

    def _curvatures(self, margins: Vector) -> Vector:
        return self.function.curvatures(margins, self.targets).reshape(len(margins), -1)

    def _roots(self, margins: Vector, targets: Vector) -> tuple[Vector, Vector]:
        """Each row's B and z such that in the margins its Hessian is BᵀB, its gradient Bᵀz."""
        derivatives = self.function.derivatives(margins, targets).reshape(len(margins), -1)
        # A residual has the target's units, and so says nothing of how small a curvature is.
        share = 0.0 if self.function.is_residual else _LEAST_CURVATURE
        floor = np.maximum(share * np.abs(derivatives), 1e-300)
        if self.outputs == 1:
            roots = np.sqrt(np.maximum(self.function.curvatures(margins, targets)[:, None], floor))
            return roots[:, :, None], derivatives / roots
        # For several outputs the link is softmax, whose Hessian is diag p − ppᵀ.
        chances = np.maximum(self.function.predict(margins), floor)
        chances /= chances.sum(axis=1, keepdims=True)
        centring = np.eye(self.outputs) - chances[:, None, :]
        # 1 − p is summed from the other chances, or its round-off would hide that a common offset
        # of the margins changes nothing.
        diagonal = np.arange(self.outputs)
        centring[:, diagonal, diagonal] = chances @ (1 - np.eye(self.outputs))
        roots = np.sqrt(chances)
        return roots[:, :, None] * centring, derivatives / roots
