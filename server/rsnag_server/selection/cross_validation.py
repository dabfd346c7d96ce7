"""Cross-validation over a path of penalties, each fit starting where the last ended.

A fold is a set-up of its own, in which its rows have no weight. So scaling and imputation see only
the training rows, and a site scores the others at its replica, with no model sent. Folds go
side by side if every site's release allows it, and otherwise one after another.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.notices import Notice
from rsnag_common.problem.task import Problem, Task
from rsnag_common.schema import layout
from rsnag_common.text import listing
from rsnag_server import launch, queries
from rsnag_server.coordinator import Ending
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.planning import planner
from rsnag_server.queries import Steps
from rsnag_server.selection import evaluation, grid, side_by_side
from rsnag_server.selection.group_folds import needs_spreading
from rsnag_server.selection.search import NULL_FIT, Search, StageFit
from rsnag_server.setup import coarse_scaling, constants, phases, scaling
from rsnag_server.setup.terms import terms
from rsnag_server.state import RunState

log = logging.getLogger("rsnag")

Fit = Callable[[RunState, Options], Steps[Ending]]

_ALL_ROWS = m.Fold(1, 1)
_FOLD_SLACK, _LOOSEST = 100, 1e-4
_WIDE = 1000
"""From this many parameters the folds are fitted less exactly. That moves their losses far less
than another choice of folds would."""
_PLOTTED = 30


def begin(cluster: Cluster, options: Options) -> Search:
    """Agree on the data, and lay out the search."""
    validation = options.validation
    assert validation is not None
    tables = phases.describe(cluster, options, want_start=False)
    if not isinstance(tables, phases.Tables):
        raise InputError("Cross-validation needs data files, and these sites run objectives.")
    request = m.Encode(tables.schema, False, for_folds=True)
    totals = scaling.gather_totals(cluster, request, tables.schema.features, tables.rows).totals
    folds = len(tables.rows) if validation.cv == "sites" else int(validation.cv)
    if folds < 2:
        raise InputError("--cv sites needs two sites or more. Give a number of folds instead.")
    if validation.criterion == "accuracy" and not tables.schema.classes:
        raise InputError("Only a classifier has an accuracy to choose by.")
    weight, is_l2 = totals.weight, validation.grid_option == "l2"
    values = sorted(set(validation.grid), reverse=is_l2)
    if not values and not options.model.l1_ratio:
        values = grid.for_l2(validation, weight)
    search = Search(tables, weight, folds, values, 0 if values else NULL_FIT)
    if validation.cv == "sites" and options.model.selection.groups is not None:
        text = "With --cv sites each site is a fold, so a group with rows at two sites is in two."
        search.warnings.append(Notice("groups_across_folds", text))
    elif options.model.selection.groups is not None:
        search.spreads_groups = needs_spreading(cluster, folds, tables, weight)
    return search


def best_at_an_end(option: str, value: float) -> Notice:
    text = (
        f"The best {option}, {value:.3g}, is at the end of the values tried, so one beyond it may "
        "be better still."
    )
    return Notice("best_at_an_end", text, option=option, value=float(value))


def fold_tolerance(tol: float, parameters: int) -> float:
    """The tolerance of every fit but the last, which has `tol`."""
    return max(tol, min(_FOLD_SLACK * tol, _LOOSEST)) if parameters >= _WIDE else tol


class CrossValidation:
    def __init__(
        self, cluster: Cluster, options: Options, search: Search, fit: Fit, save: Callable[[], None]
    ) -> None:
        """`save` offers a checkpoint of the folds that are side by side."""
        assert options.validation is not None
        self._cluster = cluster
        self._options = options
        self._validation = options.validation
        self._search = search
        self._fit = fit
        self._save = save

    def run(self, state: RunState | None) -> Ending:
        """To the end of the fit on all rows. `state` is the fit that a checkpoint was taken in."""
        cluster, search = self._cluster, self._search
        fit = None
        if state is not None and not search.side_by_side:
            row = search.open_row() if 0 <= search.stage < search.folds else -1
            fit = StageFit(search.stage, row, search.step, state)
        while True:
            if fit is None and (search.side_by_side or self._begin_side_by_side()):
                side_by_side.run(cluster, search, self._follow, self._save)
                self._go_on_to(min(search.next_stage, search.folds))
                continue
            search.last_step = len(self._path(search.stage)) - 1
            if fit := fit or self._begin_stage(search.stage):
                ending = queries.alone(cluster, self._follow(fit))
                if search.is_refitting:
                    self._conclude(fit.state, ending)
                    return ending
            self._go_on_to(search.stage + 1)
            fit = None

    def _go_on_to(self, stage: int) -> None:
        search = self._search
        if stage == search.folds and grid.extend(search, self._options):
            log.info("The loss is still falling at the edge of the grid, so it is extended.")
            stage = 0
        search.stage, search.step = stage, 0

    def _begin_side_by_side(self) -> bool:
        """As many stages as there is room for. An L1 path on all rows goes beside the folds."""
        cluster, search = self._cluster, self._search
        fits, asked = search.side_by_side, self._validation.folds_at_once
        is_able = cluster.roster.revision >= releases.SIDE_BY_SIDE
        if not (is_able and asked != 1 and 0 <= search.stage < search.folds):
            return False
        room, trips = asked or side_by_side.MOST_FOLDS, cluster.round_trips
        last = search.folds if self._options.model.l1_ratio else search.folds - 1
        search.next_stage = search.stage
        while search.next_stage <= last and len(fits) < room:
            with cluster.in_fold(len(fits)):
                fit = self._begin_stage(search.next_stage, is_shared=True)
            search.next_stage += 1
            if fit is not None:
                fits[len(fits)] = fit
                room = asked or min(room, side_by_side.room_for(fit.state.setup))
        cluster.journal.folds.pop(len(fits), None)  # that of a fold that was left out
        search.rounds += cluster.round_trips - trips
        return True

    def _follow(self, fit: StageFit) -> Steps[Ending]:
        """Fit each value of the stage's path in turn."""
        search = self._search
        is_shared = bool(search.side_by_side)
        while True:
            if not is_shared:
                search.step = fit.step
            ending = yield from self._fit(fit.state, self._fit_options(fit.state))
            if search.is_refitting:
                return ending
            self._take(fit, ending, self._path(fit.stage, is_shared)[fit.step])
            if not is_shared:
                search.rounds += fit.state.position.rounds
                search.seconds += fit.state.position.seconds
            fit.step += 1
            if fit.step >= len(path := self._path(fit.stage, is_shared)):
                return ending
            problem = self._problem(fit.state.setup, path[fit.step])
            fit.state = launch.retarget(self._cluster, fit.state, problem)

    def _path(self, stage: int, is_shared: bool = False) -> list[float]:
        """The values that this stage fits, in order. Beside the folds, the best is not known."""
        search = self._search
        if stage == NULL_FIT:
            is_l2 = self._validation.grid_option == "l2"
            return [grid.KEEPS_NOTHING if is_l2 else 1 / grid.KEEPS_NOTHING]
        if stage < search.folds or is_shared:
            return search.grid
        if len(search.scores) < 2:
            causes = list(map(Notice.of, search.warnings[:3]))
            text = (
                f"Fewer than two folds can be used. {' '.join(causes)} Use other --groups or --cv, "
                "or merge rare classes."
            )
            classes = [name for cause in causes for name in cause.fields.get("classes", ())]
            raise InputError(Notice("too_few_folds", text, classes=classes))
        best = search.grid[search.best(self._options)]
        if not self._options.model.l1_ratio:
            return [best]
        return search.grid + [best] * (best != search.grid[-1])

    def _begin_stage(self, stage: int, is_shared: bool = False) -> StageFit | None:
        """At the first value that it has not fitted. None for a fold that is left out."""
        cluster, search = self._cluster, self._search
        whole_path, is_fold = self._path(stage, is_shared), 0 <= stage < search.folds
        totals = self._hold_out(stage)
        row, step = -1, min(len(search.nonzeros), len(whole_path) - 1)
        if is_fold:
            if objection := self._objection(stage, totals.totals):
                search.warnings += [objection] * (objection not in search.warnings)
                return None
            log.info("Fold %d of %d.", stage + 1, search.folds)
            row = search.open_row()
            step = len(search.scores[row])
        path = whole_path[step:]
        options = self._with_penalty(path[2 * len(path) // 3])
        setup = phases.define(cluster, options, search.tables, totals)
        if stage == search.folds and len(path) == 1 and not is_shared:
            return StageFit(stage, row, step, launch.plan_and_launch(cluster, setup, options))
        plan, reason = planner.choose(setup.problem, setup.sites, options)
        setup = replace(setup, problem=self._problem(setup, path[0]))
        state = launch.first_state(cluster, setup, Task(setup.problem, plan), options, reason)
        return StageFit(stage, row, step, state)

    def _objection(self, stage: int, totals: m.Totals) -> Notice | None:
        """Why a fold with these training rows could say nothing about the penalty."""
        fold = stage + 1
        if totals.weight == self._search.weight:
            return Notice("fold_left_out", f"Fold {fold} holds no rows, and was left out.")
        classes = enumerate(self._search.tables.schema.classes)
        unseen = [name for number, name in classes if number in totals.absent_classes]
        if unseen and self._options.model.intercept:  # their loss is infinite under any penalty
            text = f"Fold {fold} holds every row of the class {listing(unseen)}, and was left out."
            return Notice("fold_left_out", text, classes=unseen)
        return None

    def _hold_out(self, stage: int) -> scaling.PooledTotals:
        cluster, search, schema = self._cluster, self._search, self._search.tables.schema
        sites, is_fold = range(len(search.tables.rows)), 0 <= stage < search.folds
        folds = [_ALL_ROWS for _ in sites]
        if is_fold and self._validation.cv == "sites":
            folds[stage] = m.Fold(1, 0)
        elif is_fold:
            seeds = (rng.word(self._options.solver.seed, 2 + site) for site in sites)
            folds = [m.Fold(search.folds, stage, s, search.spreads_groups) for s in seeds]
        means = self._means(folds) if schema.means and is_fold else None
        coarse = coarse_scaling.suits(cluster, self._options, schema.features)
        exact = self._options.model.standardize and not coarse
        requests = [m.HoldOut(fold, exact, means, coarse) for fold in folds]
        try:
            return scaling.gather_totals(cluster, requests, schema.features, search.tables.rows)
        except scaling.NoWeight:
            raise InputError(
                "One fold holds every row. Use --groups with more different values."
            ) from None

    def _means(self, folds: list[m.Fold]) -> Vector:
        count = len(layout.numeric(self._search.tables.schema)[0])
        return scaling.column_means(self._cluster, [m.Impute(fold) for fold in folds], count)

    def _take(self, fit: StageFit, ending: Ending, value: float) -> None:
        """Note what a fit along the way has shown."""
        search = self._search
        if fit.stage == NULL_FIT:
            search.grid = grid.for_l1(fit.state, search, self._options)
        elif fit.stage == search.folds:
            self._trace(fit.state, ending)
        else:
            search.scores[fit.row].append(
                evaluation.ask(self._cluster, m.Evaluate("fold"), search.tables.schema.loss)
            )
            if fit.row == 0 and grid.is_past_the_best(search, self._options):
                search.cut_short(fit.step + 1)
        if ending.status != "converged":
            text = (
                f"A fit at {self._validation.grid_option} = {value:.3g} "
                f"stopped short of its tolerance ({ending.reason}), so that point of the curve "
                "is less exact."
            )
            search.warnings.append(Notice("short_of_tolerance", text, reason=ending.reason))

    def _conclude(self, state: RunState, ending: Ending) -> None:
        search = self._search
        if self._options.model.l1_ratio and len(search.nonzeros) < len(search.grid):
            self._trace(state, ending)
        best, option = search.best(self._options), self._validation.grid_option
        if len(search.grid) > 2 and best in (0, len(search.grid) - 1):
            search.warnings.append(best_at_an_end(option, search.grid[best]))

    def _trace(self, state: RunState, ending: Ending) -> None:
        search, names = self._search, terms(self._search.tables.schema)
        coef, _ = state.setup.units.coefficients(ending.x, state.setup.problem.outputs)
        largest = coef[np.abs(coef).argmax(axis=0), np.arange(coef.shape[1])]
        kept = np.flatnonzero(largest)
        values = {names[j]: float(largest[j]) for j in kept[np.argsort(-np.abs(largest[kept]))]}
        for name in [name for name in values if name not in search.paths][
            : _PLOTTED - len(search.paths)
        ]:
            search.paths[name] = [0.0] * len(search.nonzeros)
        for name, path in search.paths.items():
            path.append(values.get(name, 0.0))
        search.nonzeros.append(len(kept))

    def _fit_options(self, state: RunState) -> Options:
        stopping = self._options.stopping
        if self._search.is_refitting:
            return self._options
        tol = fold_tolerance(stopping.tol, state.task.problem.dimension)
        return replace(self._options, stopping=replace(stopping, tol=tol, target_loss=None))

    def _with_penalty(self, value: float) -> Options:
        given: dict[str, Any] = {self._validation.grid_option: value}
        if self._search.stage == NULL_FIT:  # so large an L2 part would swamp the gradient's scale
            given["l1_ratio"] = 1.0
        return replace(self._options, model=replace(self._options.model, **given))

    def _problem(self, setup: phases.ProblemSetup, value: float) -> Problem:
        return constants.penalised(setup.problem, self._with_penalty(value).model, setup.weight)
