"""Standard errors, p-values and intervals of an unpenalised model, from its pooled Hessian."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError
from rsnag_common.losses import LOSSES
from rsnag_common.notices import Notice
from rsnag_common.problem.second_order import PooledModel
from rsnag_common.replies.residuals import ResidualSums, SumResiduals
from rsnag_common.text import listing
from rsnag_server import residuals
from rsnag_server.coordinator import Ending
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import ModelOptions
from rsnag_server.setup.phases import ProblemSetup
from rsnag_server.setup.terms import INTERCEPT, category_features, references, terms
from rsnag_server.state import RunState
from rsnag_server.stopping.curvature import CurvatureCheck

WALD = ("estimate", "std_error", "p_value", "ci_low", "ci_high")
RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio"}
"""What the exponential of a coefficient is called, by the loss."""
_INVOLVED = 1e-7
"""The least part that a column must have in a dependence among columns to count as in it."""


def infer(
    cluster: Cluster, state: RunState, ending: Ending, options: ModelOptions
) -> tuple[Ending, dict[str, Any]]:
    """The same model with no redundant column, and the report's entries about its coefficients."""
    setup, problem = state.setup, state.setup.problem
    assert setup.schema is not None
    model = CurvatureCheck(cluster, setup, state.half).model(np.arange(problem.dimension))
    if model is None:
        raise RunError("The curvature at the optimum is not finite. Rescale the data.")
    firsts = _first_levels(model, setup)
    redundant = _redundant(model, firsts, setup.features)
    x, whitening = _reduced(model, ending.x, redundant)
    parameters = problem.dimension - len(redundant)

    request = SumResiduals()
    if options.robust and ending.status == "converged":
        triangle = whitening[np.triu_indices(problem.dimension)] / setup.weight
        request = SumResiduals(triangle, by_cluster=options.selection.cluster is not None)
    sums, events = residuals.ask(cluster, setup, ending.loss, request)

    freedom = math.inf
    if LOSSES[problem.loss].has_dispersion and not options.robust:
        freedom = setup.weight - parameters
    if obstacle := _obstacle(ending, request, sums, freedom, parameters):
        errors = np.full(setup.features + 1, math.nan)
        warnings = [Notice("no_standard_errors", f"There are no standard errors{obstacle}.")]
    else:
        changes = np.column_stack(setup.units.changes(whitening.T))
        if options.robust:
            middle = residuals.sandwich(sums, problem.dimension, parameters, request.by_cluster)
            errors = np.sqrt((changes * (middle @ changes)).sum(axis=0).clip(min=0))
        else:
            variance = 2 * ending.loss / freedom if freedom < math.inf else 1 / setup.weight
            errors = np.linalg.norm(changes, axis=0) * math.sqrt(variance)
        imputed = sum(seat.exclusions.get("imputed_cells", 0) for seat in cluster.roster.seats)
        warnings = list(residuals.cautions(options, setup, sums, parameters, imputed))

    names = [*terms(setup.schema), INTERCEPT]
    left_out = [feature for feature in firsts if feature in redundant]
    aliased = [feature for feature in redundant if feature not in firsts]
    errors[aliased] = math.nan
    if fixed := [names[j] for j in aliased]:
        text = (
            f"Aliased, and so fixed at 0: {listing(fixed, most=20)}. Each is constant, or a "
            "combination of earlier columns."
        )
        warnings.append(Notice("aliased", text, terms=fixed))
    order = [len(names) - 1] * problem.intercepts + [*range(setup.features)]
    estimates = np.append(*setup.units.coefficients(x, 1))
    table = _statistics(estimates, errors, freedom, problem.loss in RATIOS)
    entries = {
        "coefficients": [{"term": names[j], **table[j]} for j in order if j not in left_out],
        "reference_levels": [*references(setup.schema), *(names[j] for j in left_out)],
        "aliased": fixed,
        "standard_errors": None if obstacle else residuals.description(options, sums),
        "warnings": warnings,
    }
    return replace(ending, x=x), entries | events


def _reduced(model: PooledModel, x: Vector, redundant: list[int]) -> tuple[Vector, Vector]:
    """The same margins with these coordinates at 0, and the inverse of the others' factor."""
    from scipy.linalg import solve_triangular

    kept = np.setdiff1d(np.arange(len(x)), redundant)
    basis, upper = np.linalg.qr(model.rows[:, kept])
    x = x.copy()
    x[kept] += solve_triangular(upper, basis.T @ (model.rows[:, redundant] @ x[redundant]))
    x[redundant] = 0.0
    inverse = np.zeros((len(x), len(x)))
    inverse[np.ix_(kept, kept)] = solve_triangular(upper, np.eye(len(kept)))
    return x, inverse


def _obstacle(
    ending: Ending, request: SumResiduals, sums: ResidualSums, freedom: float, parameters: int
) -> str:
    """Why there can be no standard errors, as the end of a sentence. Empty if there can."""
    if ending.status != "converged":
        return ", since the run did not reach an optimum"
    if freedom <= 0 or (request.whitening is not None and sums.rows <= parameters):
        cure = ". If the weights are no repeats, pass --robust" * (sums.rows > parameters)
        return f": the rows are no more than the coefficients{cure}"
    if request.by_cluster and sums.clusters < 2:
        return ": all rows are in one cluster"
    return ""


def _first_levels(model: PooledModel, setup: ProblemSetup) -> list[int]:
    """The feature of each text column's first category that has any weight."""
    assert setup.schema is not None
    sizes = np.linalg.norm(model.rows, axis=0)[: setup.features]
    has_weight = sizes > _INVOLVED * sizes.max(initial=0.0)
    if setup.units.shift is not None:
        has_weight |= setup.units.shift != 0
    return [levels[has_weight[levels].argmax()] for levels in category_features(setup.schema)]


def _redundant(model: PooledModel, firsts: list[int], features: int) -> list[int]:
    """Columns to leave out so that no dependence is left: first levels, then the last features."""
    null, found = model.null_space(), list[int]()
    others = sorted(set(range(features)).difference(firsts), reverse=True)
    for column in [*reversed(firsts), *others, *range(features, len(null))]:
        if len(found) == null.shape[1]:
            break
        if (size := float(np.linalg.norm(null[column]))) > _INVOLVED:
            direction = null[column] / size
            null = null - np.outer(null @ direction, direction)
            found.append(column)
    return sorted(found)


def _statistics(
    estimates: Vector, errors: Vector, freedom: float, has_ratios: bool
) -> list[dict[str, float | None]]:
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    scores = -np.abs(estimates / errors)
    if freedom < math.inf:
        tails, reach = stdtr(freedom, scores), stdtrit(freedom, 0.975) * errors
    else:
        tails, reach = ndtr(scores), ndtri(0.975) * errors
    low, high = estimates - reach, estimates + reach
    columns = dict(zip(WALD, (estimates, errors, 2 * tails, low, high), strict=True))
    if has_ratios:
        ratios = np.where(np.isnan(errors), math.nan, np.exp(estimates))
        columns |= {"ratio": ratios, "ratio_low": np.exp(low), "ratio_high": np.exp(high)}
    return [
        {
            name: value if math.isfinite(value) else None
            for name, value in zip(columns, row, strict=True)
        }
        for row in np.transpose(list(columns.values())).tolist()
    ]
