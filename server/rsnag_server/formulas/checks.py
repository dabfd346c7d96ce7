"""What the sites' descriptions show of a formula or a filter that the analyst did not intend."""

from collections.abc import Iterator, Mapping

from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import SITE, Formula
from rsnag_common.limits import MIN_MASKED_SITES
from rsnag_common.notices import Notice
from rsnag_common.schema.columns import Derivation, Schema, Selection, ShardInfo
from rsnag_common.schema.normalise import name_key, value_key
from rsnag_common.text import listing, quote


def with_rows(shards: Mapping[str, ShardInfo], is_masked: bool) -> dict[str, ShardInfo]:
    """The sites that have a say in the schema. The others take part, and weigh nothing."""
    found = {site: info for site, info in shards.items() if info.rows or not info.derivation}
    named = ((site, info.derivation, info.rows) for site, info in shards.items())
    _check_site_names({site: d.site for site, d, rows in named if d and (rows or d.site)})
    if not found:
        filtered = sum(info.derivation.filtered_rows for info in shards.values() if info.derivation)
        dropped = sum(info.dropped_rows for info in shards.values())
        raise InputError(
            f"No site has a row left: --where removes {filtered:,}, and {dropped:,} have empty "
            f"cells. {' '.join(_unmatched(shards)) or 'Widen the filter, or use other columns.'}"
        )
    if is_masked and len(found) < MIN_MASKED_SITES:
        raise InputError(
            f"Only {listing(found)} would have rows, and --secure-aggregation needs "
            f"{MIN_MASKED_SITES} sites that do, or the totals would show a site's own sums. "
            "Widen --where, or use columns with fewer empty cells."
        )
    return found


def warnings(
    shards: Mapping[str, ShardInfo], schema: Schema, selection: Selection, is_masked: bool
) -> Iterator[Notice]:
    yield from _unmatched(shards)
    if empty := [site for site, info in shards.items() if not info.rows]:
        text = f"No row is left at {listing(empty)}, after --where and the rule for empty cells."
        yield Notice("site_without_rows", text, sites=empty)
    if (
        is_masked
        and selection.formula
        and SITE in map(name_key, Formula(selection.formula).columns)
    ):
        text = "A term in `site` has features that one site alone holds, so masks do not hide"
        yield Notice("site_term", f"{text} that site's own sums for them.")
    if new := [name for info in shards.values() for name in info.new_columns]:
        yield joined(list(dict.fromkeys(new)), "since a site started")
    for column in schema.columns if selection.formula else ():
        if len(column.categories) == 1:
            text = f"In the rows used, {quote(column.name)} is always {quote(column.categories[0])}"
            yield Notice("one_level", f"{text}, so its effect cannot be estimated.")


def joined(columns: list[str], since: str) -> Notice:
    text = f"The model takes in {listing(columns, most=12)}, which the data has gained {since}."
    cure = "Name the model's columns with --formula, or leave these out with --drop."
    return Notice("new_columns", f"{text} {cure}", columns=columns)


def exclusions(info: ShardInfo) -> dict[str, int]:
    """What became of a site's rows, for the report."""
    filtered = (info.derivation or Derivation()).filtered_rows
    return {
        "read": filtered + info.dropped_rows + info.rows,
        "filtered": filtered,
        "dropped": info.dropped_rows,
        "used": info.rows,
        "imputed_cells": sum(info.gaps),
    }


def _unmatched(shards: Mapping[str, ShardInfo]) -> Iterator[Notice]:
    each = [set((info.derivation or Derivation()).unmatched) for info in shards.values()]
    for text in sorted(set.intersection(*each)):
        cause = f"No site has the value {text}, or enough rows of it to say so."
        yield Notice("unmatched_value", f"{cause} Check its spelling.")


def _check_site_names(names: Mapping[str, str]) -> None:
    """`site` must be a column at every site, or at none and then tell them apart."""
    lacking = [site for site, name in names.items() if name]
    if 0 < len(lacking) < len(names):
        raise InputError(
            f"There is no column 'site' at {listing(lacking)}, but the other sites have one. Give "
            "it to all of them, or rename it, so that `site` means one thing."
        )
    if len({value_key(names[site]) for site in lacking}) < len(lacking):
        raise InputError(
            f"`site` cannot tell {listing(lacking)} apart. Give each site a file or a --name of "
            "its own, or give the data a column 'site'."
        )
