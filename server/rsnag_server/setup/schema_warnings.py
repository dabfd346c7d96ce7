"""What the user should know about an agreement that went through: nothing is assumed in silence."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice

from rsnag_common.schema.columns import Column, Schema, Selection, ShardInfo, are_named
from rsnag_common.schema.normalise import MISSING_CODE, fold, is_number, name_key, plain, value_key
from rsnag_common.schema.value_labels import hash_of
from rsnag_common.text import counted, listing, quote
from rsnag_server.setup.classes import codings
from rsnag_server.setup.column_kinds import relabelled, text_columns
from rsnag_server.setup.line_up import line_up, titles

_ID_NAME = re.compile(r"(?i:^(id|index|mrn)$|[\W_]id$|^id[\W_])|[a-z](Id|ID)$")
_WITH_UNIT = re.compile(r"[\d.,]+(\D+)")
_ROWS_TO_TELL_AN_ID, _ROWS_OF_A_CATEGORY = 50, 3


def schema_warnings(
    shards: Mapping[str, ShardInfo], schema: Schema, selection: Selection
) -> list[str]:
    """Warnings to show after `agree`, one sentence or two each. Clean data gets none."""
    left_out = _left_out(shards)
    shards = {site: info for site, info in sorted(shards.items()) if info.rows}
    checks = (
        _by_position,
        _mixed_bases,
        _mixed_codings,
        _disjoint,
        _merged,
        _missing_codes,
        _by_code,
    )
    found = (warning for check in checks for warning in check(shards, schema))
    guessed = _guessed_classes(schema, selection)
    return [*guessed, *left_out, *found, *_kinds(shards, schema, selection)]


def event_warnings(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    """Classes go by their labels, which may reverse the codes that other software goes by."""
    for labels in (each for info in shards.values() for each in info.value_labels):
        codes = [min(labels.codes_of(hash_of(name)), default=0) for name in schema.classes]
        if not labels.by_code and len(codes) == 2 and codes[0] > codes[1]:
            first, second = map(quote, schema.classes)
            yield (
                f"The value labels reorder the codes: the event is {second} ({codes[1]:g}), so the "
                f"signs are the opposite of a fit on the codes. Pass --event {first} for those."
            )
            return


def _by_code(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    for text, _ in islice(relabelled(shards), 1):
        yield f"The codes were pooled, though {text}. Check that they mean the same."
    coded = {name_key(each.column) for info in shards.values() for each in info.value_labels}
    for name in (c.name for c in schema.columns if c.categories and name_key(c.name) in coded):
        yield f"Column {quote(name)} has value labels at only some sites, and was matched by code."


def _missing_codes(shards: Mapping[str, ShardInfo], schema: Schema) -> Iterator[str]:
    for column in (*schema.columns, Column(schema.label, schema.classes)):
        if marks := list(filter(MISSING_CODE.fullmatch, column.categories)):
            yield (
                f"Column {quote(column.name)} has {listing(marks)} among its values. If that is "
                f"Stata's or SAS's mark of a missing value, pass --na {marks[0]}."
            )


def _guessed_classes(schema: Schema, selection: Selection) -> Iterator[str]:
    count = len(schema.classes)
    if selection.loss == "auto" and count > 3 and all(map(is_number, schema.classes)):
        yield f"The labels were taken as {count} classes. For a regression, pass --loss squared."


def _left_out(shards: Mapping[str, ShardInfo]) -> Iterator[str]:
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
    """Vocabularies with no word in common, such as M/F and male/female. Those that overlap join."""
    held: dict[str, list[dict[str, str]]] = {}
    for column in (c for info in shards.values() for c in info.columns if c.categories and c.name):
        words, apart = {value_key(word): word for word in column.categories}, []
        for other in held.get(name := fold(column.name), ()):
            if words.keys() & other.keys():
                words = other | words
            else:
                apart.append(other)
        held[name] = [*apart, words]
    for name, vocabularies in held.items():
        if len(spelled := [listing(each.values()) for each in vocabularies if len(each) > 1]) > 1:
            yield (
                f"Column {quote(name)} holds {spelled[0]} at some sites and {spelled[1]} at "
                "others. If these mean the same, spell them alike."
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


def _have_units(categories: tuple[str, ...]) -> bool:
    """Such as 5mg and 10mg, or 1 year and 2 years, but not 1A and 2B."""
    units = [found[1] for found in map(_WITH_UNIT.fullmatch, categories) if found]
    are_units = len(set(units)) == 1 or all(unit.startswith(" ") for unit in units)
    return len(units) == len(categories) > 2 and are_units


def _kinds(shards: Mapping[str, ShardInfo], schema: Schema, selection: Selection) -> Iterator[str]:
    """Columns that may be of another kind than they were taken for. Naming the kind settles it."""
    rows, title = sum(info.rows for info in shards.values()), titles(shards)
    places = line_up(shards, 0)

    def flagged(field: str) -> list[set[int]]:
        held = ((places[site], set(getattr(info, field))) for site, info in shards.items())
        return [{i for i, p in enumerate(at) if p in ps} if ps else set() for at, ps in held]

    ids = set.intersection(*flagged("serial")) if rows >= _ROWS_TO_TELL_AN_ID else set()
    ids |= {i for i, c in enumerate(schema.columns) if not c.categories and _ID_NAME.search(c.name)}
    for text in text_columns(shards, places):
        categories, tally = schema.columns[text.index].categories, text.tally
        if tally.declared or not categories:
            continue
        name = schema.columns[text.index].name
        is_rare = len(categories) >= max(
            _ROWS_TO_TELL_AN_ID, tally.filled // _ROWS_OF_A_CATEGORY + 1
        )
        if is_rare or len(categories) == rows or fold(name) in ("id", "index"):
            ids.add(text.index)
        if _have_units(categories) or (2 * tally.measures >= tally.filled and not tally.typed):
            yield (
                f"Column {quote(name)} was taken as categories ({listing(categories, 3)}). If they "
                "are quantities or times, write the bare numbers. Otherwise --categorical "
                "ends this."
            )
        numbers = sum(is_number(plain(category)) for category in categories)
        if numbers == len(categories):
            yield (
                f"Took {text.title} as categories, as its file stores it. To read its values as "
                "numbers, pass --numeric for it."
            )
        elif numbers and any(
            t.tally and t.tally.numbers == t.tally.filled > 0 for t in text.by_site
        ):
            yield (
                f"Took {text.title} as categories, though some sites hold only numbers in it. If "
                "those mean the same as the others' words, code them alike."
            )
    stated = set(map(name_key, selection.numeric))
    ids -= {i for i in ids if schema.columns and name_key(schema.columns[i].name) in stated}
    if ids:
        yield f"{_first(ids, title)} looks like an id. If it is, pass --drop for it."
    if padded := set.union(*flagged("padded")):
        yield (
            f"{_first(padded, title)} has leading zeros, as codes do, but was read as numbers. "
            "Pass --categorical or --numeric for it."
        )


def _first(indexes: set[int], title: Callable[[int], str]) -> str:
    first, *others = map(title, sorted(indexes)[:6])
    more = f" and {len(indexes) - 6:,} more" if len(indexes) > 6 else ""
    return first[0].upper() + first[1:] + (f", like {', '.join(others)}{more}," if others else "")
