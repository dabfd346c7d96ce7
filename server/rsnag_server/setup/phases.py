"""The phases of set-up in their order, and what they establish."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.methods.conditioning import is_hard
from rsnag_common.problem.task import Problem, Site
from rsnag_common.schema.columns import Schema
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.setup import constants, scaling
from rsnag_server.setup.agreement import agree
from rsnag_server.setup.scaling import Units
from rsnag_server.setup.schema_warnings import schema_warnings

log = logging.getLogger("rsnag")


@dataclass(frozen=True)
class ProblemSetup:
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


def set_up(
    cluster: Cluster, options: Options, start: Vector | None
) -> tuple[ProblemSetup, Vector | None]:
    """Also returns the first iterate: `start`, a site's own, or None for zero."""
    seats, selection = cluster.roster.seats, options.model.selection
    requests = [m.Describe(selection, start is None and not seat.index) for seat in seats]
    descriptions: list[m.Description] = cluster.set_up(requests, m.Description)
    shards = {seat.name: d.info for seat, d in zip(seats, descriptions, strict=True) if d.info}
    if len(shards) == len(seats):
        schema = agree(shards, selection)
        for warning in schema_warnings(shards, schema, selection):
            log.warning("%s", warning)
        setup = _set_up_tables(cluster, options, schema, [info.rows for info in shards.values()])
        _check_start(start, setup.problem.dimension)
    elif shards:
        raise InputError(
            f"Some workers hold data files ({', '.join(shards)}) and the others run their own "
            "objective. Start them all the same way."
        )
    else:
        start = descriptions[0].start if start is None else start
        setup = _set_up_objectives(cluster, options, descriptions, start)
    if options.solver.constants == "exact":
        setup = replace(setup, problem=constants.exact(cluster, setup.problem, setup.sites))
    return setup, start


def _set_up_tables(
    cluster: Cluster, options: Options, schema: Schema, rows: list[int]
) -> ProblemSetup:
    model = options.model
    # With no penalty, scaling leaves a unique optimum where it is, and the stopping rule, which
    # then has only the gradient's norm to go by, is blind to small features without it.
    free_of_units = model.is_unpenalised and schema.features < sum(rows)
    scaled = model.standardize or (free_of_units and not options.solver.is_literal)
    totals = scaling.gather_totals(cluster, schema, scaled)
    weight, outputs = sum(total.weight for total in totals), totals[0].outputs
    shares = [total.weight / weight for total in totals]
    intercepts = outputs * model.intercept
    dimension = schema.features * outputs + intercepts
    problem = constants.of_penalty(dimension, outputs, intercepts, schema.loss, model, weight)
    units = scaling.pooled_units(
        totals, shares, LOSSES[schema.loss], problem.penalty.curvature, model.intercept
    )
    define = m.Define(
        units.intercept_height,
        units.target_shift,
        units.shift,
        units.scale,
        None,
        units.loss_curvature,
    )
    problem, sites = constants.bound(cluster, define, problem, rows, shares)
    return ProblemSetup(problem, sites, schema, units)


def _set_up_objectives(
    cluster: Cluster, options: Options, descriptions: Sequence[m.Description], start: Vector | None
) -> ProblemSetup:
    names, dimension = [seat.name for seat in cluster.roster.seats], descriptions[0].dimension
    for name, description in zip(names, descriptions, strict=True):
        if description.dimension != dimension or not (dimension and description.rows):
            raise InputError(
                f"{names[0]} has {dimension:,} parameters, but {name} has "
                f"{description.dimension:,}. Every site must build the same model."
            )
    if options.solver.constants == "exact" or options.model.standardize:
        raise InputError(
            "--constants exact and --standardize are for data files. A site's own objective can "
            "state its constants in `smoothness`, and scale its own data."
        )
    _check_start(start, dimension)
    rows = [description.rows for description in descriptions]
    shares = [count / sum(rows) for count in rows]
    problem = constants.of_penalty(dimension, 1, 0, "", options.model, sum(rows))
    problem, sites = constants.bound(cluster, m.Define(start=start), problem, rows, shares)
    return ProblemSetup(problem, sites, None, Units())


def _check_start(start: Vector | None, dimension: int) -> None:
    if start is not None and not (start.shape == (dimension,) and np.isfinite(start).all()):
        raise InputError(f"The first iterate must be a flat vector of {dimension} finite numbers.")
