"""A linear model's loss and its first two derivatives in the margins, at one point.

The rows are taken a run at a time, so that every temporary stays in the CPU's cache.
"""

import numpy as np

from rsnag_common.alignment import aligned_empty
from rsnag_common.arrays import Vector
from rsnag_common.losses.base import Loss

_TERMS_CHUNK = 2**14
_HESSIAN_CHUNK = 2**12


class LinearEvaluation:
    def __init__(
        self, function: Loss, margins: Vector, targets: Vector, weights: Vector, bound: float
    ) -> None:
        """`margins` must not change while this is in use. `bound` is on the loss's curvature."""
        self._function = function
        self._margins, self._targets = margins, targets
        self._outputs = margins.size // max(len(targets), 1)
        self._weights = weights if margins.ndim == 1 else weights[:, None]
        both = aligned_empty(2, margins.size)
        self.residuals, self._curvatures = (row.reshape(margins.shape) for row in both)
        self.loss = total = 0.0
        for run in self._runs(_TERMS_CHUNK):
            values, derivatives, curvatures = function.terms(margins[run], targets[run])
            self.loss += float(weights[run] @ values)
            np.multiply(self._weights[run], derivatives, out=self.residuals[run])
            total += np.multiply(self._weights[run], curvatures, out=self._curvatures[run]).sum()
        self.mean_curvature = float(total) / self._outputs / bound

    def expansion(self, images: Vector) -> tuple[Vector, Vector]:
        count = len(images)
        if self._margins.ndim > 1:
            return images @ self.residuals.ravel(), self._coupled_hessian(images)
        total, factors = np.zeros((count + 1, count)), aligned_empty(count + 1, _HESSIAN_CHUNK)
        for run in self._runs(_HESSIAN_CHUNK):
            changes = images[:, run]
            left = factors[:, : changes.shape[1]]
            np.multiply(changes, self._curvatures[run], out=left[:-1])
            left[-1] = self.residuals[run]
            total += left @ changes.T
        return total[-1], (total[:-1] + total[:-1].T) / 2

    def _coupled_hessian(self, images: Vector) -> Vector:
        """For several outputs, where a row's Hessian is not diagonal."""
        count = len(images)
        hessian, changes = np.zeros((count, count)), images.reshape(count, *self._margins.shape)
        for run in self._runs(2 * _HESSIAN_CHUNK):
            roots = self._function.whiten(self._margins[run], self._targets[run], changes[:, run])
            roots *= np.sqrt(self._weights[run])
            roots = roots.reshape(count, -1)
            hessian += roots @ roots.T
        return hessian

    def _runs(self, entries: int) -> list[slice]:
        rows = max(1, entries // self._outputs)
        return [slice(first, first + rows) for first in range(0, len(self._targets), rows)]
