"""Match the columns of one site with those of the others."""

from collections.abc import Callable, Mapping

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Column, ShardInfo, are_named
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote

# For each site, where it holds the schema's first, second, ... input column.
Places = dict[str, range | list[int]]


def line_up(shards: Mapping[str, ShardInfo], base: int) -> Places:
    """Sites with a header line up by name, and the others by position."""
    if any(len(info.columns) not in (0, info.width) for info in shards.values()):
        raise InputError("a site described its columns inconsistently")
    named = {site: info for site, info in shards.items() if are_named(info.columns)}
    places: Places = {site: _by_name(named, site) for site in named}
    shuffled = [site for site, held in places.items() if held != range(len(held))]
    for site, info in shards.items():
        if site not in named:
            if shuffled:
                raise InputError(
                    f"{site} has no column names, and {next(iter(named))} and {shuffled[0]} order "
                    f"their columns differently. Give the data at {site} a header"
                )
            places[site] = range(0 if info.lowest_index is None else base, info.width)
    widest = max(shards, key=lambda site: len(places[site]))
    for site, info in shards.items():
        if info.lowest_index is None and len(places[site]) < len(places[widest]):
            raise InputError(
                f"{widest} has {len(places[widest]):,} feature columns but {site} has "
                f"{len(places[site]):,}. Without names they line up by position, so export the "
                "same columns at both, or give both a header"
            )
    return places


def template(shards: Mapping[str, ShardInfo]) -> tuple[Column, ...]:
    """The columns of the site that the others line up with. None if all are unnamed numbers."""
    described = [info.columns for info in shards.values() if info.columns]
    return next(filter(are_named, described), described[0] if described else ())


def titles(shards: Mapping[str, ShardInfo]) -> Callable[[int], str]:
    """What messages call each of the schema's columns."""
    if are_named(columns := template(shards)):
        return lambda index: f"column {quote(columns[index].name)}"
    return lambda index: f"feature column {index + 1}"


def _by_name(named: Mapping[str, ShardInfo], site: str) -> range | list[int]:
    first = next(iter(named))
    own, firsts = named[site].columns, named[first].columns
    if own == firsts or [c.name for c in own] == [c.name for c in firsts]:
        return range(len(own))
    wanted = {name_key(column.name): column.name for column in named[first].columns}
    held = {name_key(column.name): column.name for column in named[site].columns}
    faults = [
        f"{lacker} lacks the column {listing(names)} that {holder} has"
        + ", or its policy keeps it hidden" * named[lacker].hides_columns
        for lacker, holder, names in (
            (site, first, [name for key, name in wanted.items() if key not in held]),
            (first, site, [name for key, name in held.items() if key not in wanted]),
        )
        if names
    ]
    if faults:
        raise InputError(f"{', and '.join(faults)}. Add or rename it, or leave it out with --drop")
    position = {key: index for index, key in enumerate(held)}
    return range(len(held)) if list(held) == list(wanted) else [position[key] for key in wanted]
