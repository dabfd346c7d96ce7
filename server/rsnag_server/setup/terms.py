"""The names of a linear model's features, and the features of a named column."""

from collections.abc import Iterable, Iterator

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote

INTERCEPT = "(intercept)"


def terms(schema: Schema) -> list[str]:
    """A column's name, `name=category` for text, or with no names an index or a position from 1."""
    names = []
    for (name, _), categories in zip(_columns(schema), _categories(schema), strict=True):
        names += [f"{name}={category}" for category in categories] or [name]
    return names


def first_levels(schema: Schema) -> list[int]:
    """The feature of each text column's first category."""
    pairs = zip(_columns(schema), _categories(schema), strict=True)
    return [features[0] for (_, features), categories in pairs if categories]


def features_of(schema: Schema, names: Iterable[str], option: str) -> list[int]:
    """All the features of these columns, ascending."""
    if not (names := list(names)):
        return []
    known = {name_key(name): features for name, features in _columns(schema)}
    for name in names:
        if name_key(name) not in known:
            raise InputError(
                f"{option} {quote(name)} is not among the model's columns, which are "
                f"{listing((name for name, _ in _columns(schema)), most=12)}. Correct the option."
            )
    return sorted({feature for name in names for feature in known[name_key(name)]})


def _categories(schema: Schema) -> list[tuple[str, ...]]:
    return [column.categories for column in schema.columns] or [()] * schema.features


def _columns(schema: Schema) -> Iterator[tuple[str, range]]:
    base, feature = 1 if schema.index_base is None else schema.index_base, 0
    for position, categories in enumerate(_categories(schema)):
        name = schema.columns[position].name if schema.columns else ""
        features = range(feature, feature + (len(categories) or 1))
        index = schema.indices[position] if schema.indices else position
        yield name or str(index + base), features
        feature = features.stop
