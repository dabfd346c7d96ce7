"""Rules of thumb for the time that a round spends computing, on one core of a server of today.

The sites work at once and the coordinator after them, so a round takes the slowest site's time
plus the coordinator's.
"""

from collections.abc import Sequence

from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_common.sketches import SKETCHES

ROUND = 1e-3
"""Messages, waking threads, and the interpreter."""
_MARGIN = 30e-9
"""The loss and its derivatives in one margin."""
_NONZERO = 3e-9
"""An entry of the matrix, in a product each way."""
_CODED_VALUE = 30e-9
"""Rounding and compressing a value, or undoing that."""
ENTRY = 1e-9
"""An entry of a long vector, in one pass."""
OPERATION = 0.25e-9
"""Of a dense factorisation."""


def margins(problem: Problem, sites: Sequence[Site]) -> float:
    return _MARGIN * problem.outputs * max(site.rows for site in sites)


def products(problem: Problem, sites: Sequence[Site]) -> float:
    return _NONZERO * problem.outputs * max(site.nonzeros for site in sites)


def coding(sites: Sequence[Site]) -> float:
    """Of a rounded vector each way, at a site and for every site at the coordinator."""
    return _CODED_VALUE * max(site.held for site in sites) * (len(sites) + 2)


def gradient_round(problem: Problem, sites: Sequence[Site], plan: Plan) -> float:
    """A round that takes one gradient, whole or sketched."""
    d = problem.dimension
    sketching = SKETCHES[plan.sketch].work(d, plan.rank) if plan.sketch in SKETCHES else 0.0
    share = plan.rank / d if plan.sketch == "coordinate" else 1.0
    vectors = ENTRY * (10 * d + 2 * sketching)
    return ROUND + margins(problem, sites) + products(problem, sites) * share + vectors
