"""Turn the sites' offers into one schema, or say which sites disagree and how."""

import math
from collections.abc import Mapping
from dataclasses import replace

from rsnag_common.classes import agree_on_classes
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_FEATURES
from rsnag_common.schema import MAX_CATEGORIES, Column, Offer, Schema, Selection, are_named
from rsnag_common.spelling import distinct, listing, name_key, quote, value_key


def agree(offers: Mapping[str, Offer], selection: Selection) -> Schema:
    """The schema of the pooled data. It does not depend on the order of the offers.

    Show the user `rsnag_common.remarks.remarks` afterwards.
    """
    offers = dict(sorted(offers.items()))
    if empty := [offer.empty for offer in offers.values() if offer.empty]:
        cells, rows = sum(each.cells for each in empty), sum(each.rows for each in empty)
        raise replace(empty[0], cells=cells, rows=rows).error()
    for site, offer in offers.items():
        _check_offer(site, offer, selection)
    _check_selection(offers)
    base = _index_base(offers, selection)
    places = _line_up(offers, base or 0)
    columns = _columns(offers, places)
    width = max(len(held) for held in places.values())
    features = sum(len(column.categories) or 1 for column in columns) or width
    _check_features(offers, features)
    loss, classes = agree_on_classes(offers, selection.loss)
    return Schema(
        features=features,
        loss=loss,
        classes=classes,
        columns=columns,
        label=next((offer.label for offer in offers.values() if offer.label), ""),
        index_base=base,
        means=_means(offers, places, columns, width) if selection.missing == "mean" else (),
    )


# For each site, where it holds the schema's first, second, ... input column.
_Places = dict[str, range | list[int]]


def _check_offer(site: str, offer: Offer, selection: Selection) -> None:
    """An offer comes from another machine, so its parts may not fit together."""
    statistics = offer.width if selection.missing == "mean" else 0
    if (
        offer.rows < 1
        or not 0 <= offer.width <= MAX_FEATURES + 1
        or len(offer.columns) not in (0, offer.width)
        or (offer.columns and offer.lowest_index is not None)
        or not len(offer.sums) == len(offer.gaps) == statistics
        or not all(map(math.isfinite, offer.sums))
    ):
        raise InputError(
            f"{site} described its data inconsistently ({offer.rows:,} rows, {offer.width:,} "
            f"columns; the limit is {MAX_FEATURES:,}). Run the same rsnag version at every site"
        )


def _check_selection(offers: Mapping[str, Offer]) -> None:
    """A column to drop may be absent at some sites. Absent at all of them, it is a slip."""
    unknown = set.intersection(*(set(offer.absent) for offer in offers.values()))
    if unknown:
        site, offer = next(iter(offers.items()))
        names = listing((column.name for column in offer.columns), most=12)
        held = f"has {names}" if are_named(offer.columns) else "has no named columns"
        raise InputError(
            f"no site has the column {listing(sorted(unknown))} that --label or --drop names. "
            f"{site} {held}. Correct the option, and give one --drop for each column"
        )


def _check_features(offers: Mapping[str, Offer], features: int) -> None:
    if features == 0:
        raise InputError(f"the data at {listing(offers)} has labels but no features")
    if features > MAX_FEATURES:
        widest = max(offers, key=lambda site: offers[site].width)
        raise InputError(
            f"{widest} brings the data to {features:,} features, and the limit is "
            f"{MAX_FEATURES:,}. Renumber the features without gaps, or leave some out"
        )


def _index_base(offers: Mapping[str, Offer], selection: Selection) -> int | None:
    lowest = [o.lowest_index for o in offers.values() if o.lowest_index is not None]
    if not lowest:
        return None
    if selection.index_base == 1 and 0 in lowest:
        sites = listing(site for site, offer in offers.items() if offer.lowest_index == 0)
        raise InputError(f"--index-base is 1, but index 0 occurs at {sites}. Pass --index-base 0")
    return min(lowest) if selection.index_base is None else selection.index_base


def _line_up(offers: Mapping[str, Offer], base: int) -> _Places:
    """Sites with a header line up by name, and the others by position."""
    named = {site: offer for site, offer in offers.items() if are_named(offer.columns)}
    places: _Places = {site: _by_name(named, site) for site in named}
    shuffled = [site for site, held in places.items() if held != sorted(held)]
    for site, offer in offers.items():
        if site not in named:
            if shuffled:
                raise InputError(
                    f"{site} has no column names, and {next(iter(named))} and {shuffled[0]} order "
                    f"their columns differently. Give the data at {site} a header"
                )
            places[site] = range(0 if offer.lowest_index is None else base, offer.width)
    widest = max(offers, key=lambda site: len(places[site]))
    for site, offer in offers.items():
        if offer.lowest_index is None and len(places[site]) < len(places[widest]):
            raise InputError(
                f"{widest} has {len(places[widest]):,} feature columns but {site} has "
                f"{len(places[site]):,}. Without names they line up by position, so export the "
                "same columns at both, or give both a header"
            )
    return places


def _by_name(named: Mapping[str, Offer], site: str) -> list[int]:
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


def _columns(offers: Mapping[str, Offer], places: _Places) -> tuple[Column, ...]:
    described = [offer.columns for offer in offers.values() if offer.columns]
    if not described:
        return ()
    template = next(filter(are_named, described), described[0])
    return tuple(
        Column(column.name, _categories(offers, places, index, _title(template, index)))
        for index, column in enumerate(template)
    )


def _title(columns: tuple[Column, ...], index: int) -> str:
    if are_named(columns):
        return f"column {quote(columns[index].name)}"
    return f"feature column {index + 1}"


def _categories(
    offers: Mapping[str, Offer], places: _Places, index: int, title: str
) -> tuple[str, ...]:
    text: dict[str, tuple[str, ...]] = {}
    numeric = []
    for site, offer in offers.items():
        place = places[site][index] if index < len(places[site]) else None
        if place is not None and offer.columns and offer.columns[place].categories:
            text[site] = offer.columns[place].categories
        elif place is None or not offer.gaps or offer.gaps[place] < offer.rows:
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
    offers: Mapping[str, Offer], places: _Places, columns: tuple[Column, ...], width: int
) -> tuple[float, ...]:
    sums = [0.0] * width
    counts = [sum(offer.rows for offer in offers.values())] * width
    for site, offer in offers.items():
        for index, place in enumerate(places[site]):
            sums[index] += offer.sums[place]
            counts[index] -= offer.gaps[place]
    if min(counts) < 1:
        raise InputError(
            f"{_title(columns, counts.index(min(counts)))} is empty at {listing(offers)}, so it "
            "has no mean. Leave it out with --drop"
        )
    return tuple(total / count for total, count in zip(sums, counts, strict=True))
