"""A penalised linear model of a data set, with its optimum from someone else's solver."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag import session
from rsnag.bench.harness import quasi_newton
from rsnag.bench.harness.datasets import Dataset
from rsnag.bench.harness.measurement import Measurement, measure
from rsnag.job import Job
from rsnag.results.folder import model_of
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.schema.columns import Selection
from rsnag_server.run import Outcome
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.state import Progress

GAP = 1e-4
"""The target is a loss of (1 + GAP) times the optimum."""


@dataclass(frozen=True)
class SolvedProblem:
    """Its parameters are a row of coefficients for each feature, and then the intercepts."""

    data: Dataset
    workers: int
    optimum: float
    lasso: bool = False
    intercept: bool = True
    standardize: bool = False
    max_rounds: int = 1_000_000
    max_bytes: float = math.inf
    """What a run may spend on reaching the target."""

    @classmethod
    def of(cls, data: Dataset, workers: int, **model: bool) -> "SolvedProblem":
        """`model` may set `lasso`, `intercept` and `standardize`."""
        unsolved = cls(data, workers, math.nan)
        problem = replace(unsolved, **model)  # type: ignore[arg-type]
        problem = replace(problem, optimum=problem._solve())
        if not problem.optimum > 0:
            raise InputError(
                f"{data.name} is fitted exactly by its intercept, so a relative gap means nothing. "
                "Check that --label names the right column."
            )
        return problem

    @property
    def description(self) -> str:
        data = self.data
        solver = "SciPy" if self.lasso else "scikit-learn"
        source = "reference.json" if self._is_listed else f"{solver} on the pooled rows"
        return (
            f"{data.shape}, {data.loss} loss, C = {data.C:g}, {self.workers} workers. The target "
            f"is within {GAP:g} of the optimum, relatively; that is {self.optimum:.10g}, from "
            f"{source}."
        )

    @property
    def target(self) -> float:
        return (1 + GAP) * self.optimum

    def gap(self, loss: float) -> float:
        return loss / self.optimum - 1

    def is_reached(self, fit: Measurement) -> bool:
        return self.gap(fit.report["loss"]) <= GAP

    def options(self, **changes: Any) -> dict[str, Any]:
        """Those of a job that stops at the target."""
        model = {"loss": self.data.loss, "C": self.data.C, "l1_ratio": float(self.lasso)}
        columns = {"intercept": self.intercept, "standardize": self.standardize}
        stopping = {"tol": GAP, "target_loss": self.target, "max_rounds": self.max_rounds}
        return model | columns | stopping | changes

    def reach(
        self, give_up: Callable[[Progress], object] = lambda progress: False, **options: Any
    ) -> Measurement:
        """Fit until the loss is at the target, which the job is told, or the budget is spent."""

        def is_over(progress: Progress) -> bool:
            return bool(give_up(progress)) or progress.bytes > self.max_bytes

        return measure(self.data.sources(self.workers), callback=is_over, **self.options(**options))

    def converge(self, **options: Any) -> Measurement:
        """Fit until the job itself finds that it is within GAP, as a user's would."""
        return self.reach(target_loss=None, **options).converged(self.data.name)

    def set_up(self) -> ProblemSetup:
        job = Job.of(**self.options(backend="inprocess"))
        return session.set_up(job, self.data.sources(self.workers))

    @functools.cached_property
    def deviations(self) -> Vector:
        """What each feature is divided by."""
        from sklearn.preprocessing import StandardScaler

        if not self.standardize:
            return np.ones(self.data.matrix.shape[1])
        return np.asarray(StandardScaler(with_mean=False).fit(self.data.matrix).scale_)

    @functools.cached_property
    def matrix(self) -> Any:
        """The pooled rows, scaled. Centring them would only move the intercept."""
        raw = self.data.matrix
        return raw @ sp.diags_array(1 / self.deviations) if self.standardize else raw

    @functools.cached_property
    def outputs(self) -> int:
        return LOSSES[self.data.loss].outputs(int(self.data.targets.max()) + 1)

    @functools.cached_property
    def penalties(self) -> Vector:
        """The factor of each parameter's absolute value, or of half its square."""
        rows, features = self.matrix.shape
        factors = np.append(np.full(features, 1 / (self.data.C * rows)), 0.0)
        return factors.repeat(self.outputs)

    def parameters(self, outcome: Outcome) -> Vector:
        model = model_of(outcome, Selection())
        return np.append((model.coef * self.deviations).T, model.intercept)

    def misfit(self, x: Vector) -> tuple[float, Vector]:
        """The mean loss without the penalty, and its gradient."""
        loss, weights = LOSSES[self.data.loss], x.reshape(-1, self.outputs)
        if self.outputs == 1:
            weights = x
        margins, targets = self.matrix @ weights[:-1] + weights[-1], loss.recode(self.data.targets)
        derivatives = loss.derivatives(margins, targets) / len(targets)
        gradient = np.append(self.matrix.T @ derivatives, self.intercept * derivatives.sum(axis=0))
        return float(loss.values(margins, targets).mean()), gradient

    def penalty(self, x: Vector) -> float:
        return float(self.penalties @ (np.abs(x) if self.lasso else x * x / 2))

    def loss(self, x: Vector) -> float:
        return self.misfit(x)[0] + self.penalty(x)

    def column_norms(self) -> Vector:
        """For each parameter, the root of its column's mean square; one for an empty column."""
        squares = np.append((self.matrix * self.matrix).mean(axis=0), 1.0)
        return np.sqrt(np.where(squares > 0, squares, 1.0)).repeat(self.outputs)

    def ridge_solution(self) -> Vector:
        """From scikit-learn."""
        from sklearn.linear_model import LogisticRegression, Ridge

        data, C = self.data, self.data.C
        if data.loss not in ("logistic", "softmax", "squared"):
            raise InputError(
                f"This benchmark has no reference solver for --loss {data.loss}, and so no optimum "
                f"for {data.name}. Use logistic, softmax or squared loss."
            )
        is_doubled = self.outputs == 2  # two opposite rows, each half of the logistic model's one
        if data.loss == "squared":
            model = Ridge(1 / C, solver="lsqr", tol=1e-15, max_iter=100_000)
        else:
            model = LogisticRegression(C=C * 2**is_doubled, solver="newton-cg", tol=1e-12)
            model.set_params(max_iter=1000)
        with warnings.catch_warnings():  # its line search complains once only round-off is left
            warnings.filterwarnings("ignore", ".*line search")
            model.set_params(fit_intercept=self.intercept).fit(self.matrix, data.targets)
        x = np.append(model.coef_.T, model.intercept_)
        return np.outer(x, [-0.5, 0.5]).ravel() if is_doubled else x

    @property
    def _is_listed(self) -> bool:
        is_plain = self.intercept and not self.lasso and not self.standardize
        return is_plain and self.data.known_optimum is not None

    def _solve(self) -> float:
        """A lasso's is where L-BFGS-B stalls. Starting it from our own fit only saves time."""
        if self._is_listed and self.data.known_optimum is not None:
            return self.data.known_optimum
        if not self.lasso:
            return self.loss(self.ridge_solution())
        start, scales = self.parameters(self.converge().outcome), self.column_norms()

        def evaluate(scaled: Vector) -> tuple[float, Vector]:
            loss, gradient = self.misfit(scaled / scales)
            return loss, gradient / scales

        solution = quasi_newton.lbfgsb(evaluate, self.penalties / scales, start * scales)
        return self.loss(solution / scales)
