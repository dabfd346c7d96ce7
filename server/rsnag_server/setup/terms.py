"""The names of a linear model's features, and the features of a named column."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.layout import blocks, products
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote

INTERCEPT = "(intercept)"


def terms(schema: Schema, joint: str = "=") -> list[str]:
    """A column's name, `name=category` for text, or with no names an index or a position from 1."""
    names = []
    for name, categories, _ in blocks(schema):
        names += [name + joint + category for category in categories] or [name]
    if not schema.terms:
        return names
    return [":".join(names[j] for j in each) for term in products(schema) for each in term]


def references(schema: Schema) -> list[str]:
    """The levels that a formula's terms have no feature for, since the others are against them."""
    pairs = (pair for t in schema.terms for pair in zip(t.columns, t.contrasts, strict=True))
    columns = dict.fromkeys(schema.columns[place] for place, is_against in pairs if is_against)
    return [f"{column.name}={column.categories[0]}" for column in columns]


def category_features(schema: Schema) -> list[range]:
    """Of each text column that has a feature for every category, as none has under a formula."""
    return [features for _, held, features in blocks(schema) if held and not schema.terms]


def features_of(schema: Schema, names: Iterable[str], option: str) -> list[int]:
    """All the features of these columns, or of a formula's terms, ascending."""
    if not (names := list(names)):
        return []
    spans = [(name, features) for name, _, features in blocks(schema)]
    if schema.terms:
        titles = (":".join(spans[c][0] for c in t.columns) for t in schema.terms if t.columns)
        edges = accumulate(map(len, products(schema)), initial=0)
        spans = [(title, range(*ends)) for title, ends in zip(titles, pairwise(edges), strict=True)]
    known, wanted = {name_key(name) for name, _ in spans}, set(map(name_key, names))
    for name in names:
        if name_key(name) not in known:
            raise InputError(
                f"{option} {quote(name)} is not among the model's columns, which are "
                f"{listing((name for name, _ in spans), most=12)}. Correct the option."
            )
    return [j for name, features in spans if name_key(name) in wanted for j in features]
