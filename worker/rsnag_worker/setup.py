"""A site's side of set-up: from a table or a user's objective to the oracle that methods use."""

import hashlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.formulas.algebra import SITE
from rsnag_common.losses import LOSSES
from rsnag_common.methods.working_set import coarse_units
from rsnag_common.problem import evaluation, histogram
from rsnag_common.problem.oracle import Oracle
from rsnag_common.schema.columns import Schema, Selection, ShardInfo
from rsnag_common.schema.layout import one_hot
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import quote
from rsnag_worker.encoded_rows import EncodedRows
from rsnag_worker.formulas import permission
from rsnag_worker.formulas.frame import Frame
from rsnag_worker.objectives.custom import CustomOracle, Objective
from rsnag_worker.policy import HELD_OUT, JOB, NO_POLICY, REMOVED, TRAINING, Policy
from rsnag_worker.readers import Table
from rsnag_worker.scoring import ScoredRows
from rsnag_worker.tabulation.figures import Tabulator

_NO_TABLE = "a request about a table, but this site runs its own objective"


class Setup(ABC):
    """The steps are taken in order. From `hold_out` on they are taken again for each fold."""

    fingerprint: bytes
    policy: Policy = NO_POLICY
    test: Table | None = None
    """Rows to score, and never to train on."""
    counted_rows = 0
    """Those with a weight in the fit that was last defined; 0 if that is not known."""
    is_masked = False
    """Whether the job is."""

    @property
    def has_test(self) -> bool:
        return self.test is not None

    @abstractmethod
    def describe(self, request: m.Describe) -> m.Description: ...

    def encode(self, request: m.Encode) -> m.Totals:
        raise ProtocolError(_NO_TABLE)

    def impute(self, request: m.Impute) -> m.ColumnSums:
        raise ProtocolError(_NO_TABLE)

    def hold_out(self, request: m.HoldOut) -> m.Totals:
        raise ProtocolError(_NO_TABLE)

    @abstractmethod
    def recentre(self, request: m.Recentre) -> m.Totals: ...

    @property
    @abstractmethod
    def weight(self) -> float:
        """Of the rows that `define` is about to build on."""

    @abstractmethod
    def define(self, request: m.Define) -> tuple[Oracle, m.Curvature]: ...

    def score_fold(self, margins: Vector, binning: m.Binning | None) -> m.Evaluation:
        """The held-out rows, given the margins of all rows in the solver's units."""
        raise ProtocolError(_NO_TABLE)

    def score_model(
        self, model: m.FittedModel, on_test: bool, binning: m.Binning | None
    ) -> m.Evaluation:
        raise InputError(
            text := "it runs its own objective, and has no rows to score.", redacted=text
        )

    def tabulator(self, survey: m.Survey) -> Tabulator:
        text = "it runs its own objective, and has no columns to describe."
        raise InputError(text, redacted=text)


class TableSetup(Setup):
    """Each step lets go of the last one's copy of the data, which bounds a worker's memory."""

    stays = False
    new_columns: tuple[str, ...] = ()
    """Those that a standing site's file has gained since the site started."""

    def __init__(
        self,
        table: Table,
        identity: bytes,
        localise: Callable[[Selection], Selection] = lambda selection: selection,
        site: str = "",
    ) -> None:
        self.fingerprint = _hash(identity)
        self._table = table
        self._localise = localise
        self._site = site
        self._tabulators: dict[m.Survey, Tabulator] = {}

    def view(self, table: Table, selection: Selection) -> Table | Frame:
        """The table under a job's formula and filter, if the site allows them."""
        policy = self.policy
        refusals = permission.breaches(policy, selection, self._localise(Selection()).drop, table)
        replace(policy, is_enforced=True).apply(refusals)
        if not (selection.formula or selection.where):
            return table
        frame = Frame(table, selection, self._site, policy.least_bin)
        policy.apply(policy.too_few(frame.removed, REMOVED))
        return frame

    def describe(self, request: m.Describe) -> m.Description:
        policy, asked = self.policy, request.selection
        self._selection = selection = _for_clusters(self._table, self._localise(asked))
        self._view = view = self.view(self._table, selection)
        if policy is not NO_POLICY:
            policy.apply(policy.breaches(view.census(selection), JOB, selection))
        info = view.describe(selection)
        self._described_rows = info.rows
        if policy is not NO_POLICY:
            policy.apply(policy.thin_sums(filled_cells(info)))
        info = policy.cleared(info)
        if request.revision >= 2:
            new = _taken_unasked(self.new_columns, info, selection)
            info = replace(info, hides_columns=policy.columns is not None, new_columns=new)
        if self.stays and info.label and asked.label not in (None, selection.label):
            note = f"--label {quote(asked.label)} at a site that lacks it, and has its own --label"
            info = replace(info, ignored=(*info.ignored, f"{note} {quote(info.label)}"))
        return m.Description(info=info)

    def tabulator(self, survey: m.Survey) -> Tabulator:
        if survey not in self._tabulators:
            # The policy judges the column to group by as it would a label.
            selection = replace(self._localise(survey.selection), label=survey.by or None)
            view = self.view(self._table, selection)
            table = view.subgroup() if isinstance(view, Frame) else view
            self._tabulators = {
                survey: Tabulator(table, m.Survey(selection, survey.by), self.policy)
            }
        return self._tabulators[survey]

    def encode(self, request: m.Encode) -> m.Totals:
        schema = request.schema
        means = (math.nan,) * len(schema.means) if request.for_folds else schema.means
        shard = self._view.encode(replace(one_hot(schema), means=means), self._selection)
        is_judged = request.for_folds and self.policy is not NO_POLICY
        self._frame = self._view if is_judged and isinstance(self._view, Frame) else None
        del self._table, self._view
        self._rows = EncodedRows.of(shard, schema)
        del shard
        if request.for_folds:
            self._whole, self._rows = self._rows, replace(self._rows.filled())
        self._allowed: set[m.Fold] = set()
        if self.policy is not NO_POLICY:
            self.policy.apply(self.policy.breaches(self._rows.census(), JOB, self._selection))
        self._rows = self._rows.in_terms()
        return self._totals(request)

    def impute(self, request: m.Impute) -> m.ColumnSums:
        if (schema := request.schema) is not None:
            unfilled = replace(schema, means=(math.nan,) * len(schema.means))
            rows = EncodedRows.of(self._view.encode(one_hot(unfilled), self._selection), schema)
            counted = self._described_rows > 0  # a site with no rows encodes a stand-in
            return rows.sums(np.full(len(rows.targets), counted))
        self._check_folds(request.fold)
        return self._whole.sums(~self._whole.in_fold(request.fold))

    def hold_out(self, request: m.HoldOut) -> m.Totals:
        self._check_folds(request.fold)
        self._rows = self._whole.without(self._whole.in_fold(request.fold)).filled(request.means)
        self._rows = self._rows.in_terms()
        self._held_out = self._whole.weights - self._rows.weights
        return replace(self._totals(request), absent_classes=self._rows.absent_classes())

    def _totals(self, request: m.Encode | m.HoldOut) -> m.Totals:
        totals = self._rows.totals(request.want_moments or request.coarse)
        if not request.coarse or totals.means is None or totals.variances is None:
            return totals
        self._moments = totals.weight, totals.means, totals.variances
        is_finite = totals.mean_square_norm < math.inf
        coarse = coarse_units.pack_moments(totals.means, totals.variances) if is_finite else None
        return replace(totals, means=None, variances=None, coarse=coarse)

    def refine(self, request: m.Refine) -> m.Totals:
        (weight, means, variances), features = self._moments, list(request.features)
        return m.Totals(weight, 0.0, 0.0, 0, 0.0, means[features], variances[features])

    def recentre(self, request: m.Recentre) -> m.Totals:
        totals = self._rows.totals(want_moments=True)
        if request.centre is None or totals.means is None:
            return totals
        return replace(totals, means=totals.means - request.centre)

    @property
    def weight(self) -> float:
        return float(self._rows.weights.sum())

    def define(self, request: m.Define) -> tuple[Oracle, m.Curvature]:
        self._target_shift = request.target_shift
        self.counted_rows = int(np.count_nonzero(self._rows.weights))
        oracle = self._rows.objective(request)
        oracle.least_events = self.policy.least_bin
        del self._rows
        return oracle, oracle.curvature()

    def score_fold(self, margins: Vector, binning: m.Binning | None) -> m.Evaluation:
        schema = self._whole.schema
        if LOSSES[schema.loss].is_residual:
            margins = margins + self._target_shift
        return self._summarise(schema, margins, self._whole.targets, self._held_out, binning)

    def score_model(
        self, model: m.FittedModel, on_test: bool, binning: m.Binning | None
    ) -> m.Evaluation:
        table, schema = self.test if on_test else self._table, model.schema
        if table is None or schema is None:
            return m.Evaluation()
        asked = model.selection
        if self.stays and asked.label is None and has_column(table, schema.label):
            asked = replace(asked, label=schema.label)
        selection = self._localise(asked)
        query = self.view(table, selection).query(schema, selection)
        if not len(query.kept):
            return m.Evaluation(notes=("no row meets --where",))
        rows = ScoredRows.of(query, schema, model.coef, model.intercept)
        if not len(rows.targets):
            text = "no row has a label that the model can be scored on. Check --label."
            raise InputError(f"{table.origin.name}: {text}", redacted=text)
        self.policy.apply(self.policy.too_few(int((rows.weights > 0).sum()), "the set to score"))
        if schema.exposure and query.exposures is None:
            text = f"the rows to score lack the exposure column {schema.exposure!r}."
            raise InputError(text, redacted=text)
        notes = {
            "rows with empty cells were left out": not query.kept.all(),
            "rows with no label, or a class that the model lacks, were left out of the loss": (
                rows.unknown_rows or rows.unlabelled_rows
            ),
            "categories that the model lacks were given no weight": query.unseen_categories,
            "the rows lack the column of weights, and so count equally": (
                schema.weights and query.weights is None
            ),
        }
        summary = self._summarise(schema, rows.margins, rows.targets, rows.weights, binning)
        summary = replace(summary, unknown_weight=rows.unknown_weight or None)
        return replace(summary, notes=(*summary.notes, *filter(notes.get, notes)))

    def _check_folds(self, asked: m.Fold) -> None:
        """Every fold of this split at once, so that a refusal comes before any is fitted."""
        policy, whole = self.policy, self._whole
        if policy is NO_POLICY or asked in self._allowed:
            return
        others = range(asked.count) if asked.count > 1 else ()
        folds = dict.fromkeys([asked, *(replace(asked, index=index) for index in others)])
        for fold in folds:
            held_out = whole.in_fold(fold)
            census = whole.without(held_out).census()
            if self._frame is not None and census.rows:
                census = replace(census, cells=self._frame.cells(~held_out))
            breaches = [*policy.breaches(census, TRAINING, self._selection)]
            breaches += policy.too_few(int((whole.weights[held_out] > 0).sum()), HELD_OUT)
            if whole.schema.means:
                counts = whole.sums(~held_out).counts.astype(int).tolist()
                filled = dict(zip(whole.numeric_names, counts, strict=True))
                breaches += policy.thin_sums(filled, TRAINING)
            policy.apply(breaches)
        self._allowed = set(folds)

    def _summarise(
        self,
        schema: Schema,
        margins: Vector,
        targets: Vector,
        weights: Vector,
        binning: m.Binning | None,
    ) -> m.Evaluation:
        if self.is_masked:
            return histogram.summarise(LOSSES[schema.loss], margins, targets, weights, binning)
        policy = self.policy
        summary = evaluation.summarise(
            LOSSES[schema.loss], margins, targets, weights, policy.least_bin
        )
        bins = sum(payload.count // 3 for payload in summary.bins)
        if not policy.is_enforced and summary.rows < bins * policy.min_category_rows:
            policy.warn("bins", "This job sends bins of scores that hold only a row or two.")
        return summary


class ObjectiveSetup(Setup):
    def __init__(self, objective: Objective, name: str) -> None:
        dimension = getattr(objective, "dimension", None)
        self._rows = getattr(objective, "rows", None)
        if not (hasattr(objective, "value_and_gradient") and _is_count(dimension)):
            raise InputError(
                f"{type(objective).__name__} is not an objective. Give it a positive integer "
                "`dimension` and a method `value_and_gradient(x)`."
            )
        if self._rows is not None and not _is_count(self._rows):
            raise InputError(f"an objective's `rows` is a positive integer, not {self._rows!r}.")
        self._objective, self.counted_rows = objective, self._rows or 0
        self._oracle = CustomOracle(objective)
        identity = getattr(objective, "fingerprint", None)
        if identity is None:
            # Its value at a fixed point stands in for its data.
            sample = self._oracle.loss(rng.normals(0, objective.dimension) / 16)
            identity = f"{dimension} {self._rows} {sample:.6e}".encode()
        self.fingerprint = _hash(bytes(identity) + name.encode())

    def describe(self, request: m.Describe) -> m.Description:
        start = getattr(self._objective, "start", None) if request.want_start else None
        weight = getattr(self._objective, "total_weight", None)
        if weight is not None and not 0 <= weight < np.inf:
            raise InputError(f"an objective's `total_weight` cannot be {weight!r}.")
        if weight not in (None, self._rows) and not request.revision:
            raise InputError(
                "its loss weighs rows unequally, which needs rsnag 0.2 at the coordinator."
            )
        self.policy.apply(self.policy.too_few(self._rows or 0, "the objective"))
        return m.Description(
            weight=None if weight is None else float(weight),
            dimension=int(self._oracle.dimension),
            rows=int(self._rows or 1),
            start=self._oracle.checked(start(), "a start") if start else None,
        )

    def recentre(self, request: m.Recentre) -> m.Totals:
        return m.Totals(self.weight, 0.0, 1.0, 1, 0.0)

    @property
    def weight(self) -> float:
        weight = getattr(self._objective, "total_weight", None)
        return float((self._rows or 1) if weight is None else weight)

    def define(self, request: m.Define) -> tuple[Oracle, m.Curvature]:
        start = np.zeros(self._oracle.dimension) if request.start is None else request.start
        return self._oracle, self._oracle.curvature(start)


def _for_clusters(table: Table, selection: Selection) -> Selection:
    """`site` makes all these rows one cluster, unless the table has such a column."""
    if selection.cluster is not None and table.origin.part not in (None, (0, 1)):
        text = (
            "--cluster needs each cluster at one worker, and these rows were cut into runs for "
            "several. Pass --workers 1, or give each worker a file of whole clusters."
        )
        raise InputError(text, redacted=text)
    is_whole_site = selection.cluster == SITE and not has_column(table, SITE)
    return replace(selection, cluster=None) if is_whole_site else selection


def _taken_unasked(
    names: tuple[str, ...], info: ShardInfo, selection: Selection
) -> tuple[str, ...]:
    """Those of these columns that are features, though no formula names them."""
    named = set(map(name_key, selection.formula.columns if selection.formula else ()))
    unnamed = {column.name for column in info.columns if name_key(column.name) not in named}
    return tuple(name for name in names if name in unnamed)


def has_column(table: Table, name: str) -> bool:
    return bool(name) and name_key(name) in map(name_key, getattr(table, "names", ()))


def filled_cells(info: ShardInfo) -> dict[str, int]:
    """Behind each column's sum that a description holds."""
    names = [column.name for column in info.columns] or [""] * len(info.gaps)
    counts = (info.rows - gaps for gaps in info.gaps)
    found = enumerate(zip(names, counts, strict=False), 1)
    return {name or str(position): count for position, (name, count) in found}


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) > 0


def _hash(identity: bytes) -> bytes:
    return hashlib.sha256(identity).digest()[:16]
