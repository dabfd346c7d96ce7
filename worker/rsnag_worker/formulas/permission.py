"""What a site refuses from a job's wording alone, before it has looked at any row."""

from collections.abc import Iterator, Sequence

from rsnag_common.formulas.algebra import SITE, Formula
from rsnag_common.schema.columns import Selection
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import quote
from rsnag_worker.policy import Breach, Policy
from rsnag_worker.readers import Table
from rsnag_worker.readers.column_table import ColumnTable


def breaches(
    policy: Policy, selection: Selection, dropped: Sequence[str], table: Table
) -> Iterator[Breach]:
    """`dropped` is the site's own --drop. Whether a hidden column exists is not given away."""
    if isinstance(table, ColumnTable):
        dropped = [*dropped, *(table.names[column] for column in table.header.find_all(dropped))]
    formula = selection.formula and Formula(selection.formula)
    named = [name for each in (formula, selection.where) if each for name in each.columns]
    hidden = [name for name in named if name_key(name) in map(name_key, dropped)]
    if policy.columns is not None:
        allowed = {SITE, *map(name_key, policy.columns)}
        label = None if formula and formula.outcome else selection.label
        options = filter(None, [label, *selection.row_columns.values()])
        named += [name for name in options if not name.lstrip("+-").isdecimal()]
        hidden += [name for name in named if name_key(name) not in allowed]
    for name in dict.fromkeys(hidden):
        yield Breach(f"column {quote(name)} is hidden from jobs", "", "do without that column")
    if not policy.derived and (selection.where or (formula and formula.derives)):
        rule = "derived = false forbids filters, derived columns and interactions"
        yield Breach(rule, "", "leave out --where, and give --formula only columns and C()")
