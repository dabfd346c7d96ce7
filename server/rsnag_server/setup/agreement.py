"""Turn the sites' descriptions into one schema, or say which sites disagree and how."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rsnag_common.arrays import Indices
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.limits import MAX_FEATURES
from rsnag_common.schema import layout
from rsnag_common.schema.columns import (
    COMPACT_ABOVE,
    EMPTY_LEVEL,
    Column,
    Schema,
    Selection,
    ShardInfo,
    are_named,
)
from rsnag_common.schema.normalise import distinct, plain, value_key
from rsnag_common.schema.tally import MAX_CATEGORIES
from rsnag_common.text import listing
from rsnag_server.setup.classes import agree_on_classes
from rsnag_server.setup.column_kinds import TextColumn, refuse_faults, text_columns
from rsnag_server.setup.line_up import Places, line_up, template, titles


def agree(shards: Mapping[str, ShardInfo], selection: Selection) -> Schema:
    """The schema of the pooled data. It does not depend on the order of the sites.

    The descriptions are those that `settle` gave. Show the user `schema_warnings` afterwards.
    """
    shards = dict(sorted(shards.items()))
    for site, info in shards.items():
        _check_info(site, info, selection)
    refuse_faults(shards)
    _check_selection(shards)
    base = _index_base(shards, selection)
    places = line_up(shards, base or 0)
    columns = _columns(shards, places)
    width = max(len(held) for held in places.values())
    features = int(layout.starts(columns)[-1]) or width
    if selection.formula is None:
        _check_features(shards, features)
    indices = _indices(shards, places, width)
    loss, classes = agree_on_classes(shards, selection.loss)
    return Schema(
        features=len(indices) or features,
        loss=loss,
        classes=classes,
        columns=columns,
        label=next((info.label for info in shards.values() if info.label), ""),
        index_base=base,
        means=_means(shards, places, indices, width) if selection.missing == "mean" else (),
        weights=next((info.weights for info in shards.values() if info.weights), ""),
        exposure=next((info.exposure for info in shards.values() if info.exposure), ""),
        indices=indices,
    )


def with_empty_levels(schema: Schema, shards: Mapping[str, ShardInfo]) -> Schema:
    """A text column's empty cells become a level, or they would join its reference level."""
    columns = list(schema.columns)
    for site, places in line_up(shards, 0).items() if columns and schema.means else ():
        for index, (column, place) in enumerate(zip(columns, places, strict=True)):
            levels = column.categories
            if levels and levels[-1] != EMPTY_LEVEL and shards[site].gaps[place]:
                columns[index] = Column(column.name, (*levels, EMPTY_LEVEL))
    features = int(layout.starts(tuple(columns))[-1]) if columns else schema.features
    return replace(schema, columns=tuple(columns), features=features)


def _check_info(site: str, info: ShardInfo, selection: Selection) -> None:
    """A description comes from another machine, so its parts may not fit together."""
    has_means = selection.missing == "mean" and not info.faults
    statistics = (len(info.index_steps) or info.width) if has_means else 0
    if (
        info.rows < 1
        or not 0 <= info.width <= MAX_FEATURES + 1
        or len(info.columns) not in (0, info.width)
        or (info.columns and info.lowest_index is not None)
        or not len(info.sums) == len(info.gaps) == statistics
        or sum(info.index_steps) > info.width
        or 0 in info.index_steps
        or any(place >= info.width for place in (*info.padded, *info.serial))
        or any(tally.column >= len(info.columns) for tally in info.tallies)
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
        held += ", and its policy keeps any others hidden" * info.hides_columns
        raise InputError(
            f"no site has the column {listing(sorted(unknown))} that an option such as "
            f"--label, --drop or --formula names. {site} {held}. Correct the option, and give "
            "it once for each column"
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


def _columns(shards: Mapping[str, ShardInfo], places: Places) -> tuple[Column, ...]:
    columns = list(template(shards))
    for text in text_columns(shards, places):
        columns[text.index] = Column(columns[text.index].name, _categories(text))
    return tuple(columns) if any(c.name or c.categories for c in columns) else ()


def _categories(column: TextColumn) -> tuple[str, ...]:
    for each in column.by_site:
        if each.withholds:
            raise ProtocolError(f"{each.site} did not name the categories of {column.title}")
    words = [word for each in column.by_site for word in each.categories]
    categories = distinct(words if column.tally.typed else map(plain, words))
    if len(categories) > MAX_CATEGORIES:
        sites = listing(each.site for each in column.by_site if each.categories)
        raise InputError(
            f"{column.title} has {len(categories):,} categories at {sites}, and the limit is "
            f"{MAX_CATEGORIES:,}. Merge the rare ones, or leave it out with --drop"
        )
    return tuple(sorted(categories, key=value_key))


def _held(info: ShardInfo, places: range | list[int]) -> tuple[Indices, Indices]:
    """The schema's columns that a site may have values in, and where its statistics have each."""
    if not info.index_steps:
        return np.arange(len(places)), np.array(places, np.intp)
    columns = np.cumsum(info.index_steps) - 1 - (places[0] if len(places) else info.width)
    return columns[columns >= 0], np.flatnonzero(columns >= 0)


def _indices(shards: Mapping[str, ShardInfo], places: Places, width: int) -> tuple[int, ...]:
    """The columns in use, if the data is very wide and they are under half of it."""
    if not all(info.index_steps for info in shards.values()):
        return ()
    used = np.unique(np.concatenate([_held(info, places[s])[0] for s, info in shards.items()]))
    return tuple(used.tolist()) if width > COMPACT_ABOVE and 2 * len(used) < width else ()


def _means(
    shards: Mapping[str, ShardInfo], places: Places, indices: tuple[int, ...], width: int
) -> tuple[float, ...]:
    sums = np.zeros(len(indices) or width)
    counts = np.full(len(sums), sum(info.rows for info in shards.values()))
    for site, info in shards.items():
        columns, held = _held(info, places[site])
        columns = np.searchsorted(indices, columns) if indices else columns
        sums[columns] += np.array(info.sums)[held]
        counts[columns] -= np.array(info.gaps, np.int64)[held]
    if counts.min(initial=1) < 1:
        title = titles(shards)(indices[counts.argmin()] if indices else int(counts.argmin()))
        raise InputError(
            f"{title} is empty at {listing(shards)}, so it has no mean. Leave it out with --drop"
        )
    return tuple((sums / counts).tolist())
