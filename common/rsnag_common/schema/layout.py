"""Where a column's features stand: a number has one, and text has one for each category.

That is the one-hot layout. A formula's terms then multiply those features into the model's own.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsnag_common.arrays import Indices
from rsnag_common.schema.columns import Column, Schema

MAX_PRODUCTS = 1_000_000


def starts(columns: tuple[Column, ...]) -> Indices:
    """Each column's first feature, and then the number of features."""
    return np.cumsum([0, *(len(column.categories) or 1 for column in columns)])


def numeric(schema: Schema) -> tuple[Indices, Indices]:
    """The columns of numbers, and their features."""
    if not schema.columns:
        return np.arange(schema.features), np.arange(schema.features)
    columns = np.flatnonzero([not column.categories for column in schema.columns])
    return columns, starts(schema.columns)[columns]


def blocks(schema: Schema) -> Iterator[tuple[str, tuple[str, ...], range]]:
    """Each column's name, categories and features. With no name, its index or position from 1."""
    columns = schema.columns or (Column(),) * schema.features
    base, edges = 1 if schema.index_base is None else schema.index_base, starts(columns).tolist()
    for place, column in enumerate(columns):
        name = column.name or str(base + (schema.indices[place] if schema.indices else place))
        yield name, column.categories, range(edges[place], edges[place + 1])


def one_hot(schema: Schema) -> Schema:
    """The schema of a formula's variables, before its terms are made of them."""
    features = int(starts(schema.columns)[-1])
    return replace(schema, terms=(), features=features) if schema.terms else schema


def products(schema: Schema) -> Iterator[list[tuple[int, ...]]]:
    """For each term but the intercept, the one-hot features that each of its own multiplies."""
    for factors in _factors(schema):
        yield [product[::-1] for product in itertools.product(*reversed(factors))]


def count(schema: Schema) -> int:
    """Of the terms' features, without listing them."""
    return sum(math.prod(map(len, factors)) for factors in _factors(schema))


def _factors(schema: Schema) -> Iterator[list[range]]:
    spans = [features for *_, features in blocks(schema)]
    for term in (term for term in schema.terms if term.columns):
        yield [spans[c][skip:] for c, skip in zip(term.columns, term.contrasts, strict=True)]
