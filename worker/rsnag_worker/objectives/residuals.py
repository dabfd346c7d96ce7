"""Sums over a linear model's residuals, among them the middle of a sandwich covariance."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rsnag_common.arrays import Indices, Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.losses.base import Target
from rsnag_common.replies.residuals import ResidualSums, SumResiduals
from rsnag_worker.objectives.linear_curvature import SecondOrderLinear

_CHUNK_ENTRIES = 2**20


class LinearWithResiduals(SecondOrderLinear):
    row_weights: Vector
    """As the data has them, where `weights` sum to one."""
    clusters: Indices | None = None
    """With none, the whole site is one."""
    least_events = 1

    def residual_sums(self, point: Vector, request: SumResiduals) -> ResidualSums:
        loss, used = self.function, np.flatnonzero(self.row_weights)
        weights, targets = self.row_weights[used], self.targets[used]
        margins = self.margins(point)[used]
        residuals = loss.derivatives(margins, targets)
        events = pearson = 0.0
        if loss.target is Target.TWO_CLASSES:
            events = float((targets > 0).sum())
        elif loss.has_log_link:
            events = float(targets.sum())
            variances = np.maximum(loss.curvatures(margins, targets), 1e-300)
            pearson = float(weights @ (residuals**2 / variances))
        sums = ResidualSums(
            rows=len(used),
            reweighted_rows=int((weights != 1).sum()),
            fractional_rows=int((weights % 1 != 0).sum()),
            events=events,
            has_few_events=int(0 < events < self.least_events),
            pearson=pearson,
        )
        if request.whitening is None:
            return sums
        units = self.independent_units(request)
        count = int(units.max(initial=-1)) + 1
        adder = sp.csr_array((weights * residuals, (units, used)), (count, len(self.targets)))
        return replace(sums, clusters=count, products=self._products_of(adder, request.whitening))

    def independent_units(self, request: SumResiduals) -> Indices:
        """For each row with any weight, the number from 0 of its cluster, or else its own."""
        used = np.flatnonzero(self.row_weights)
        if not request.by_cluster:
            return np.arange(len(used))
        if self.clusters is None:
            return np.zeros(len(used), np.intp)
        return np.unique(self.clusters[used], return_inverse=True)[1]

    def _products_of(self, adder: sp.csr_array, triangle: Vector) -> Vector:
        """Each row of `adder` times the matrix is a score. It is whitened before it is squared."""
        upper = np.triu_indices(size := self.dimension)
        if self.outputs > 1 or np.shape(triangle) != upper[0].shape:
            raise ProtocolError(f"a whitening that does not fit {size} parameters")
        whitening, total = np.zeros((2, size, size))
        whitening[upper] = triangle
        is_sparse = sp.issparse(self.matrix)
        matrix = self.matrix.tocsr() if is_sparse else np.ascontiguousarray(self.matrix)
        height = _CHUNK_ENTRIES // size + 1
        for first in range(0, adder.shape[0], height):
            scores = adder[first : first + height] @ matrix @ whitening
            total += scores.T @ scores
        return np.asarray(total[upper])
