"""R's model frame: the rows that a filter keeps, with a column for each variable of a formula.

It is an ordinary table, so kinds, empty cells and categories are settled as for any other job.
"""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from rsnag_common.formulas.algebra import SITE, Formula
from rsnag_common.formulas.tree import CONDITIONS, Expression
from rsnag_common.notices import Notice
from rsnag_common.schema import layout
from rsnag_common.schema.columns import Derivation, Schema, Selection, ShardInfo
from rsnag_common.schema.faults import refuse
from rsnag_common.schema.normalise import is_number
from rsnag_common.text import counted, listing, quote
from rsnag_worker.formulas import cells, products
from rsnag_worker.formulas.evaluation import Evaluator
from rsnag_worker.readers import Census, Query, Shard, Table
from rsnag_worker.readers.cells import UNKNOWN, Mask
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.errors import file_error
from rsnag_worker.readers.stored import ColumnType, Stored, Text

_UNDECIDED = (
    "of the condition is unknown, since a cell that it needs is empty. Pass --missing drop to "
    "leave such rows out"
)


def site_of(file_name: str) -> str:
    return re.sub(r"(?<=.)\.\w+(\.(gz|bz2|xz|zst|zip))?$", "", file_name, count=1)


def every_row(table: Table, schema: Schema, selection: Selection, site: str) -> Query:
    """Every row under a model's schema, even those outside the subgroup that it was fitted on."""
    if not (selection.formula or (selection.where and any(getattr(table, "names", ())))):
        return table.query(schema, selection)
    return Frame(table, selection, site, keeps_all=True).query(schema, selection)


class Frame:
    """It answers as a Table does, under the selection that it was made for."""

    def __init__(
        self, table: Table, selection: Selection, site: str, least: int = 1, keeps_all: bool = False
    ) -> None:
        if not (isinstance(table, ColumnTable) and table.header.named):
            cause = " has no columns with names, which --formula and --where need."
            raise file_error(table.origin.name, f"{cause} Save it as CSV or Parquet, with a header")
        self._raw, self._selection, self._site, self._least = table, selection, site, least
        self._formula = selection.formula and Formula(selection.formula)
        self._evaluator = Evaluator(table.origin, self._column)
        self._every = self._inside = np.ones(len(table.numbers), bool)
        self.removed = 0
        """The rows of which the filter is false."""
        self._site_used = ""
        if selection.where and (not keeps_all or self._has(selection.where)):
            truths = self._evaluator.truths(selection.where, self._every & (not keeps_all))
            self._inside, self.removed = truths == 1, int((truths == 0).sum())
            if selection.missing == "error" and not (keeps_all or self._evaluator.faults):
                undecided = table.origin.faults(np.isnan(truths), "--where", _UNDECIDED)
                self._evaluator.faults += undecided
        self._rows = self._every if keeps_all else self._inside
        self._rest: tuple[str, ...] = ()

    def subgroup(self) -> ColumnTable:
        """The rows that the filter keeps, with the file's own columns."""
        refuse(self._evaluator.faults)
        return self._kept(self._raw)

    def describe(self, selection: Selection) -> ShardInfo:
        has_rows, unread = self.used.any(), self._raw.faults
        if self._evaluator.faults or (unread and not has_rows):
            return ShardInfo(len(self._every), faults=(*unread, *self._evaluator.faults))
        info = ShardInfo(0)
        if has_rows:
            table, plain = self._training
            info = table.describe(plain)
        unmatched = (text for text, rows in self._evaluator.matches.items() if rows < self._least)
        return replace(
            info,
            dropped_rows=len(self._every) - self.removed - info.rows,
            derivation=Derivation(self.removed, self._site_used, self._rest, tuple(unmatched)),
        )

    def census(self, selection: Selection) -> Census:
        if not self.used.any() or self._evaluator.faults:
            return Census(int(self._inside.sum()), {}, {}, ())
        table, plain = self._training
        census, found = table.census(plain), self.cells(self.used[self.used])
        counted_already = {*census.categories, plain.label if census.classes else None}
        found = {name: rows for name, rows in found.items() if f"I({name})" not in counted_already}
        return replace(census, cells=found)

    def cells(self, among: Mask) -> dict[str, int]:
        """The fewest rows that each derived column or interaction singles out, among those used."""
        if not self._formula:
            return {}
        (table, plain), rows = self._training, np.flatnonzero(self.used)[among]
        conditions = self._evaluator.conditions.items()
        found = {name: cells.fewest([truths[self._rows][rows]]) for name, truths in conditions}
        return found | cells.of_terms(table, plain, self._formula.terms(self._rest), rows)

    @cached_property
    def used(self) -> Mask:
        """Which of the filter's rows are left once those with empty cells go."""
        if not self._rows.any():  # then the site need not even have the formula's columns
            return np.zeros(0, bool)
        table, plain = self._training
        return table.usable(plain)

    def encode(self, schema: Schema, selection: Selection) -> Shard:
        """Under `layout.one_hot(schema)`, so that cells can be filled in before terms cross."""
        if self.used.any():
            table, plain = self._training
            return table.encode(schema, plain)
        # One row of no weight, so that a site with no rows can answer as any other does.
        return Shard(np.zeros((1, schema.features)), np.zeros(1), np.zeros(1))

    def query(self, schema: Schema, selection: Selection) -> Query:
        if not (self._rows.any() or self._evaluator.faults):
            return Query(np.zeros((0, schema.features)), np.zeros(0, bool), None)
        outcome = self._formula and self._formula.outcome
        table, plain = self._derived(outcome if outcome and self._has(outcome) else None, False)
        refuse(self._evaluator.faults)
        found = table.query(layout.one_hot(schema), plain)
        warnings = list(found.warnings if schema.columns else ())
        if outside := int((self._rows & ~self._inside).sum()):
            text = f"The model is for rows where {selection.where}, and so not for"
            warnings.append(Notice("outside_subgroup", f"{text} {counted(outside, 'row')} here."))
        if self._site_used and found.unseen_categories:
            text = f"There is no column 'site', so the site was taken to be {quote(self._site)}."
            warnings.append(Notice("site_by_name", text))
        matrix = products.expanded(found.matrix, schema)
        return replace(found, matrix=matrix, warnings=tuple(warnings))

    @cached_property
    def _training(self) -> tuple[ColumnTable, Selection]:
        """The table with the job's features chosen, and the selection to read it under."""
        formula, name = self._formula, self._selection.weights
        if formula and name and (column := self._raw.header.by_name(name)) is not None:
            weights = self._raw.stored(column, self._selection.na).cells().as_numbers()
            weightless = self._rows & (weights == 0)
            self._rows = self._inside = self._rows & ~weightless  # or they could name a reference
            self.removed += int(weightless.sum())
        table, plain = self._derived(formula.outcome if formula else None, True)
        if not formula:
            return table, plain
        for name in (name for name in formula.variables if name in self._selection.drop):
            cause = f": --formula uses {quote(name)}, so --drop cannot leave it out"
            raise file_error(table.origin.name, f"{cause}. Take it out of the formula")
        if formula.has_rest:
            features = replace(table, chosen=None).header.for_training(plain).features
            self._rest = tuple(table.names[c] for c in features if c < len(self._raw.names))
        names = dict.fromkeys(name for term in formula.terms(self._rest) for name in term)
        chosen = tuple(column for name in names for column in table.header.visible([name]))
        return replace(table, chosen=chosen), plain

    def _derived(self, outcome: Expression | None, is_fit: bool) -> tuple[ColumnTable, Selection]:
        """The kept rows, with the derived columns after the file's own."""
        raw, formula, plain = self._raw, self._formula, self._selection
        if not formula:
            return self._kept(raw), plain
        categorical, numeric, added = list(plain.categorical), list(plain.numeric), {}
        for name, node in formula.variables.items():
            stored = self._evaluator.stored(node, self._inside)
            is_condition = bool(node.operands) and node.operands[0].operator in CONDITIONS
            if is_condition and node.operator in ("I", "C"):
                stored = _as_truths(stored)
            if node.operator == "C" or stored.text.kind is ColumnType.DERIVED:
                (categorical if node.operator == "C" or stored.text.words else numeric).append(name)
            added[name] = stored
        if formula.outcome:
            plain = replace(plain, label=formula.label if outcome else None)
        if outcome:  # which a prediction does without, wherever it is undefined
            added[formula.label or ""] = self._evaluator.stored(outcome, self._inside & is_fit)
        table = self._kept(_extended(raw, added))
        lacking = (name for name in formula.named if not table.header.visible([name]))
        drop = (*plain.drop, *(name for name in lacking if name != SITE))
        plain = replace(plain, categorical=tuple(categorical), numeric=tuple(numeric), drop=drop)
        return replace(table, chosen=()), plain

    def _kept(self, table: ColumnTable) -> ColumnTable:
        return table if self._rows.all() else table.take(self._rows)

    def _has(self, node: Expression) -> bool:
        return all(name == SITE or self._raw.header.visible([name]) for name in node.columns)

    def _column(self, name: str) -> Stored:
        raw, rows = self._raw, len(self._every)
        if (column := raw.header.by_name(name)) is not None:
            return raw.stored(column, self._selection.na)
        if name == SITE and self._site:
            self._site_used = self._site
            numbers = np.full(rows, float(self._site) if is_number(self._site) else np.nan)
            text = Text(np.zeros(rows, np.int32), (self._site,), kind=ColumnType.DERIVED)
            return Stored(numbers, text)
        cause = f" has no column {quote(name)}, which --formula or --where names"
        cure = "Correct the name, or put it in quotes if it is a value"
        held = f". It has {listing(raw.names, most=20)}"
        raise file_error(raw.origin.name, cause, cure, held)


def _extended(table: ColumnTable, columns: dict[str, Stored]) -> ColumnTable:
    """With those that it lacks, which like a folder's partitions have no position."""
    new = {name: each for name, each in columns.items() if not table.header.visible([name])}
    if not new:
        return table
    return replace(
        table,
        names=(*table.names, *new),
        numbers=np.column_stack([table.numbers, *(each.numbers for each in new.values())]),
        text=table.text | {c: each.text for c, each in enumerate(new.values(), len(table.names))},
        partitions=table.partitions + len(new),
    )


def _as_truths(stored: Stored) -> Stored:
    """A condition among the terms is a column of two categories, as in R."""
    codes = np.nan_to_num(stored.numbers, nan=UNKNOWN).astype(np.int32)
    text = Text(codes, ("False", "True"), kind=ColumnType.DERIVED)
    return Stored(np.full(len(codes), np.nan), text)
