"""The working-set method for the lasso and the elastic net, whose traffic follows the support.

docs/lasso.md describes it. `coordinator` holds the cycle; `screening` chooses the coordinates,
`model` the moves, and `certificate` proves convergence. A `request` goes down and changes to a
site's `memory` go up, both as `bits`. `coarse_units` standardises for a few bits a feature.
"""

import math
from collections.abc import Iterator, Sequence

from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.methods.base import Forecast, Method, Offer, PlanConstraints
from rsnag_common.methods.working_set.coordinator import WorkingSetCoordinator
from rsnag_common.methods.working_set.worker import WorkingSetWorker
from rsnag_common.penalties.elastic_net import ElasticNetPenalty
from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_common.replies.curvature import CURVATURES, GRADIENTS, HELD
from rsnag_common.replies.statement import Disclosure

_BALANCE = Disclosure(
    "the Hessian of the unpenalised coordinates, and two sums for the duality gap", ("working-set",)
)
_BITS = 4
"""About what a value of the working set costs. Each round chooses its own steps of rounding."""


def _forecast(
    problem: Problem, sites: Sequence[Site], constraints: PlanConstraints
) -> Iterator[Forecast]:
    if not problem.l1:
        raise InputError(
            "--method working-set is for a penalty with an L1 part. Give --l1-ratio a value above "
            "0 and --C a finite one, or leave out --method."
        )
    if not isinstance(problem.penalty, ElasticNetPenalty):
        raise InputError(
            "--l1-ratio is for linear models of data files, with the elastic net as their penalty. "
            "Leave it out."
        )
    if not LOSSES[problem.loss].has_conjugate:
        raise InputError(
            f"--l1-ratio needs the loss's convex conjugate, and --loss {problem.loss} has none. "
            "Leave --l1-ratio out, or give that loss a method `conjugates`."
        )
    if constraints.sketch or constraints.rank or constraints.bits:
        raise InputError(
            "The working-set method, which --l1-ratio needs, chooses its own coordinates and "
            "rounding. Leave out --sketch, --rank and --bits."
        )
    # The support is not known beforehand, so this is only an order of magnitude.
    dimension, rows = problem.dimension, sum(site.rows for site in sites)
    support = min(dimension, 4 * math.sqrt(dimension), rows * problem.outputs)
    rounds = math.log2(2 + support) * math.log(2 / constraints.tolerance)
    plan = Plan("working-set", "", dimension, _BITS)
    yield Forecast(plan, rounds, (2 * support * _BITS + 4 * dimension / rounds) / 8)


def _offers(problem: Problem, sites: Sequence[Site], constraints: PlanConstraints) -> list[Offer]:
    return [Offer(constraints, "the one method that takes an L1 penalty")] if problem.l1 else []


WORKING_SET = Method(
    WorkingSetCoordinator,
    WorkingSetWorker,
    _forecast,
    _offers,
    revision=1,
    needs_linear_model=True,
    takes_l1=True,
    is_literal=False,
    proves_its_gap=True,
    hessian_size=lambda problem: len(problem.penalty.unpenalised) if problem.unpenalised else 0,
    sends=(GRADIENTS, HELD, CURVATURES, _BALANCE),
)
