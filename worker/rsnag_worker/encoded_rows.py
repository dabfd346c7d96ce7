"""A site's rows once the schema is agreed, and the folds that they fall into."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from rsnag_common import rng
from rsnag_common.arrays import Indices, Vector
from rsnag_common.limits import MAX_FOLDS
from rsnag_common.losses import LOSSES
from rsnag_common.messages import ColumnSums, Define, Fold, Totals
from rsnag_common.methods.working_set import coarse_units
from rsnag_common.schema import layout
from rsnag_common.schema.columns import Schema
from rsnag_worker.formulas.products import expanded
from rsnag_worker.objectives import design
from rsnag_worker.objectives.centring import far_columns
from rsnag_worker.objectives.residuals import LinearWithResiduals
from rsnag_worker.readers import Census, Shard

_GOLDEN = 0.6180339887498949
"""Its multiples by evenly spaced numbers fall evenly modulo 1: Fibonacci hashing."""
_LEAST_ROWS_FOR_MEANS = 3
"""With fewer, means that nobody asked for would give the rows away."""


@dataclass
class EncodedRows:
    schema: Schema
    matrix: design.Matrix
    """NaN in a cell that is still to be filled in."""
    targets: Vector
    weights: Vector
    exposures: Vector | None
    groups: Indices | None

    @classmethod
    def of(cls, shard: Shard, schema: Schema) -> "EncodedRows":
        weights = np.ones(len(shard.targets)) if shard.weights is None else shard.weights
        groups = None if shard.groups is None else shard.groups.astype(np.intp)
        matrix = design.by_column(shard.matrix)
        return cls(schema, matrix, shard.targets, weights, shard.exposures, groups)

    def in_fold(self, fold: Fold) -> NDArray[np.bool_]:
        """By group if there are groups. Else rows are shuffled, and each class dealt out evenly."""
        if self.groups is not None:
            folds = self.groups % fold.count
            if fold.spreads:
                ids = (fold.count < self.groups) & (self.groups < MAX_FOLDS)
                folds[ids] = self.groups[ids] * _GOLDEN % 1 * fold.count
            return np.asarray(folds == fold.index)
        order = rng.permutation(fold.seed, len(self.targets))
        if self.schema.classes:
            order = order[np.argsort(self.targets[order], kind="stable")]
        first = fold.seed % fold.count  # or every site's spare rows would go to the same folds
        return np.asarray((np.argsort(order) + first) % fold.count == fold.index)

    def without(self, rows: NDArray[np.bool_]) -> "EncodedRows":
        """These rows stay in the matrix, to be scored, but weigh nothing."""
        return replace(self, weights=np.where(rows, 0.0, self.weights))

    def sums(self, rows: NDArray[np.bool_]) -> ColumnSums:
        """Of each column of numbers, over these rows."""
        known = self.matrix[:, layout.numeric(self.schema)[1]].copy()
        holes = known.copy()
        cells, marks = (m.data if sp.issparse(m) else m for m in (known, holes))
        marks[...] = np.isnan(cells)
        np.nan_to_num(cells, copy=False)
        chosen = rows.astype(np.float64)
        return ColumnSums(chosen @ known, chosen.sum() - chosen @ holes)

    def filled(self, means: Vector | None = None) -> "EncodedRows":
        """With these means of the columns of numbers, or else the schema's, in the empty cells."""
        if not self.schema.means:
            return self
        columns, features = layout.numeric(self.schema)
        by_feature = np.zeros(self.matrix.shape[1])
        by_feature[features] = np.array(self.schema.means)[columns] if means is None else means
        matrix = self.matrix.copy(order="F") if not sp.issparse(self.matrix) else self.matrix.copy()
        if sp.issparse(matrix):
            by_cell = np.repeat(by_feature, np.diff(matrix.indptr))
            np.copyto(matrix.data, by_cell, where=np.isnan(matrix.data))
        else:
            np.copyto(matrix, by_feature, where=np.isnan(matrix))
        return replace(self, matrix=matrix)

    def census(self) -> Census:
        """Of the rows that carry weight."""
        used, categories = (self.weights > 0).astype(np.float64), {}
        counts = used @ self.matrix
        for name, values, features in layout.blocks(self.schema):
            if values:
                categories[name] = dict(zip(values, map(round, counts[features]), strict=True))
        classes = {
            name: int(used @ (self.targets == k)) for k, name in enumerate(self.schema.classes)
        }
        return Census(int(used.sum()), categories, classes, ())

    def in_terms(self) -> "EncodedRows":
        """With a formula's features in place of the one-hot ones, which the steps above need."""
        return replace(self, matrix=expanded(self.matrix, self.schema))

    def absent_classes(self) -> tuple[int, ...]:
        """Those of the schema that no row with any weight has."""
        classes = np.arange(len(self.schema.classes))
        return tuple(classes[~np.isin(classes, self.targets[self.weights > 0])].tolist())

    def totals(self, want_moments: bool) -> Totals:
        loss, shares = LOSSES[self.schema.loss], self._shares
        mean_squares = design.mean_squares(self.matrix, shares)
        far = far_columns(self.matrix, shares, mean_squares)
        means = variances = None
        if want_moments:
            means, variances = design.moments(self.matrix, shares)
            if far is not None:
                means[list(far.columns)], variances[list(far.columns)] = far.means, far.variances
        return Totals(
            float(self.weights.sum()),
            float(mean_squares.sum()),
            loss.curvature_bound,
            loss.outputs(len(self.schema.classes)),
            float(shares @ self.targets) if loss.is_residual or loss.has_log_link else 0.0,
            means,
            variances,
            None if self.exposures is None else float(shares @ self.exposures),
            None if want_moments or np.count_nonzero(shares) < _LEAST_ROWS_FOR_MEANS else far,
        )

    def objective(self, units: Define) -> LinearWithResiduals:
        """Uses up this object, so that no two copies of the matrix need be held."""
        loss, features = LOSSES[self.schema.loss], self.schema.features
        shift, given = coarse_units.units_of(units, features)
        scale = np.ones(features) if given is None else given
        if shift is not None or given is not None:
            self.matrix = design.standardise(self.matrix, shift, scale)
        if units.intercept_height:
            self.matrix = design.with_constant(self.matrix, units.intercept_height)
        targets, offsets = self.targets, None
        if loss.has_log_link:
            offsets = np.full(len(targets), units.target_shift)
            offsets += 0.0 if self.exposures is None else np.log(self.exposures)
        else:
            targets = targets - units.target_shift
        outputs, curvature = loss.outputs(len(self.schema.classes)), units.loss_curvature or 0.0
        oracle = LinearWithResiduals(
            self.matrix, targets, self._shares, loss, outputs, offsets, curvature
        )
        oracle.shifts = None if shift is None else np.append(shift / scale, 0.0)
        oracle.row_weights, oracle.clusters = self.weights, self.groups
        return oracle

    @property
    def numeric_names(self) -> list[str]:
        """Of the columns of numbers. One with no name goes by its position."""
        return [name for name, categories, _ in layout.blocks(self.schema) if not categories]

    @property
    def _shares(self) -> Vector:
        return self.weights / (float(self.weights.sum()) or 1.0)
