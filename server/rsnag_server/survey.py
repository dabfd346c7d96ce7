"""The coordinator's side of set-up: agree on the data, then learn the problem's constants."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rsnag_common import messages as m
from rsnag_common.agreement import agree
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.lanczos import operator_norm
from rsnag_common.limits import MAX_PARAMETERS
from rsnag_common.methods.base import weighted_sum
from rsnag_common.methods.conditioning import is_hard
from rsnag_common.problem import Problem, Site
from rsnag_common.remarks import remarks
from rsnag_common.schema import Schema
from rsnag_server.cluster import Cluster
from rsnag_server.meter import SETUP
from rsnag_server.options import Options
from rsnag_server.units import Units, pooled_units

log = logging.getLogger("rsnag")
Reply = TypeVar("Reply")


@dataclass(frozen=True)
class Study:
    """What set-up found. A user's own objective has no schema, and units that change nothing."""

    problem: Problem
    sites: tuple[Site, ...]
    schema: Schema | None
    units: Units

    @property
    def rows(self) -> int:
        return sum(site.rows for site in self.sites)

    @property
    def features(self) -> int:
        return self.problem.dimension if self.schema is None else self.schema.features

    @property
    def is_badly_scaled(self) -> bool:
        """Whether unscaled features have made the condition number extreme."""
        raw = self.schema is not None and self.units.scale is None
        large = self.problem.max_diagonal > 100
        return raw and large and is_hard(self.problem)


def study(cluster: Cluster, options: Options, start: Vector | None) -> tuple[Study, Vector | None]:
    """Run set-up. Also returns the first iterate: `start`, a site's own, or None for zero."""
    seats, model = cluster.roster.seats, options.model
    surveys = [m.Survey(model.selection, start is None and not seat.index) for seat in seats]
    outlines: list[m.Outline] = _step(cluster, surveys, m.Outline)
    offers = {seat.name: o.offer for seat, o in zip(seats, outlines, strict=True) if o.offer}
    if len(offers) == len(seats):
        schema = agree(offers, model.selection)
        for remark in remarks(offers, schema, model.selection):
            log.warning("%s", remark)
        found = _study_tables(cluster, options, schema, [offer.rows for offer in offers.values()])
        _check_start(start, found.problem.dimension)
    elif offers:
        raise InputError(
            f"Some workers hold data files ({', '.join(offers)}) and the others run their own "
            "objective. Start them all the same way."
        )
    else:
        start = outlines[0].start if start is None else start
        found = _study_objectives(cluster, options, outlines, start)
    if options.solver.constants == "exact":
        found = replace(found, problem=_exact_constants(cluster, found))
    return found, start


def _study_tables(cluster: Cluster, options: Options, schema: Schema, rows: list[int]) -> Study:
    model = options.model
    # With no penalty, scaling leaves a unique optimum where it is, and the stopping rule, which
    # then has only the gradient's norm to go by, is blind to small features without it.
    free_of_units = model.is_unpenalised and schema.features < sum(rows)
    scaled = model.standardize or (free_of_units and not options.solver.is_literal)

    def check(site: int, totals: m.Totals) -> m.Totals:
        if not (0 <= totals.weight < math.inf and totals.loss_curvature > 0 and totals.outputs):
            raise ProtocolError("totals that are impossible")
        moments = scaled and totals.mean_square_norm < math.inf
        for vector in (totals.means, totals.variances) if moments else ():
            sized(vector, schema.features)
        return totals

    totals: list[m.Totals] = _step(cluster, m.Encode(schema, scaled), m.Totals, check)
    weight, outputs = sum(total.weight for total in totals), totals[0].outputs
    if not weight:
        raise InputError("Every row has a weight of zero. Give some rows a positive weight.")
    shares = [total.weight / weight for total in totals]
    l2 = 1 / ((model.C or 1.0) * weight) if model.l2 is None else model.l2
    units = pooled_units(totals, shares, l2, model.intercept)
    free = outputs * model.intercept
    shape = _shape(schema.features * outputs + free, outputs, free, l2, schema.loss)
    define = m.Define(units.intercept_height, units.target_shift, units.shift, units.scale)
    problem, sites = _bound_constants(cluster, define, shape, rows, shares)
    return Study(problem, sites, schema, units)


def _study_objectives(
    cluster: Cluster, options: Options, outlines: Sequence[m.Outline], start: Vector | None
) -> Study:
    names, dimension = [seat.name for seat in cluster.roster.seats], outlines[0].dimension
    for name, outline in zip(names, outlines, strict=True):
        if outline.dimension != dimension or not (outline.dimension and outline.rows):
            raise InputError(
                f"{names[0]} has {dimension:,} parameters, but {name} has "
                f"{outline.dimension:,}. Every site must build the same model."
            )
    if options.solver.constants == "exact" or options.model.standardize:
        raise InputError(
            "--constants exact and --standardize are for data files. A site's own objective can "
            "state its constants in `smoothness`, and scale its own data."
        )
    _check_start(start, dimension)
    rows, model = [outline.rows for outline in outlines], options.model
    l2 = 1 / (model.C * sum(rows)) if model.C else model.l2 or 0.0
    shares = [count / sum(rows) for count in rows]
    shape = _shape(dimension, 1, 0, l2, "")
    problem, sites = _bound_constants(cluster, m.Define(start=start), shape, rows, shares)
    return Study(problem, sites, None, Units())


def _shape(dimension: int, outputs: int, free: int, l2: float, loss: str) -> Problem:
    """The problem with the constants of its penalty alone."""
    if dimension > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {dimension:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Use fewer features or classes."
        )
    return Problem(dimension, outputs, free, l2, l2, l2, l2 * (dimension - free), l2, loss)


def _bound_constants(
    cluster: Cluster, define: m.Define, shape: Problem, rows: list[int], shares: list[float]
) -> tuple[Problem, tuple[Site, ...]]:
    """The means of the sites' constants: the trace exactly, and the others from above."""
    found: list[m.Curvature] = _step(cluster, define, m.Curvature)
    table = np.array([[c.norm, c.trace, c.max_diagonal, c.mu] for c in found])
    for seat, constants in zip(cluster.roster.seats, table, strict=True):
        if not np.all((constants >= 0) & (constants < 1e150)):
            raise InputError(
                f"{seat.name} holds values too large to compute with. Rescale its features."
            )
    norm, trace, largest, mu = weighted_sum(shares, list(table)).tolist()
    floor = 0.0 if norm + shape.l2 else 1.0  # f is constant, and any positive L will do
    problem = replace(
        shape,
        mu=shape.mu + mu,
        smoothness=shape.smoothness + norm + floor,
        trace=shape.trace + trace + floor,
        max_diagonal=shape.max_diagonal + largest + floor,
    )
    sites = zip(rows, shares, found, strict=True)
    return problem, tuple(Site(n, share, c.held, c.nonzeros) for n, share, c in sites)


def _exact_constants(cluster: Cluster, found: Study) -> Problem:
    problem, shares = found.problem, [site.share for site in found.sites]

    def pooled(vector: Vector | None) -> Vector:
        def read(site: int, product: m.Product) -> Vector:
            return sized(product.vector, problem.dimension)

        products = cluster.exchange(SETUP, m.Multiply(vector), m.Product, read)
        penalised = np.ones(problem.dimension) if vector is None else vector
        return weighted_sum(shares, products) + problem.penalty_gradient(penalised)

    norm = operator_norm(pooled, problem.dimension, tolerance=1e-8)
    if not norm:
        return problem
    return replace(problem, smoothness=norm, max_diagonal=float(pooled(None).max()))


def _step(
    cluster: Cluster,
    requests: m.Down | Sequence[m.Down],
    kind: type[Reply],
    read: Callable[[int, Reply], Any] | None = None,
) -> list[Any]:
    """An exchange that changes the workers, and so must be repeated for a replacement."""
    replies = cluster.exchange(SETUP, requests, kind, read)
    cluster.journal.setup.append(cluster.frames)
    return replies


def _check_start(start: Vector | None, dimension: int) -> None:
    if start is not None and not (start.shape == (dimension,) and np.isfinite(start).all()):
        raise InputError(f"The first iterate must be a flat vector of {dimension} finite numbers.")


def sized(vector: Vector | None, length: int) -> Vector:
    """A vector from a worker, once it has passed inspection."""
    if vector is None or len(vector) != length:
        raise ProtocolError(f"a vector of the wrong size, where {length} values were due")
    if not np.isfinite(vector).all():
        raise ProtocolError("a vector with non-finite values")
    return vector
