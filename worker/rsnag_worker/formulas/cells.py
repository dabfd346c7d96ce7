"""The fewest rows that a derived column or an interaction singles out, for a policy to judge."""

import numpy as np

from rsnag_common.schema.columns import Selection
from rsnag_common.schema.normalise import distinct, name_key
from rsnag_worker.formulas.evaluation import cells_of
from rsnag_worker.readers.cells import Floats, Integers
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.stored import ColumnType


def of_terms(
    table: ColumnTable, selection: Selection, terms: list[tuple[str, ...]], rows: Integers
) -> dict[str, int]:
    """A column with two values counts as categories. Another adds no cells, but masks its zeros."""
    found, levels, nonzero = {}, {}, {}
    declared = set(map(name_key, selection.categorical))
    for name in dict.fromkeys(name for term in terms for name in term):
        stored = table.stored(table.header.visible([name])[0], selection.na)
        cells = cells_of(stored)
        values = cells.as_numbers()[rows]
        counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
        is_text = stored.text.kind >= ColumnType.CATEGORY or cells.not_numbers().any()
        if is_text or name_key(name) in declared:
            levels[name] = cells.positions(distinct(cells.spellings()))[rows].astype(np.float64)
            continue
        if len(counts) <= 2:
            levels[name] = values
        else:
            nonzero[name] = values != 0
        if stored.text.kind is ColumnType.DERIVED and len(counts):
            found[name] = int(counts.sum() - counts.max())
    for term in (term for term in terms if len(term) > 1):
        shown = np.logical_and.reduce([rows >= 0, *(nonzero[n] for n in term if n in nonzero)])
        codes = [levels[name][shown] for name in term if name in levels]
        found[":".join(term)] = fewest(codes) if codes else int(shown.sum())
    return found


def fewest(codes: list[Floats]) -> int:
    """The rows of the smallest cell in the cross-table of these columns, empty cells aside."""
    table = np.column_stack(codes)
    counts = np.unique(table[~np.isnan(table).any(axis=1)], axis=0, return_counts=True)[1]
    return int(min(counts, default=0))
