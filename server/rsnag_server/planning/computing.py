"""Rules of thumb for the time that a round spends computing, on one core of a server of today.

The sites work at once and the coordinator after them, so a round takes the slowest site's time
plus the coordinator's.
"""

import math
from collections.abc import Sequence

from rsnag_common.methods import newton
from rsnag_common.problem.task import Plan, Problem, Site
from rsnag_common.sketches import SKETCHES

_ROUND = 1e-3
"""Messages, waking threads, and the interpreter."""
_MARGIN = 30e-9
"""The loss and its derivatives in one margin."""
_NONZERO = 3e-9
"""An entry of the matrix, in a product each way."""
_CODED_VALUE = 30e-9
"""Rounding and compressing a value, or undoing that."""
_ENTRY = 1e-9
"""An entry of a long vector, in one pass."""
_OPERATION = 0.25e-9
"""Of a dense factorisation."""


def round_seconds(problem: Problem, sites: Sequence[Site], plan: Plan) -> float:
    d, count = problem.dimension, len(sites)
    if plan.method == "newton":
        return _ROUND + _OPERATION * (newton.operations(problem, sites) + count * d**3)
    held = max(site.held for site in sites)
    margins = _MARGIN * problem.outputs * max(site.rows for site in sites)
    products = _NONZERO * problem.outputs * max(site.nonzeros for site in sites)
    coding = _CODED_VALUE * held * (count + 2)
    if plan.method == "adaptive":  # half a step; the fullest columns are in most blocks
        share = min(1.0, plan.rank / min(d, count * max(held, 1)))
        vectors = _ENTRY * (12 * d + 8 * held)
        return _ROUND + margins + products * math.sqrt(share) + 0.7 * coding * share + vectors
    if plan.method == "lbfgs":
        memory = min(max(2e6 / d, 10), 100) if plan.bits <= 8 else 10
        vectors = _ENTRY * d * (30 + 5 * memory)
        return _ROUND + margins + products + coding * (plan.bits <= 8) + vectors
    sketching = SKETCHES[plan.sketch].work(d, plan.rank) if plan.sketch in SKETCHES else 0.0
    products *= plan.rank / d if plan.sketch == "coordinate" else 1.0
    return _ROUND + margins + products + _ENTRY * (10 * d + 2 * sketching)
