"""Where a column's features stand: a number has one, and text has one for each category."""

from collections.abc import Iterator

import numpy as np

from rsnag_common.arrays import Indices
from rsnag_common.schema.columns import Column, Schema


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
