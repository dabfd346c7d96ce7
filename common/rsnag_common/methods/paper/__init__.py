"""The paper's four methods: RS-NAG and RS-GD, and NAG and GD, their parents with P = I."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.methods.base import Forecast, Method, Offer, PlanConstraints
from rsnag_common.methods.paper.rules import (
    Constants,
    ConvexNesterov,
    GradientDescent,
    Rule,
    StronglyConvexNesterov,
)
from rsnag_common.methods.paper.sketched import (
    MakeRule,
    SketchedCoordinator,
    SketchedWorker,
    constants_for,
)
from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_common.sketches import SKETCHES

_AFFORDABLE_WORK = 5e5
"""Operations a round, about a millisecond, that `--sketch auto` may spend above the cheapest."""


def _nesterov(start: Vector, constants: Constants) -> Rule:
    return (StronglyConvexNesterov if constants.mu > 0 else ConvexNesterov)(start, constants)


def _sketched_descent(start: Vector, c: Constants) -> Rule:
    return GradientDescent(start, 1 / (c.smoothness * (c.ell if c.mu > 0 else 2 * c.omega)))


def _descent(start: Vector, constants: Constants) -> Rule:
    return GradientDescent(start, 1 / constants.smoothness)


def _accelerated_rounds(c: Constants, tolerance: float) -> float:
    if c.mu > 0:
        return math.sqrt(c.smoothness * c.omega * c.ell / c.mu) * math.log(2 / tolerance)
    return math.sqrt(2 * c.omega * c.ell / tolerance)


def _descent_rounds(c: Constants, tolerance: float) -> float:
    if c.mu > 0:
        return c.smoothness * c.ell / c.mu * math.log(2 / tolerance)
    return 2 * c.omega / tolerance


def _sketched_plans(name: str, d: int, constraints: PlanConstraints, bits: int) -> Iterator[Plan]:
    ranks = (
        [constraints.rank]
        if constraints.rank
        else np.unique(np.geomspace(1, d, 80).round()).tolist()
    )
    if constraints.sketch:
        SKETCHES[constraints.sketch].check(d, int(ranks[0]))
    for sketch in [constraints.sketch] if constraints.sketch else SKETCHES:
        kind = SKETCHES[sketch]
        for rank in map(int, ranks):
            forced = bool(constraints.sketch) and rank == ranks[0]
            budget = d + _AFFORDABLE_WORK * (20 if constraints.sketch else 1)
            if forced or kind.work(d, rank) <= budget:
                kind.check(d, rank)
                yield Plan(name, sketch, rank, bits)


def _method(
    name: str, rule: MakeRule, rounds: Callable[[Constants, float], float], sketched: bool
) -> Method:
    class RuleCoordinator(SketchedCoordinator):
        make_rule = rule

    class RuleWorker(SketchedWorker):
        make_rule = rule

    def forecast(
        problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
    ) -> Iterator[Forecast]:
        bits, d = constraints.bits or 64, problem.dimension
        if bits < 32:
            raise InputError(
                f"--method {name} cannot converge at --bits {bits}: a site's gradient does not "
                "vanish at the optimum, so neither would its rounding error. "
                "Use --bits 32 or 64, or --method adaptive or lbfgs, which send differences."
            )
        if not sketched and (constraints.sketch or constraints.rank):
            raise InputError(
                f"--method {name} sends whole gradients and takes no --sketch or --rank. "
                f"Leave them out, or use --method rs-{name}."
            )
        plans = (
            _sketched_plans(name, d, constraints, bits) if sketched else [Plan(name, "", d, bits)]
        )
        for plan in plans:
            count = rounds(constants_for(problem, plan), constraints.tolerance)
            yield Forecast(plan, count, 2 * plan.rank * bits / 8)

    return Method(RuleCoordinator, RuleWorker, forecast, needs_curvature_bound=True)


def _offers(problem: Problem, sites: Sequence[Site], constraints: PlanConstraints) -> list[Offer]:
    """As published, RS-NAG is dearer than L-BFGS, so it bids only for sketches that others lack."""
    is_adaptable = problem.is_linear and constraints.sketch in (None, "coordinate")
    wants_sketch = constraints.sketch or constraints.rank
    return [Offer(constraints)] if wants_sketch and not is_adaptable else []


RS_NAG = replace(_method("rs-nag", _nesterov, _accelerated_rounds, sketched=True), offers=_offers)
RS_GD = _method("rs-gd", _sketched_descent, _descent_rounds, sketched=True)
NAG = _method("nag", _nesterov, _accelerated_rounds, sketched=False)
GD = _method("gd", _descent, _descent_rounds, sketched=False)
