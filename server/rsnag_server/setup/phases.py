"""The phases of set-up in their order, and what they establish."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.losses import LOSSES
from rsnag_common.methods import newton
from rsnag_common.methods.conditioning import is_hard
from rsnag_common.problem.task import Problem, Site
from rsnag_common.schema import layout
from rsnag_common.schema.columns import Schema, Selection, ShardInfo, are_named
from rsnag_common.text import listing
from rsnag_server.formulas import checks
from rsnag_server.formulas.coding import with_terms
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import SETUP
from rsnag_server.options import ModelOptions, Options
from rsnag_server.setup import coarse_scaling, constants, fine_tuning, scaling
from rsnag_server.setup.agreement import agree, with_empty_levels
from rsnag_server.setup.classes import with_event
from rsnag_server.setup.column_kinds import opening, settle
from rsnag_server.setup.scaling import Units
from rsnag_server.setup.schema_warnings import event_warnings, schema_warnings
from rsnag_server.setup.terms import features_of

log = logging.getLogger("rsnag")


@dataclass(frozen=True)
class ProblemSetup:
    """What set-up found. A user's own objective has no schema, and units that change nothing."""

    problem: Problem
    sites: tuple[Site, ...]
    schema: Schema | None
    units: Units
    weight: float
    """Of all the rows."""
    recipe: bytes = b""
    """For fine-tuning: what x stands for."""

    @property
    def rows(self) -> int:
        return sum(site.rows for site in self.sites)

    @property
    def features(self) -> int:
        return self.problem.dimension if self.schema is None else self.schema.features

    def fitted_model(self, x: Vector, selection: Selection) -> m.FittedModel:
        """The iterate x in the data's own units."""
        if self.schema is None:
            return m.FittedModel(None, Selection(), x, np.zeros(1), self.recipe)
        coef, intercept = self.units.coefficients(x, self.problem.outputs)
        if len(coef) > 1 and not (self.problem.mu or self.problem.l1):
            coef = coef - coef.mean(axis=0)  # softmax ignores a common offset, and nothing fixed it
        return m.FittedModel(self.schema, selection, coef.ravel(), intercept)

    @property
    def can_separate(self) -> bool:
        """Whether a row's loss can fall for ever, so that there may be no optimum."""
        return self.schema is not None and LOSSES[self.schema.loss].can_separate

    @property
    def is_badly_scaled(self) -> bool:
        """Whether unscaled features have made the condition number extreme."""
        raw = self.schema is not None and self.units.scale is None
        large = self.problem.max_diagonal > (1e6 if self.problem.l1 else 100)
        return raw and large and is_hard(self.problem)


@dataclass(frozen=True)
class Tables:
    """The sites' data files, as they have agreed to encode them."""

    schema: Schema
    rows: list[int]

    def wants_moments(self, options: Options) -> bool:
        # With no penalty, scaling leaves a unique optimum where it is, and easier to reach.
        free_of_units = options.model.is_unpenalised and self.schema.features < sum(self.rows)
        return options.model.standardize or (free_of_units and not options.solver.is_literal)


def set_up(
    cluster: Cluster, options: Options, start: Vector | None
) -> tuple[ProblemSetup, Vector | None]:
    """Also returns the first iterate: `start`, a site's own, or None for zero."""
    found = describe(cluster, options, want_start=start is None)
    if isinstance(found, Tables):
        coarse = start is None and coarse_scaling.suits(cluster, options, found.schema.features)
        request = m.Encode(found.schema, found.wants_moments(options) and not coarse, False, coarse)
        totals = scaling.gather_totals(cluster, request, found.schema.features, found.rows)
        setup = define(cluster, options, found, totals)
        _check_start(start, setup.problem.dimension)
        return setup, start
    if start is None and options.start_from is None:
        start = found[0].start
    return _set_up_objectives(cluster, options, found, start), start


def describe(cluster: Cluster, options: Options, want_start: bool) -> Tables | list[m.Description]:
    """Agree on the schema, or if the sites run their own objectives, hear what those are."""
    seats, selection = cluster.roster.seats, options.model.selection
    requests = [
        m.Describe(opening(selection), want_start and not seat.index, m.REVISION) for seat in seats
    ]
    descriptions: list[m.Description] = cluster.exchange(SETUP, requests, m.Description)
    shards = {seat.name: d.info for seat, d in zip(seats, descriptions, strict=True) if d.info}
    if not shards:
        return descriptions
    if len(shards) < len(seats):
        raise InputError(
            f"Some workers hold data files ({', '.join(shards)}) and the others run their own "
            "objective. Start them all the same way."
        )

    def ask(selections: dict[str, Selection]) -> dict[str, ShardInfo]:
        again = [
            replace(first, selection=selections.get(seat.name, first.selection))
            for seat, first in zip(seats, requests, strict=True)
        ]
        answers = zip(seats, cluster.exchange(SETUP, again, m.Description), strict=True)
        return {s.name: each.info or shards[s.name] for s, each in answers if s.name in selections}

    is_masked = cluster.masks is not None
    held = settle(checks.with_rows(shards, is_masked), selection, ask)
    shards |= held
    schema = agree(held, selection)
    if options.model.needs_classes and not schema.classes:
        raise InputError(
            f"The label {schema.label!r} holds fractions or many different numbers, so it was not "
            "taken for classes. Use a regressor, or spell the classes as words."
        )
    reordered = event_warnings(shards, schema) if options.model.event is None else ()
    for warning in (*schema_warnings(shards, schema, selection), *reordered):
        log.warning("%s", warning)
    cluster.roster.warnings += checks.warnings(shards, schema, selection, is_masked)
    formula = None if selection.formula is None else Formula(selection.formula)
    if are_named(schema.columns) and (formula is None or formula.has_rest):
        log.info("Columns: %s.", listing((column.name for column in schema.columns), most=30))
    for seat in seats:
        seat.exclusions = checks.exclusions(shards[seat.name])
    if formula is not None:
        schema = with_terms(schema, formula, held, options.model.intercept)
    elif options.model.standard_errors:
        schema = with_empty_levels(schema, held)
        for seat in seats:
            releases.check(seat.name, seat.revision, releases.of_schema(schema))
    schema = with_event(schema, options.model.event)
    if is_masked and schema.means:
        schema = _with_masked_means(cluster, schema)
    return Tables(schema, [info.rows for info in shards.values()])


def _with_masked_means(cluster: Cluster, schema: Schema) -> Schema:
    """The descriptions left out the columns' sums, which add up only once the columns line up."""
    columns, means = layout.numeric(schema)[0], np.zeros(len(schema.means))
    request = m.Impute(m.Fold(1, 1), schema)
    means[columns] = scaling.column_means(cluster, [request] * cluster.roster.size, len(columns))
    return replace(schema, means=tuple(means.tolist()))


def define(
    cluster: Cluster, options: Options, tables: Tables, pooled: scaling.PooledTotals
) -> ProblemSetup:
    """Choose the units for encoded rows, then have the objectives built and measured."""
    model, schema, rows = options.model, tables.schema, tables.rows
    totals, shares, exact = pooled.totals, pooled.shares, None
    if pooled.coarse:
        totals, exact = coarse_scaling.with_moments(cluster, pooled, schema.features)
    weight, outputs = totals.weight, totals.outputs
    intercepts = outputs * model.intercept
    dimension = schema.features * outputs + intercepts
    spared = features_of(schema, model.unpenalised, "--unpenalised")
    unpenalised = tuple(feature * outputs + k for feature in spared for k in range(outputs))
    problem = constants.shape(dimension, outputs, intercepts, schema.loss, unpenalised)
    problem = constants.penalised(problem, model, weight)
    if model.standard_errors:
        _check_inference(problem, model)
    may_centre = not options.solver.is_literal and cluster.roster.revision >= releases.CENTRING
    units = scaling.pooled_units(
        totals,
        LOSSES[schema.loss],
        problem.penalty.curvature,
        model.intercept,
        schema.features * may_centre,
    )
    request = units.request()
    if exact is not None:
        request = coarse_scaling.request(units, exact)
        units = Units.of(request, units.row_norm, schema.features)
    problem, sites = constants.bound(cluster, request, problem, rows, shares, weight)
    if options.solver.constants == "exact":
        problem = constants.exact(cluster, problem, sites)
    return ProblemSetup(problem, sites, schema, units, weight)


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
    model = options.model
    if model.l1_ratio or model.unpenalised or model.standard_errors:
        raise InputError(
            "--l1-ratio, --unpenalised and --standard-errors are for linear models on data files."
        )
    if model.selection.formula or model.selection.where:
        raise InputError("--formula and --where are for data files with named columns.")
    if options.solver.constants == "exact" or model.standardize:
        raise InputError(
            "--constants exact and --standardize are for data files. A site's own objective can "
            "state its constants in `smoothness`, and scale its own data."
        )
    if any(description.batch_size for description in descriptions):
        problem, recipe = fine_tuning.agree(cluster, options, descriptions, start is not None)
    else:
        problem, recipe = constants.shape(dimension, 1, 0, ""), b""
    _check_start(start, dimension)
    rows = [description.rows for description in descriptions]
    weights = [d.rows if d.weight is None else d.weight for d in descriptions]
    if not 0 < sum(weights) < math.inf or min(weights) < 0:
        raise InputError("No row counts: every target is ignored, or has a weight of zero.")
    shares, total = [weight / sum(weights) for weight in weights], sum(weights)
    if cluster.masks is not None:  # the descriptions left out the weights
        total = cluster.ask(SETUP, m.Recentre(), m.Totals).pooled.weight
    problem = constants.penalised(problem, model, sum(rows))
    problem, sites = constants.bound(
        cluster, m.Define(recipe=recipe, start=start), problem, rows, shares, total
    )
    return ProblemSetup(problem, sites, None, Units(), sum(rows), recipe)


def _check_inference(problem: Problem, model: ModelOptions) -> None:
    """Refuse, before any round, a model that can have no standard errors."""
    if problem.outputs > 1:
        raise InputError(
            f"{model.errors_flag} is for logistic, squared and Poisson loss, and this label has "
            f"{problem.outputs} classes. Fit one class against the rest, or leave it out."
        )
    if not (LOSSES[problem.loss].is_likelihood or model.robust):
        raise InputError(
            f"--standard-errors needs a loss that is a negative log-likelihood, and --loss "
            f"{problem.loss} does not say that it is one. Pass --robust instead."
        )
    newton.check_size(problem)


def _check_start(start: Vector | None, dimension: int) -> None:
    if start is not None and not (start.shape == (dimension,) and np.isfinite(start).all()):
        raise InputError(f"The first iterate must be a flat vector of {dimension} finite numbers.")
