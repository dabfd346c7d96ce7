"""How far the iterate is from the optimum, judged by the curvature there.

A gradient's norm depends on the features' units, and the Newton decrement does not. With few
parameters the sites send their whole second-order model. With many they send its diagonal, and the
whole model only for the few coordinates that a diagonal would misjudge.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Indices, Vector
from rsnag_common.methods import newton
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.problem import whitening
from rsnag_common.problem.second_order import (
    MAX_DIFFERENCED,
    NO_HARM,
    TRUSTED_CHANGE,
    Factor,
    PooledModel,
)
from rsnag_common.problem.task import shuns_hessian
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Check, Cluster, sized
from rsnag_server.meter import MONITORING
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.setup.small_sites import warn_of_hessian

_WHOLE = 1000
"""The most parameters of a penalised model for which a check takes the whole model."""
_WHOLE_OPERATIONS = newton.AFFORDABLE_OPERATIONS
_BLOCK = 200
_HEAVY = 1e6
"""A coordinate with this many times the penalty's curvature is as good as unpenalised."""
_MOST_PASSES = 4
"""Of whitening under masks. Two resolve all that a factor can hold."""


@dataclass(frozen=True)
class Gap:
    value: float
    """f − f*, from above unless it `is_estimate`."""
    is_estimate: bool = False
    is_receding: bool = False
    """Whether the curvature dies away along the Newton step, so that `value` proves nothing yet."""
    escape: Vector | None = None
    """If it recedes: a direction that lowers some rows' loss and raises none."""
    explained: float = 0.0
    """½xᵀHx, if it is known: by how much a quadratic loss is higher at zero than at its optimum."""


class CurvatureCheck:
    """Each measure is None if some site cannot give what it takes."""

    def __init__(self, cluster: Cluster, setup: ProblemSetup, half: CoordinatorHalf) -> None:
        self._cluster = cluster
        self._setup = setup
        self._half = half
        self._problem = half.problem

    def measure(self) -> Gap | None:
        problem = self._problem
        if self._cluster.roster.revision < releases.CURVATURE_CHECKS:
            return None
        if not self._affords_whole_model():
            return self._by_diagonal()
        model = self.model(everything := np.arange(problem.dimension))
        return None if model is None else self.by_model(model, everything)

    def by_model(self, model: PooledModel, coordinates: Indices) -> Gap:
        """The gap within these coordinates, the others staying where they are."""
        if not self._problem.is_linear:
            return Gap(model.decrement)

        request = m.Probe(self._listed(coordinates), model.step)
        probe = self._ask(request, m.ProbeResult)
        if probe.curvature_change <= TRUSTED_CHANGE:
            return Gap(model.decrement, explained=model.explained(self._half.x[coordinates]))
        step = np.zeros(self._problem.dimension)
        step[coordinates] = model.step
        escape = step if probe.harm <= NO_HARM else None
        return Gap(model.decrement, is_receding=True, escape=escape)

    def by_block(self, block: Indices, other_norm: float, other_trace: float) -> Gap | None:
        """Newton's step in the block, and μ for the others, whose gradient that step would move."""
        if not len(block):
            return Gap(other_norm**2 / (2 * self._problem.mu))
        if (model := self.model(block)) is None:
            return None
        gap = self.by_model(model, block)
        moved = other_norm + math.sqrt(other_trace * gap.value)
        value = gap.value + moved**2 / (2 * self._problem.mu)
        return Gap(value, False, gap.is_receding, gap.escape)

    def on_support(self) -> Gap | None:
        """For an L1 penalty: Newton's step among the nonzeros, if it leaves every zero a zero."""
        problem, x = self._problem, self._half.x
        support = np.union1d(np.flatnonzero(x), problem.penalty.unpenalised)
        if not 0 < len(support) <= _WHOLE or (model := self.model(support)) is None:
            return None
        signs = np.sign(x[support]) * ~np.isin(support, problem.penalty.unpenalised)
        if not model.has_full_rank or (signs * (x[support] + model.step) < 0).any():
            return None
        if (diagonal := self._diagonal()) is None:
            return None
        gradient, curvatures, _ = np.delete(diagonal, support, axis=1)
        if (np.abs(gradient) + 2 * np.sqrt(curvatures * model.decrement) > problem.l1).any():
            return None
        return self.by_model(model, support)

    def of_unpenalised(self) -> Gap | None:
        """Along the coordinates that the penalty leaves alone, where there may be no minimum."""
        block = self._problem.penalty.unpenalised
        return None if (model := self.model(block)) is None else self.by_model(model, block)

    def model(self, coordinates: Indices) -> PooledModel | None:
        def check(reply: m.Factorisation) -> object:
            return reply.factor and Factor.unpack(reply.factor, len(coordinates))

        half, penalty = self._half, self._problem.penalty
        if coordinates[0] < self._problem.dimension - self._problem.intercepts:  # some feature
            warn_of_hessian(self._cluster.roster, self._setup.sites, len(coordinates))
        request = m.Factorise(self._listed(coordinates))
        for _ in range(_MOST_PASSES):
            if (factors := self._ask(request, m.Factorisation, check)) is None:
                return None
            basis = whitening.better_basis(factors, penalty.curvatures(half.x)[coordinates])
            if basis is None:
                return PooledModel(factors, half.shares, penalty, half.x, coordinates)
            request = replace(request, basis=basis)
        return None

    def effects(self, step: Vector) -> Vector:
        """By how much each feature's part of a step moves a typical row."""
        diagonal = self._ask(m.Multiply(), m.Product, lambda each: sized(each.vector, len(step)))
        table = step * np.sqrt(diagonal.vector)
        table = table[: len(step) - self._problem.intercepts].reshape(-1, self._problem.outputs)
        return np.asarray(np.ptp(table, axis=1) if table.shape[1] > 1 else np.abs(table[:, 0]))

    def _affords_whole_model(self) -> bool:
        """With a penalty there is a cheaper bound. Without one, nothing else is a proof."""
        problem, d = self._problem, self._problem.dimension
        if not problem.is_linear:
            return d <= MAX_DIFFERENCED
        if shuns_hessian(problem, self._setup.sites):
            return False
        pooling = 4.0 * min(self._setup.rows * problem.outputs, d) ** 2 * d
        work = max(newton.operations(problem, self._setup.sites), pooling)
        return d <= (_WHOLE if problem.mu else newton.limit(problem)) and work <= _WHOLE_OPERATIONS

    def _diagonal(self) -> Vector | None:
        """Three rows: the loss's gradient, its curvatures, and the gradient's magnitudes."""

        def rows(reply: m.Diagonal) -> Vector | None:
            if reply.gradient is None:
                return None
            magnitudes = reply.gradient * 0 if reply.magnitudes is None else reply.magnitudes
            parts = (reply.gradient, reply.curvatures, magnitudes)
            return np.array([sized(part, self._problem.dimension) for part in parts])

        return rows(self._ask(m.Diagonalise(), m.Diagonal, rows))

    def _ask(self, request: m.Down, kind: type, check: Check | None = None) -> Any:
        return self._cluster.ask(MONITORING, request, kind, self._half.shares, check).pooled

    def _by_diagonal(self) -> Gap | None:
        problem, half = self._problem, self._half
        if (diagonal := self._diagonal()) is None:
            return None
        pull, curvatures, magnitudes = diagonal
        gradient = pull + problem.penalty.gradient(half.x)
        block = self._block(curvatures)
        others = np.setdiff1d(np.arange(problem.dimension), block)
        if problem.mu and problem.is_linear:
            norm = float(np.linalg.norm(gradient[others]))
            return self.by_block(block, norm, float(curvatures[others].sum()))
        curvatures = np.maximum(curvatures + problem.penalty.curvatures(half.x), 1e-300)
        value = float((gradient[others] ** 2 / curvatures[others]).sum())
        one_sided = (magnitudes > 0) & (np.abs(pull) >= (1 - 1e-9) * magnitudes)
        if self._setup.can_separate and one_sided.any():
            escape = np.where(one_sided, -gradient / curvatures, 0.0)
            return Gap(value, True, True, escape)
        model = self.model(block) if len(block) else None
        value += model.decrement if model else 0.0
        return Gap(value, is_estimate=True, explained=float(curvatures @ half.x**2) / 2)

    def _block(self, curvatures: Vector) -> Indices:
        """The unpenalised coordinates, and those whose features have the largest values."""
        problem, units = self._problem, self._setup.units
        if not problem.is_linear:
            return np.zeros(0, np.intp)
        if problem.mu:
            heavy = np.argsort(-curvatures)[:_BLOCK]
            chosen = heavy[curvatures[heavy] > _HEAVY * problem.mu]
        else:
            sizes = np.sqrt(curvatures[: problem.dimension - problem.intercepts])
            if units.scale is not None:
                sizes = np.repeat(units.scale, problem.outputs)
            if units.shift is not None:
                sizes = sizes + np.repeat(np.abs(units.shift), problem.outputs)
            limits = (site.largest_hessian for site in self._setup.sites)
            room = [most - len(problem.penalty.unpenalised) for most in limits if most is not None]
            chosen = np.argsort(-sizes, kind="stable")[: max(min([_BLOCK, *room]), 0)]
        return np.union1d(chosen, problem.penalty.unpenalised)

    def _listed(self, coordinates: Indices) -> tuple[int, ...]:
        return () if len(coordinates) == self._problem.dimension else tuple(coordinates.tolist())
