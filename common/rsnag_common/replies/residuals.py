"""What a site tells of its residuals at the optimum: for sandwich errors, and to judge others."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.problem.oracle import Oracle
from rsnag_common.replies.statement import Disclosure, Statement, Sum


@dataclass(frozen=True)
class ResidualSums(m.Statistic):
    """Over the rows that have any weight."""

    rows: int
    reweighted_rows: int = 0
    """Those whose weight is not 1."""
    fractional_rows: int = 0
    """Those whose weight is no whole number."""
    events: float = 0.0
    """The rows of the second class, or the sum of the counts."""
    has_few_events: int = 0
    """1 if they are fewer than the site's policy lets a table show."""
    pearson: float = 0.0
    """For counts, the weighted sum of squared residuals, each over its variance."""
    clusters: int = 0
    products: Vector | None = None
    """The upper triangle of the sum of the outer products of the whitened scores."""


@dataclass(frozen=True)
class SumResiduals(m.Question):
    whitening: Vector | None = None
    """The upper triangle of a matrix to multiply each score by. With none, no products are sent."""
    by_cluster: bool = False

    def answer(self, oracle: Oracle, point: Vector) -> ResidualSums:
        if not isinstance(oracle, HasResiduals):
            raise ProtocolError("a request about residuals, but this site runs its own objective")
        return oracle.residual_sums(point, self)


@runtime_checkable
class HasResiduals(Protocol):
    def residual_sums(self, point: Vector, request: SumResiduals) -> ResidualSums: ...


_COUNTED = ("--standard-errors", "--formula", "--where", "--event")
_WEIGHTS = Disclosure("how many rows have a weight, and one that is not 1 or not whole", _COUNTED)
_EVENTS = Disclosure("its number of events, and the dispersion of its counts", _COUNTED)
SCORE_PRODUCTS = Disclosure(
    "how many clusters it has, and the sum of the outer products of its rows' or clusters' "
    "gradients, which tells as much as a Hessian",
    ("--robust", "--cluster"),
)
RESIDUAL_SUMS = Statement(
    ResidualSums,
    {
        **dict.fromkeys(("rows", "reweighted_rows", "fractional_rows"), Sum(_WEIGHTS)),
        **dict.fromkeys(("events", "has_few_events", "pearson"), Sum(_EVENTS)),
        **dict.fromkeys(("clusters", "products"), Sum(SCORE_PRODUCTS)),
    },
)
