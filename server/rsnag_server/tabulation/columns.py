"""One list of columns from the sites' own, which may differ in names, kinds and levels."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.formulas.algebra import SITE
from rsnag_common.notices import Notice
from rsnag_common.schema.normalise import distinct, fold, is_number, name_key
from rsnag_common.text import listing, quote

Holders = dict[str, m.ColumnKind]
"""A column as each site that has it sees it."""

_KINDS = ("id", "number", "category", "date", "text", "unreadable", "empty")
"""Where the sites differ, the first of these prevails."""
_MOST_GROUPS = 50
_MOST_CELLS = 20_000


def checked(site: int, inventory: m.Inventory) -> m.Inventory:
    if any(column.kind not in _KINDS for column in inventory.columns):
        raise ProtocolError("a column of no known kind")
    return inventory


def lined_up(inventories: Mapping[str, m.Inventory]) -> list[Holders]:
    found: dict[str, Holders] = defaultdict(dict)
    for site, inventory in inventories.items():
        for column in inventory.columns:
            found[name_key(column.name)][site] = column
    if not found:
        raise InputError("No column is left to describe. Check --drop.")
    return list(found.values())


def agreed(holders: Holders) -> m.ColumnKind:
    columns = list(holders.values())
    kind = min((column.kind for column in columns), key=_KINDS.index)
    levels = (level for column in columns for level in column.levels if kind == "category")
    return m.ColumnKind(columns[0].name, kind, _in_order(levels))


def groups_by(name: str, columns: Sequence[m.ColumnKind]) -> tuple[str, ...]:
    """The levels of the column to group by, and '' for its empty cells."""
    groups: tuple[str, ...] = ()
    column = next((each for each in columns if name_key(each.name) == name_key(name)), None)
    if column is None and name not in ("", SITE):  # the figures are by site in any case
        names = listing((each.name for each in columns), most=20)
        raise InputError(f"No site has the column {quote(name)} of --by. They have {names}.")
    if column is not None:
        if not 0 < len(column.levels) <= _MOST_GROUPS:
            raise InputError(
                f"--by needs a column of up to {_MOST_GROUPS} values that recur, and {quote(name)} "
                "is not one. Choose another, or describe a range of it with --where."
            )
        groups = (*column.levels, "")
    if len(columns) * (1 + len(groups)) > _MOST_CELLS:
        raise InputError(
            f"{len(columns):,} columns are too many: a description holds {_MOST_CELLS:,}, and each "
            "group of --by counts them again. Leave some out with --drop."
        )
    return groups


def differences(holders: Holders, sites: list[str]) -> Iterator[Notice]:
    column = agreed(holders)
    name = quote(column.name)
    if lacking := [site for site in sites if site not in holders]:
        text = f"There is no column {name} at {listing(lacking)}, where it counts as empty."
        yield Notice("column_lacking", text, column=column.name, sites=lacking)
    worded = [site for site, own in holders.items() if own.kind == "category"]
    if worded and column.kind == "number":
        text = f"Column {name} holds categories at {listing(worded)}, and numbers elsewhere."
        text += " Pass --categorical to count its values."
        yield Notice("column_kinds_differ", text, column=column.name, sites=worded)


def _in_order(spellings: Iterable[str]) -> tuple[str, ...]:
    def key(level: str) -> tuple[bool, float, str]:
        return (False, float(level), "") if is_number(level) else (True, 0.0, fold(level))

    return tuple(sorted(distinct(spellings), key=key))
