"""The names of a linear model's features, and the features of a named column."""

from collections.abc import Iterable

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.layout import blocks
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote

INTERCEPT = "(intercept)"


def terms(schema: Schema, joint: str = "=") -> list[str]:
    """A column's name, `name=category` for text, or with no names an index or a position from 1."""
    names = []
    for name, categories, _ in blocks(schema):
        names += [name + joint + category for category in categories] or [name]
    return names


def first_levels(schema: Schema) -> list[int]:
    """The feature of each text column's first category."""
    return [features[0] for _, categories, features in blocks(schema) if categories]


def features_of(schema: Schema, names: Iterable[str], option: str) -> list[int]:
    """All the features of these columns, ascending."""
    if not (names := list(names)):
        return []
    known = {name_key(name): features for name, _, features in blocks(schema)}
    for name in names:
        if name_key(name) not in known:
            raise InputError(
                f"{option} {quote(name)} is not among the model's columns, which are "
                f"{listing((name for name, *_ in blocks(schema)), most=12)}. Correct the option."
            )
    return sorted({feature for name in names for feature in known[name_key(name)]})
