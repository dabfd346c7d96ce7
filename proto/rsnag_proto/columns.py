"""A table's columns on the wire.

A wide table has very many, and each site's description and the schema repeat the same ones. So
the last that were converted are kept, and the rest of their message is converted without them.
"""

from typing import Any

from rsnag_common.schema.columns import Column
from rsnag_proto.schema_pb2 import Schema

_last: tuple[tuple[Column, ...], bytes] = ((), b"")


def write_columns(columns: tuple[Column, ...], message: Any) -> None:
    """Into a Schema or a ShardInfo, which give their columns the same field number."""
    global _last
    known, data = _last
    if columns != known:
        fields: list[Any] = [vars(c) if c.categories else {"name": c.name} for c in columns]
        data = Schema(columns=fields).SerializeToString()
        _last = columns, data
    message.MergeFromString(data)


def read_columns(message: Any) -> tuple[Column, ...]:
    global _last
    alone = type(message).FromString(message.SerializeToString())
    alone.DiscardUnknownFields()
    for name in set(alone.DESCRIPTOR.fields_by_name) - {"columns"}:
        alone.ClearField(name)
    columns, known = _last
    if (data := alone.SerializeToString()) != known:
        columns = tuple([Column(each.name, tuple(each.categories[:])) for each in alone.columns])
        _last = columns, data
    return columns
