"""A site's side of set-up: from a table or a user's objective to the oracle that methods use."""

import hashlib
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rsnag_common import rng
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.losses import LOSSES
from rsnag_common.messages import Curvature, Define, Describe, Description, Encode, Totals
from rsnag_common.problem.oracle import Oracle
from rsnag_common.schema.columns import Selection
from rsnag_worker.objectives import design
from rsnag_worker.objectives.centring import far_columns
from rsnag_worker.objectives.custom import CustomOracle, Objective
from rsnag_worker.objectives.linear_curvature import LinearModel
from rsnag_worker.readers import Table

_LEAST_ROWS_FOR_MEANS = 3
"""With fewer, means that nobody asked for would give the rows away."""


class Setup(ABC):
    """Each step is taken once and in order."""

    fingerprint: bytes

    @abstractmethod
    def describe(self, request: Describe) -> Description: ...

    @abstractmethod
    def encode(self, request: Encode) -> Totals: ...

    @abstractmethod
    def define(self, request: Define) -> tuple[Oracle, Curvature]: ...


class TableSetup(Setup):
    """Each step lets go of the last one's copy of the data, which bounds a worker's memory."""

    def __init__(
        self,
        table: Table,
        identity: bytes,
        localise: Callable[[Selection], Selection] = lambda selection: selection,
    ) -> None:
        self.fingerprint = _hash(identity)
        self._table = table
        self._localise = localise

    def describe(self, request: Describe) -> Description:
        self._selection = self._localise(request.selection)
        return Description(info=self._table.describe(self._selection))

    def encode(self, request: Encode) -> Totals:
        shard = self._table.encode(request.schema, self._selection)
        del self._table
        self._matrix, self._targets = design.by_column(shard.matrix), shard.targets
        weights = np.ones(len(shard.targets)) if shard.weights is None else shard.weights
        self._exposures = shard.exposures
        del shard
        total = float(weights.sum())
        self._weights = weights / (total or 1.0)
        self._loss = LOSSES[request.schema.loss]
        self._outputs = self._loss.outputs(len(request.schema.classes))
        mean_squares = design.mean_squares(self._matrix, self._weights)
        far = far_columns(self._matrix, self._weights, mean_squares)
        means = variances = None
        if request.want_moments:
            means, variances = design.moments(self._matrix, self._weights)
            if far is not None:
                means[list(far.columns)], variances[list(far.columns)] = far.means, far.variances
        if request.want_moments or len(weights) < _LEAST_ROWS_FOR_MEANS:
            far = None
        shifts = self._loss.is_residual or self._loss.has_log_link
        centre = float(self._weights @ self._targets) if shifts else 0.0
        exposure = None if self._exposures is None else float(self._weights @ self._exposures)
        return Totals(
            total,
            float(mean_squares.sum()),
            self._loss.curvature_bound,
            self._outputs,
            centre,
            means,
            variances,
            exposure,
            far,
        )

    def define(self, request: Define) -> tuple[Oracle, Curvature]:
        features = self._matrix.shape[1]
        shift = request.whole_shift(features)
        scale = np.ones(features) if request.scale is None else request.scale
        if shift is not None or request.scale is not None:
            self._matrix = design.standardise(self._matrix, shift, scale)
        if request.intercept_height:
            self._matrix = design.with_constant(self._matrix, request.intercept_height)
        targets, offsets = self._targets, None
        if self._loss.has_log_link:
            offsets = np.full(len(targets), request.target_shift)
            offsets += 0.0 if self._exposures is None else np.log(self._exposures)
        else:
            targets = targets - request.target_shift
        oracle = LinearModel(
            self._matrix,
            targets,
            self._weights,
            self._loss,
            self._outputs,
            offsets,
            request.loss_curvature or 0.0,
        )
        oracle.shifts = None if shift is None else np.append(shift / scale, 0.0)
        return oracle, oracle.curvature()


class ObjectiveSetup(Setup):
    def __init__(self, objective: Objective, name: str) -> None:
        dimension = getattr(objective, "dimension", None)
        self._rows = getattr(objective, "rows", None)
        if not (hasattr(objective, "value_and_gradient") and _is_count(dimension)):
            raise InputError(
                f"{type(objective).__name__} is not an objective. Give it a positive integer "
                "`dimension` and a method `value_and_gradient(x)`."
            )
        if self._rows is not None and not _is_count(self._rows):
            raise InputError(f"an objective's `rows` is a positive integer, not {self._rows!r}.")
        self._objective = objective
        self._oracle = CustomOracle(objective)
        identity = getattr(objective, "fingerprint", None)
        if identity is None:
            # Its value at a fixed point stands in for its data.
            sample = self._oracle.loss(rng.normals(0, objective.dimension) / 16)
            identity = f"{dimension} {self._rows} {sample:.6e}".encode()
        self.fingerprint = _hash(bytes(identity) + name.encode())

    def describe(self, request: Describe) -> Description:
        start = getattr(self._objective, "start", None) if request.want_start else None
        weight = getattr(self._objective, "total_weight", None)
        if weight is not None and not 0 <= weight < np.inf:
            raise InputError(f"an objective's `total_weight` cannot be {weight!r}.")
        if weight not in (None, self._rows) and not request.revision:
            raise InputError(
                "its loss weighs rows unequally, which needs rsnag 0.2 at the coordinator."
            )
        return Description(
            weight=None if weight is None else float(weight),
            dimension=int(self._oracle.dimension),
            rows=int(self._rows or 1),
            start=self._oracle.checked(start(), "a start") if start else None,
        )

    def encode(self, request: Encode) -> Totals:
        raise ProtocolError("a request to encode a table, but this site runs its own objective")

    def define(self, request: Define) -> tuple[Oracle, Curvature]:
        start = np.zeros(self._oracle.dimension) if request.start is None else request.start
        return self._oracle, self._oracle.curvature(start)


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) > 0


def _hash(identity: bytes) -> bytes:
    return hashlib.sha256(identity).digest()[:16]
