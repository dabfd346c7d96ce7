"""Cross-validation over a path of penalties, each fit starting where the last ended.

A fold is a set-up of its own, in which its rows have no weight. So scaling and imputation see only
the training rows, and a site scores the others at its replica, with no model sent.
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
from rsnag_server import launch
from rsnag_server.coordinator import Ending
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.planning import planner
from rsnag_server.selection import evaluation
from rsnag_server.selection.group_folds import needs_spreading
from rsnag_server.selection.search import NULL_FIT, Search
from rsnag_server.setup import constants, phases, scaling
from rsnag_server.setup.terms import terms
from rsnag_server.state import RunState

log = logging.getLogger("rsnag")

Fit = Callable[[RunState, Options], Ending]

_ALL_ROWS = m.Fold(1, 1)
_L2_GRID = 1e-4, 1e4, 10
"""scikit-learn's."""
_L1_LENGTH = 20
_KEEPS_NOTHING = 1e100
_PAST_THE_BEST = 1.1
"""An automatic path ends once the first fold's loss has twice been this many times its least."""
_FAIR_SAMPLE = 500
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
    grid = sorted(set(validation.grid), reverse=is_l2)
    if not grid and not options.model.l1_ratio:
        values = np.geomspace(*_L2_GRID[:2], validation.path_length or _L2_GRID[2])
        grid = (1 / (values * weight) if is_l2 else values).tolist()
    search = Search(tables, weight, folds, grid, 0 if grid else NULL_FIT)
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
    def __init__(self, cluster: Cluster, options: Options, search: Search, fit: Fit) -> None:
        assert options.validation is not None
        self._cluster = cluster
        self._options = options
        self._validation = options.validation
        self._search = search
        self._fit = fit

    def run(self, state: RunState | None) -> Ending:
        """To the end of the fit on all rows. `state` is the fit that a checkpoint was taken in."""
        search = self._search
        while True:
            path = self._path()
            search.last_step = len(path) - 1
            if state is None and (state := self._begin_stage(path)) is None:
                search.stage += 1
                continue
            ending = self._fit(state, self._fit_options(state))
            if search.is_refitting:
                self._conclude(state, ending)
                return ending
            self._take(state, ending)
            search.rounds += state.position.rounds
            search.seconds += state.position.seconds
            if search.stage != NULL_FIT and search.step + 1 < len(self._path()):
                search.step += 1
                state = launch.retarget(
                    self._cluster, state, self._problem(state.setup, path[search.step])
                )
            else:
                search.stage, search.step, state = search.stage + 1, 0, None

    def _path(self) -> list[float]:
        """The values that this stage fits, in order."""
        search = self._search
        if search.stage == NULL_FIT:
            return [_KEEPS_NOTHING if self._validation.grid_option == "l2" else 1 / _KEEPS_NOTHING]
        if search.stage < search.folds:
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

    def _begin_stage(self, path: list[float]) -> RunState | None:
        """None for a fold that is left out."""
        cluster, search = self._cluster, self._search
        is_fold = 0 <= search.stage < search.folds
        options = self._with_penalty(path[2 * len(path) // 3])
        totals = self._hold_out(is_fold)
        if is_fold:
            if objection := self._objection(totals.totals):
                search.warnings.append(objection)
                return None
            log.info("Fold %d of %d.", search.stage + 1, search.folds)
            search.scores.append([])
        setup = phases.define(cluster, options, search.tables, totals)
        if search.stage == search.folds and len(path) == 1:
            return launch.plan_and_launch(cluster, setup, options)
        plan, reason = planner.choose(setup.problem, setup.sites, options)
        setup = replace(setup, problem=self._problem(setup, path[0]))
        return launch.first_state(cluster, setup, Task(setup.problem, plan), options, reason)

    def _objection(self, totals: m.Totals) -> Notice | None:
        """Why a fold with these training rows could say nothing about the penalty."""
        fold = self._search.stage + 1
        if totals.weight == self._search.weight:
            return Notice("fold_left_out", f"Fold {fold} holds no rows, and was left out.")
        classes = enumerate(self._search.tables.schema.classes)
        unseen = [name for number, name in classes if number in totals.absent_classes]
        if unseen and self._options.model.intercept:  # their loss is infinite under any penalty
            text = f"Fold {fold} holds every row of the class {listing(unseen)}, and was left out."
            return Notice("fold_left_out", text, classes=unseen)
        return None

    def _hold_out(self, is_fold: bool) -> scaling.PooledTotals:
        cluster, search, schema = self._cluster, self._search, self._search.tables.schema
        sites = range(len(search.tables.rows))
        folds = [_ALL_ROWS for _ in sites]
        if is_fold and self._validation.cv == "sites":
            folds[search.stage] = m.Fold(1, 0)
        elif is_fold:
            seeds = (rng.word(self._options.solver.seed, 2 + site) for site in sites)
            folds = [m.Fold(search.folds, search.stage, s, search.spreads_groups) for s in seeds]
        means = self._means(folds) if schema.means and is_fold else None
        requests = [m.HoldOut(fold, self._options.model.standardize, means) for fold in folds]
        try:
            return scaling.gather_totals(cluster, requests, schema.features, search.tables.rows)
        except scaling.NoWeight:
            raise InputError(
                "One fold holds every row. Use --groups with more different values."
            ) from None

    def _means(self, folds: list[m.Fold]) -> Vector:
        count = len(layout.numeric(self._search.tables.schema)[0])
        return scaling.column_means(self._cluster, [m.Impute(fold) for fold in folds], count)

    def _take(self, state: RunState, ending: Ending) -> None:
        """Note what a fit along the way has shown."""
        search = self._search
        if search.stage == NULL_FIT:
            search.grid = self._l1_grid(state)
        elif search.stage == search.folds:
            self._trace(state, ending)
        else:
            search.scores[-1].append(
                evaluation.ask(self._cluster, m.Evaluate("fold"), search.tables.schema.loss)
            )
            if self._is_past_the_best():
                del search.grid[search.step + 1 :]
        if ending.status != "converged":
            text = (
                f"A fit at {self._validation.grid_option} = {self._path()[search.step]:.3g} "
                f"stopped short of its tolerance ({ending.reason}), so that point of the curve "
                "is less exact."
            )
            search.warnings.append(Notice("short_of_tolerance", text, reason=ending.reason))

    def _is_past_the_best(self) -> bool:
        """Only a large random fold can judge for the others."""
        search, validation = self._search, self._validation
        if len(search.scores) > 1 or validation.grid or validation.path_length:
            return False
        if validation.cv == "sites" or self._options.model.selection.groups is not None:
            return False
        if sum(each.rows for each in search.scores[0][0]) < _FAIR_SAMPLE:
            return False
        losses = search.curve("loss")
        return len(losses) > 2 and bool(min(losses[-2:]) > _PAST_THE_BEST * min(losses))

    def _conclude(self, state: RunState, ending: Ending) -> None:
        search = self._search
        if self._options.model.l1_ratio and len(search.nonzeros) < len(search.grid):
            self._trace(state, ending)
        best, option = search.best(self._options), self._validation.grid_option
        if len(search.grid) > 2 and best in (0, len(search.grid) - 1):
            search.warnings.append(best_at_an_end(option, search.grid[best]))

    def _l1_grid(self, state: RunState) -> list[float]:
        """From just below the penalty that keeps nothing, down by a factor that suits the shape."""
        half: Any = state.half
        search, validation = self._search, self._validation
        top = 0.94 * half.critical_l1() / self._options.model.l1_ratio
        if not 0 < top < _KEEPS_NOTHING**0.5:  # no feature has any gradient
            top = 1.0
        ratio = validation.path_ratio or (1e-2 if state.setup.rows < state.setup.features else 1e-3)
        strengths = np.geomspace(top, top * ratio, validation.path_length or _L1_LENGTH)
        grid = strengths if validation.grid_option == "l2" else 1 / (strengths * search.weight)
        return list(grid.tolist())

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
