"""What kind of thing a raw column holds, judged at one site, with no label and no refusal."""

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.schema.faults import refuse
from rsnag_common.schema.normalise import name_key
from rsnag_common.schema.tally import MAX_CATEGORIES
from rsnag_worker.policy import Policy
from rsnag_worker.readers.categories import SERIAL_NAME, look_like_ids, tally_of
from rsnag_worker.readers.cells import Cells
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.stored import ColumnType, Stored
from rsnag_worker.tabulation.suppression import has_no_small_count, withheld

_FEW_LEVELS = 5
_HARDLY_RECURRING = 0.6

RawColumn = tuple[m.ColumnKind, Cells]


def raw_columns(
    table: ColumnTable, survey: m.Survey, policy: Policy, noise: Vector
) -> dict[str, RawColumn]:
    """By the key of each name. A column without a name of its own goes by its position."""
    roles, found = table.header.for_description(survey.selection), {}
    doubts = list(table.doubts(roles, survey.selection, np.ones(len(table.numbers), bool)))
    dated = {d.column for d in table.origin.doubts if d.is_of_kind} & {d.column for d in doubts}
    refuse(doubt for doubt in doubts if doubt.column not in dated)
    for column in roles.features:
        name = table.names[column]
        if not name or name_key(name) in found:
            name = f"{name} {column + 1}".strip()
        stored = table.stored(column, survey.selection.na)
        is_declared = column in roles.categorical or name_key(name) == name_key(survey.by)
        is_text = stored.text.kind >= ColumnType.CATEGORY or stored.is_mostly_text()
        is_text = (
            is_declared or (is_text and column not in roles.numeric) or bool(stored.text.fault)
        )
        cells = stored.cells(text=is_text, spelled=is_text).without_blanks()
        if cells.is_empty.all():
            kind = "unreadable" if stored.text.fault and not stored.text.spellings else "empty"
        elif table.header.title(column) in dated and not is_declared:
            kind = "date"
        elif not is_text:
            kind = "id" if column not in roles.numeric and _is_id(name, cells) else "number"
        elif not is_declared and _is_date(table, stored, cells):
            kind = "date"
        else:
            kind = "category" if _recurs(cells, policy) else "text"
        described = m.ColumnKind(name, kind)
        if kind == "category":
            described = _with_levels(name, cells, policy.min_category_rows, noise)
        found[name_key(name)] = described, cells
    return found


def _is_id(name: str, cells: Cells) -> bool:
    filled = ~np.isnan(cells.numbers)
    if not (SERIAL_NAME.search(name) and filled.sum() > _FEW_LEVELS):
        return False
    return bool(look_like_ids(cells.numbers[:, None], filled, [name]))


def _is_date(table: ColumnTable, stored: Stored, cells: Cells) -> bool:
    tally = tally_of(0, cells, table.origin, typed=True)
    return bool(stored.text.fault) or 2 * tally.dates >= tally.filled


def _recurs(cells: Cells, policy: Policy) -> bool:
    counts = cells.counts().values()
    most = max(_FEW_LEVELS, _HARDLY_RECURRING * sum(counts))
    limit = MAX_CATEGORIES if policy.max_categories is None else policy.max_categories
    return len(counts) <= min(most, limit)


def _with_levels(name: str, cells: Cells, least: int, noise: Vector) -> m.ColumnKind:
    """Only the levels whose counts may leave are named."""
    levels = list(cells.counts())
    places = cells.positions(levels)
    parts = [np.flatnonzero(places == place) for place in range(len(levels))]
    hidden = withheld(
        parts, parts[0][:0], lambda rows: has_no_small_count([len(rows)], least), noise
    )
    shown = tuple(level for place, level in enumerate(levels) if place not in hidden)
    return m.ColumnKind(name, "category", shown, has_others=bool(hidden))
