"""One job at a site: what each of the coordinator's numbered requests does, and its reply."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.coding.floats import Overflow
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Method, WorkerHalf
from rsnag_common.problem import audit
from rsnag_common.problem.oracle import LinearOracle, Oracle
from rsnag_common.problem.second_order import SecondOrder
from rsnag_common.problem.task import Problem, Task
from rsnag_common.replies import REPLIES
from rsnag_common.replies.residuals import SumResiduals
from rsnag_common.replies.statement import Summands
from rsnag_proto import wire
from rsnag_worker.fine_tuning import FineTuningSetup
from rsnag_worker.hessian_guard import HessianGuard
from rsnag_worker.objectives.residuals import LinearWithResiduals
from rsnag_worker.setup import Setup, TableSetup

_SHARED = m.Round | m.Refine
"""What the folds may ask for together."""
_NOT_IN_FOLDS = m.Describe | m.Encode | m.InFolds


class SiteJob:
    """A deterministic function of the shard and the requests so far, so replay rebuilds it."""

    _oracle: Oracle
    _half: WorkerHalf

    def __init__(self, setup: Setup, keep: Callable[[m.FittedModel], None] | None = None) -> None:
        self.setup = setup
        self._guard = HessianGuard()
        self._keep = keep
        self.share = 1.0
        """Of all sites' rows, by weight. It is known only under masks, where sites weigh."""
        self._folds: dict[int, SiteJob] = {}
        """Those that are fitted side by side. They share this job's encoded rows."""

    def serve(self, request: m.Down) -> m.Up | Summands:
        match request:
            case m.Round():
                return self._play(request)
            case m.InFolds():
                return self._serve_folds(wire.unbundle(request))
            case m.Describe():
                described = self.setup.describe(request)
                self._guard.described = described.info.rows if described.info else described.rows
                return described
            case m.Survey():
                return self.setup.tabulator(request).inventory()
            case m.Tabulate(survey):
                return self.setup.tabulator(survey).tabulate(request)
            case m.Encode():
                return self.setup.encode(request)
            case m.Impute():
                return self.setup.impute(request)
            case m.HoldOut():
                self._forget_fit()
                self._folds.clear()
                return self.setup.hold_out(request)
            case m.Recentre():
                return self.setup.recentre(request)
            case m.Define():
                if request.total_weight:
                    self.share = self.setup.weight / request.total_weight
                self._oracle, curvature = self.setup.define(request)
                self._guard.rows = self.setup.counted_rows
                largest = self._guard.largest(self.setup.policy, self._oracle.dimension)
                return replace(curvature, largest_hessian=largest)
            case m.Refine() if isinstance(self.setup, TableSetup):
                return self.setup.refine(request)
            case m.Rescale(features, factors) if isinstance(self._oracle, LinearWithResiduals):
                self._oracle.rescale(np.array(features, np.intp), factors)
                return m.Done()
            case m.Multiply(vector) if isinstance(oracle := self._oracle, LinearOracle):
                return m.Product(oracle.diagonal() if vector is None else oracle.multiply(vector))
            case m.Prepare(task):
                return m.WorkerInit(_method(task).worker.worker_init(task, self._oracle))
            case m.Start(task, coordinator_init):
                self._check_masks(task.problem)
                self._guard_hessian(_method(task).hessian_size(task.problem))
                self._half = _method(task).worker(
                    request.whole_task, self._oracle, coordinator_init
                )
                return m.Done()
            case m.Retarget(problem, parts):
                self._check_masks(problem)
                self._half.retarget(problem, parts)
                return m.Done()
            case m.Snapshot(state):
                self._half.restore(state)
                return m.Done()
            case m.Audit():
                return self._audit(request)
            case m.Factorise() | m.Diagonalise() | m.Probe():
                return self._second_order(request)
            case m.Question():
                if isinstance(request, SumResiduals) and request.whitening is not None:
                    self._guard_scores(request)
                return request.answer(self._oracle, self._fresh_point())
            case m.Evaluate("fold") if isinstance(oracle := self._oracle, LinearOracle):
                return self.setup.score_fold(oracle.margins(self._fresh_point()), request.binning)
            case m.Evaluate(rows, model) if model is not None:
                if not rows:
                    return m.Evaluation()
                return self.setup.score_model(model, rows == "test", request.binning)
            case m.Propose() if isinstance(self.setup, FineTuningSetup):
                return self.setup.propose(request)
            case m.Finish() if isinstance(self.setup, FineTuningSetup):
                return self.setup.finish(self._half.point, self._keep)
        raise ProtocolError(f"an unexpected {type(request).__name__}")

    def summands(self, request: m.Down, reply: m.Up | Summands) -> Summands:
        """The reply as it goes under masks."""
        if isinstance(reply, Summands):
            return reply
        if isinstance(request, m.InFolds):
            return self._folds[request.folds[0]].summands(wire.unwrapped(request), reply)
        statement = REPLIES[type(reply)]
        if isinstance(reply, m.Answer) or not statement.is_summed:
            raise ProtocolError(f"a request to mask a {type(reply).__name__}")
        return statement.summands(request, reply, self.share)

    def _check_masks(self, problem: Problem) -> None:
        """An unmasked method keeps the site's own gradient, which an audit would then show."""
        if problem.is_masked != self.setup.is_masked:
            raise ProtocolError("a method that is not masked as the job is")

    def _forget_fit(self) -> None:
        """Free the last fold's copy of the rows, before the next is made."""
        for name in ("_half", "_oracle"):
            vars(self).pop(name, None)

    def _serve_folds(self, requests: dict[int, m.Down]) -> m.Up | Summands:
        replies: list[Any] = []
        for fold, request in requests.items():
            if isinstance(request, m.Impute | m.HoldOut):
                self._forget_fit()
                self._folds[fold] = job = SiteJob(copy.copy(self.setup))
                job._guard = copy.copy(self._guard)
            is_allowed = isinstance(request, _SHARED if len(requests) > 1 else object)
            if fold not in self._folds or isinstance(request, _NOT_IN_FOLDS) or not is_allowed:
                raise ProtocolError(f"an unexpected {type(request).__name__} for a fold")
            replies.append(self._folds[fold].serve(request))
        if len(replies) == 1:
            return cast(m.Up | Summands, replies[0])
        if any(isinstance(reply, Summands) for reply in replies):
            return Summands(None, [vector for reply in replies for vector in reply.vectors])
        return m.FromFolds(tuple(wire.encode_up(0, reply) for reply in replies))

    def _play(self, request: m.Round) -> m.Answer | Summands:
        half = self._half
        half.advance(request.instruction)
        if request.closing:
            return m.Answer(m.Payload())
        if half.problem.is_masked:
            vectors = [*half.summands(request.seed)]
            if request.want_loss:
                vectors.append(np.array([half.loss()]))
            return Summands(None, [self.share * vector for vector in vectors])
        try:
            payload = half.answer(request.seed)
        except Overflow:
            return m.Answer(m.Payload(), overflow=True)
        if not request.want_loss:
            return m.Answer(payload)
        loss = half.loss()
        return m.Answer(payload, loss) if math.isfinite(loss) else m.Answer(payload, overflow=True)

    def _audit(self, request: m.Audit) -> m.AuditResult:
        oracle, intercepts = self._oracle, self._half.problem.intercepts
        point = self._fresh_point()
        gradient = curvatures = None
        if request.want_gradient:
            gradient = oracle.summarise(point, intercepts, request.seed)
            curvatures = oracle.intercept_curvature(point) if intercepts else None
        checksum = audit.checksum(self._half.audited_state(), request.seed)
        return m.AuditResult(
            checksum, oracle.loss(point), oracle.score(point), gradient, curvatures
        )

    def _second_order(self, request: m.Factorise | m.Diagonalise | m.Probe) -> m.Up:
        oracle, point = self._oracle, self._fresh_point()
        assert isinstance(oracle, SecondOrder)
        if isinstance(request, m.Diagonalise):
            return oracle.diagonal_model(point)
        coordinates = np.array(request.coordinates or range(oracle.dimension), np.intp)
        if isinstance(request, m.Probe):
            step = np.zeros(oracle.dimension)
            step[coordinates] = request.step
            return oracle.probe(point, step)
        if coordinates.min() < oracle.dimension - self._half.problem.intercepts:  # some feature
            self._guard_hessian(len(coordinates))
        try:
            factor = oracle.factor(point, coordinates)
            return m.Factorisation(factor.pack() if factor else None)
        except Overflow:
            return m.Factorisation(None)

    def _guard_hessian(self, parameters: int) -> None:
        if not self.setup.is_masked:
            self._guard.check(self.setup.policy, parameters)

    def _guard_scores(self, request: SumResiduals) -> None:
        """Their outer products tell as much of the rows, or the clusters, as a Hessian does."""
        self._guard_hessian((oracle := self._oracle).dimension)
        if (
            request.by_cluster
            and isinstance(oracle, LinearWithResiduals)
            and not self.setup.is_masked
        ):
            clusters = len(np.unique(oracle.independent_units(request)))
            self._guard.check_clusters(self.setup.policy, clusters, oracle.dimension)

    def _fresh_point(self) -> Vector:
        """The iterate, with none of the round-off that cached margins have gathered."""
        return self._oracle.lift(self._half.point[: self._oracle.dimension])


def _method(task: Task) -> Method:
    if task.plan.method not in METHODS:
        raise InputError(
            f"this worker does not know the method {task.plan.method!r}. "
            "Install the coordinator's release of rsnag here."
        )
    return METHODS[task.plan.method]
