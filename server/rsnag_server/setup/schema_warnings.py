"""What the user should know about an agreement that went through: nothing is assumed in silence."""

from collections.abc import Iterable, Iterator, Mapping

from rsnag_common.schema.columns import Schema, Selection, ShardInfo, are_named
from rsnag_common.schema.normalise import fold, is_number, value_key
from rsnag_common.text import counted, listing, quote
from rsnag_server.setup.classes import codings


def schema_warnings(
    shards: Mapping[str, ShardInfo], schema: Schema, selection: Selection
) -> list[str]:
    """Warnings to show after `agree`, one sentence or two each. Clean data gets none."""
    checks = (
        _left_out,
        _by_position,
        _mixed_bases,
        _mixed_codings,
        _disjoint,
        _merged,
        _identifiers,
    )
    found = (warning for check in checks for warning in check(shards, schema))
    return [*_guessed_classes(schema, selection), *found]


def _guessed_classes(schema: Schema, selection: Selection) -> Iterator[str]:
    count = len(schema.classes)
    if selection.loss == "auto" and count > 5 and all(map(is_number, schema.classes)):
        yield f"The labels were taken as {count} classes. If they are amounts, pass --loss squared."


def _left_out(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    if dropped := sum(info.dropped_rows for info in shards.values()):
        yield f"Left out {counted(dropped, 'row')} with empty cells."
    if filled := sum(sum(info.gaps) for info in shards.values()):
        yield f"Filled in {counted(filled, 'empty cell')}."
    for thing in sorted({thing for info in shards.values() for thing in info.ignored}):
        yield f"Left out {thing}."


def _by_position(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    unnamed = [site for site, info in shards.items() if not are_named(info.columns)]
    if unnamed and are_named(schema.columns):
        names = listing(column.name for column in schema.columns)
        yield f"The columns at {listing(unnamed)} have no names, and were taken to be {names}."


def _mixed_bases(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    from_zero = {site: o.width for site, o in shards.items() if o.lowest_index == 0}
    from_one = {site: o.width for site, o in shards.items() if o.lowest_index == 1}
    if from_zero and from_one and max(from_one.values()) == max(from_zero.values()) + 1:
        yield (
            f"Every site was read as counting from index 0, but the indices at {listing(from_one)} "
            f"start later and end one later than at {listing(from_zero)}. If they count from 1, "
            "the features are misaligned: export every site with the same index base."
        )


def _mixed_codings(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    pairs = codings(shards)
    if len(schema.classes) > 2 and len(pairs) == 2 and all(len(labels) == 2 for labels in pairs):
        if any(not is_number(label) for label in frozenset.intersection(*pairs)):
            return  # 0/1 and 1/2 overlap, but two codings in words would share none
        held = " and ".join(f"{listing(sorted(pair))} at {site}" for pair, site in pairs.items())
        yield (
            f"The labels are {held}, which makes {len(schema.classes)} classes. If these are two "
            "codings of the same two classes, code them alike."
        )


def _disjoint(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    """Two vocabularies with no word in common, such as M/F and male/female."""
    held: dict[str, dict[frozenset[str], tuple[str, ...]]] = {}
    for column in (column for info in shards.values() for column in info.columns if column.name):
        keys = frozenset(map(value_key, column.categories))
        held.setdefault(fold(column.name), {})[keys] = column.categories
    for name, codes in held.items():
        if len(codes) == 2 and min(map(len, codes)) > 1 and not frozenset.intersection(*codes):
            one, other = map(listing, codes.values())
            yield (
                f"Column {quote(name)} holds {one} at some sites and {other} at the others. "
                "If these mean the same, spell them alike."
            )


def _merged(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    spellings = {"the labels": {label for info in shards.values() for label in info.labels}}
    for info in shards.values():
        for index, column in enumerate(info.columns):
            if column.categories:
                title = f"column {quote(fold(column.name)) if column.name else index + 1}"
                spellings.setdefault(title, set()).update(column.categories)
    for title, texts in spellings.items():
        if alike := _first_alike(texts):
            yield f"In {title}, spellings such as {listing(alike)} count as one value."


def _first_alike(texts: Iterable[str]) -> list[str]:
    groups: dict[str, list[str]] = {}
    for text in sorted(texts):
        groups.setdefault(value_key(text), []).append(text)
    return next((group for group in groups.values() if len(group) > 1), [])


def _identifiers(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    rows = sum(info.rows for info in shards.values())
    for column in schema.columns:
        if len(column.categories) == rows or fold(column.name) in ("id", "index"):
            yield f"Column {quote(column.name)} looks like an id. If it is, pass --drop for it."
