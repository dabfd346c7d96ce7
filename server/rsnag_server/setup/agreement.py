"""Turn the sites' descriptions into one schema, or say which sites disagree and how."""

import math
from collections.abc import Mapping
from dataclasses import replace

from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_FEATURES
from rsnag_common.schema.columns import (
    MAX_CATEGORIES,
    Column,
    Schema,
    Selection,
    ShardInfo,
    are_named,
)
from rsnag_common.schema.normalise import distinct, name_key, value_key
from rsnag_common.text import listing, quote
from rsnag_server.setup.classes import agree_on_classes


def agree(shards: Mapping[str, ShardInfo], selection: Selection) -> Schema:
    """The schema of the pooled data. It does not depend on the order of the sites.

    Show the user `schema_warnings` afterwards.
    """
    shards = dict(sorted(shards.items()))
    if empty := [info.empty for info in shards.values() if info.empty]:
        cells, rows = sum(each.cells for each in empty), sum(each.rows for each in empty)
        raise replace(empty[0], cells=cells, rows=rows).error()
    for site, info in shards.items():
        _check_info(site, info, selection)
    _check_selection(shards)
    base = _index_base(shards, selection)
    places = _line_up(shards, base or 0)
    columns = _columns(shards, places)
    width = max(len(held) for held in places.values())
    features = sum(len(column.categories) or 1 for column in columns) or width
    _check_features(shards, features)
    loss, classes = agree_on_classes(shards, selection.loss)
    return Schema(
        features=features,
        loss=loss,
        classes=classes,
        columns=columns,
        label=next((info.label for info in shards.values() if info.label), ""),
        index_base=base,
        means=_means(shards, places, columns, width) if selection.missing == "mean" else (),
        weights=next((info.weights for info in shards.values() if info.weights), ""),
        exposure=next((info.exposure for info in shards.values() if info.exposure), ""),
    )


# For each site, where it holds the schema's first, second, ... input column.
_Places = dict[str, range | list[int]]


def _check_info(site: str, info: ShardInfo, selection: Selection) -> None:
    """A description comes from another machine, so its parts may not fit together."""
    statistics = info.width if selection.missing == "mean" else 0
    if (
        info.rows < 1
        or not 0 <= info.width <= MAX_FEATURES + 1
        or len(info.columns) not in (0, info.width)
        or (info.columns and info.lowest_index is not None)
        or not len(info.sums) == len(info.gaps) == statistics
        or not all(map(math.isfinite, info.sums))
    ):
        raise InputError(
            f"{site} described its data inconsistently ({info.rows:,} rows, {info.width:,} "
            f"columns; the limit is {MAX_FEATURES:,}). Run the same rsnag version at every site"
        )


def _check_selection(shards: Mapping[str, ShardInfo]) -> None:
    """A column to drop may be absent at some sites. Absent at all of them, it is a slip."""
    unknown = set.intersection(*(set(info.absent) for info in shards.values()))
    if unknown:
        site, info = next(iter(shards.items()))
        names = listing((column.name for column in info.columns), most=12)
        held = f"has {names}" if are_named(info.columns) else "has no named columns"
        raise InputError(
            f"no site has the column {listing(sorted(unknown))} that --label or --drop names. "
            f"{site} {held}. Correct the option, and give one --drop for each column"
        )


def _check_features(shards: Mapping[str, ShardInfo], features: int) -> None:
    if features == 0:
        raise InputError(f"the data at {listing(shards)} has labels but no features")
    if features > MAX_FEATURES:
        widest = max(shards, key=lambda site: shards[site].width)
        raise InputError(
            f"{widest} brings the data to {features:,} features, and the limit is "
            f"{MAX_FEATURES:,}. Renumber the features without gaps, or leave some out"
        )


def _index_base(shards: Mapping[str, ShardInfo], selection: Selection) -> int | None:
    lowest = [o.lowest_index for o in shards.values() if o.lowest_index is not None]
    if not lowest:
        return None
    if selection.index_base == 1 and 0 in lowest:
        sites = listing(site for site, info in shards.items() if info.lowest_index == 0)
        raise InputError(f"--index-base is 1, but index 0 occurs at {sites}. Pass --index-base 0")
    return min(lowest) if selection.index_base is None else selection.index_base


def _line_up(shards: Mapping[str, ShardInfo], base: int) -> _Places:
    """Sites with a header line up by name, and the others by position."""
    named = {site: info for site, info in shards.items() if are_named(info.columns)}
    places: _Places = {site: _by_name(named, site) for site in named}
    shuffled = [site for site, held in places.items() if held != sorted(held)]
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


def _by_name(named: Mapping[str, ShardInfo], site: str) -> list[int]:
    first = next(iter(named))
    wanted = {name_key(column.name): column.name for column in named[first].columns}
    held = {name_key(column.name): column.name for column in named[site].columns}
    faults = [
        f"{lacker} lacks the column {listing(names)} that {holder} has"
        for lacker, holder, names in (
            (site, first, [name for key, name in wanted.items() if key not in held]),
            (first, site, [name for key, name in held.items() if key not in wanted]),
        )
        if names
    ]
    if faults:
        raise InputError(f"{', and '.join(faults)}. Add or rename it, or leave it out with --drop")
    position = {key: index for index, key in enumerate(held)}
    return [position[key] for key in wanted]


def _columns(shards: Mapping[str, ShardInfo], places: _Places) -> tuple[Column, ...]:
    described = [info.columns for info in shards.values() if info.columns]
    if not described:
        return ()
    template = next(filter(are_named, described), described[0])
    return tuple(
        Column(column.name, _categories(shards, places, index, _title(template, index)))
        for index, column in enumerate(template)
    )


def _title(columns: tuple[Column, ...], index: int) -> str:
    if are_named(columns):
        return f"column {quote(columns[index].name)}"
    return f"feature column {index + 1}"


def _categories(
    shards: Mapping[str, ShardInfo], places: _Places, index: int, title: str
) -> tuple[str, ...]:
    text: dict[str, tuple[str, ...]] = {}
    numeric = []
    for site, info in shards.items():
        place = places[site][index] if index < len(places[site]) else None
        if place is not None and info.columns and info.columns[place].categories:
            text[site] = info.columns[place].categories
        elif place is None or not info.gaps or info.gaps[place] < info.rows:
            numeric.append(site)
    if text and numeric:
        site, words = next(iter(text.items()))
        raise InputError(
            f"{title} holds numbers at {numeric[0]} but text at {site} ({listing(words, 3)}). "
            "Code it alike at both, or leave it out with --drop"
        )
    categories = distinct(word for words in text.values() for word in words)
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"{title} has {len(categories):,} categories at {listing(text)}, and the limit is "
            f"{MAX_CATEGORIES:,}. Merge the rare ones, or leave it out with --drop"
        )
    return tuple(sorted(categories, key=value_key))


def _means(
    shards: Mapping[str, ShardInfo], places: _Places, columns: tuple[Column, ...], width: int
) -> tuple[float, ...]:
    sums = [0.0] * width
    counts = [sum(info.rows for info in shards.values())] * width
    for site, info in shards.items():
        for index, place in enumerate(places[site]):
            sums[index] += info.sums[place]
            counts[index] -= info.gaps[place]
    if min(counts) < 1:
        raise InputError(
            f"{_title(columns, counts.index(min(counts)))} is empty at {listing(shards)}, so it "
            "has no mean. Leave it out with --drop"
        )
    return tuple(total / count for total, count in zip(sums, counts, strict=True))
