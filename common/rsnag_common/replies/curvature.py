"""What a site tells of its objective: bounds at set-up, and audits and checks at the iterate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import weighted_sum
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.problem import whitening
from rsnag_common.problem.second_order import NO_HARM, TRUSTED_CHANGE, Factor
from rsnag_common.replies.description import ROWS
from rsnag_common.replies.statement import (
    Disclosure,
    FieldRule,
    Largest,
    Mean,
    Own,
    Statement,
    Sum,
    Summands,
)

Factors = list[Factor] | None

LOSS = Disclosure("its loss, and its accuracy or squared error")
GRADIENTS = Disclosure("its gradients, whole, rounded or sketched")
_CHECKED = ("no penalty", "--unpenalised", "a stall under auto")
"""The fits whose convergence takes more proof than an audit gives."""
HESSIAN = Disclosure(
    "its Hessian. Only without masks does that leave as a triangular factor, which with no more "
    "rows than parameters is its rows, each scaled, up to a rotation",
    ("newton", "--standard-errors", *_CHECKED),
)
CURVATURES = Disclosure(
    "each feature's curvature, which is its mean square up to a constant",
    ("adaptive", "lbfgs", "working-set", *_CHECKED),
)
HELD = Disclosure("which features occur in its rows", ("adaptive", "lbfgs", "working-set"))

_BOUNDS = Disclosure("bounds on its curvature, and how many of its values are not zero")
_PRODUCTS = Disclosure(
    "the diagonal of its features' second-moment matrix, or its products with vectors",
    ("--constants exact", "--secure-aggregation", *_CHECKED),
)
_CHANGE = Disclosure("the largest change that a proposed step makes to any one row", HESSIAN.when)


class _CurvatureStatement(Statement):
    def pool(self, replies: Sequence[m.Curvature], shares: Sequence[float]) -> m.Curvature:
        """In the order of the released sums, so that a seed still gives the same model."""
        table = [np.array([each.norm, each.trace, each.max_diagonal, each.mu]) for each in replies]
        norm, trace, largest, mu = weighted_sum(shares, table).tolist()
        counts: m.Curvature = super().pool(replies, shares)
        return replace(counts, norm=norm, trace=trace, max_diagonal=largest, mu=mu)


class _FactorisationStatement(Statement):
    """The pooled value is a list of factors for `PooledModel`, or None if a site has none. Under
    masks it holds a single one, of the summed Hessians."""

    def pool(self, replies: Sequence[m.Factorisation], shares: Sequence[float]) -> Factors:
        factors = [Factor.unpack(each.factor) for each in replies if each.factor is not None]
        return factors if len(factors) == len(replies) else None

    def summands(self, request: m.Factorise, reply: m.Factorisation, share: float) -> Summands:
        factor = None if reply.factor is None else Factor.unpack(reply.factor)
        return Summands(self.visible(reply), whitening.summands(factor, request.basis, share))

    def precisions(self, request: m.Factorise) -> Sequence[Precision]:
        return whitening.precisions(request.basis)

    def from_totals(
        self, request: m.Factorise, totals: Sequence[Total], visible: Sequence[m.Factorisation]
    ) -> Factors:
        factor = whitening.factor_of(totals, request.basis)
        return None if factor is None else [factor]


CURVATURE = _CurvatureStatement(
    m.Curvature,
    {
        **dict.fromkeys(("norm", "trace", "max_diagonal", "mu"), Mean(_BOUNDS)),
        **dict.fromkeys(("held", "nonzeros"), Sum(_BOUNDS)),
        "largest_hessian": FieldRule(ROWS),
    },
)
PRODUCT = Statement(m.Product, {"vector": Mean(_PRODUCTS)})
WORKER_INIT = Statement(m.WorkerInit, {"parts": FieldRule(None)})
"""The method says what its parts disclose, and so it does for those of an `Answer`."""
ANSWER = Statement(m.Answer, {"payload": Sum(None), "loss": Mean(LOSS), "overflow": Sum(None)})
AUDIT_RESULT = Statement(
    m.AuditResult,
    {
        "checksum": Own(None),  # of the replica, which the coordinator keeps too
        **dict.fromkeys(("loss", "score"), Mean(LOSS)),
        "gradient": Mean(GRADIENTS, is_short=True),
        "intercept_curvature": Mean(_BOUNDS, is_short=True),
    },
)
FACTORISATION = _FactorisationStatement(m.Factorisation, {"factor": Mean(HESSIAN)})
DIAGONAL = Statement(
    m.Diagonal,
    {
        **dict.fromkeys(("gradient", "magnitudes"), Mean(GRADIENTS)),
        "curvatures": Mean(CURVATURES),
    },
)
PROBE_RESULT = Statement(
    m.ProbeResult,
    {
        "curvature_change": Largest(_CHANGE, limit=TRUSTED_CHANGE),
        "harm": Largest(_CHANGE, limit=NO_HARM),
    },
)
