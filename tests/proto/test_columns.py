"""The columns that were last converted are kept, and must never stand in for others."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rsnag_common.messages import Description, Encode
from rsnag_common.schema.columns import Column, Schema, ShardInfo
from rsnag_proto import rsnag_pb2 as pb
from rsnag_proto import wire

NAMES = st.sampled_from(["", "a", "é"])
COLUMNS = st.lists(st.builds(Column, NAMES, st.lists(NAMES, max_size=2).map(tuple)), max_size=2)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(COLUMNS.map(tuple), min_size=2, max_size=6))
def test_each_message_has_its_own_columns(tables):
    infos = [ShardInfo(rows, columns=columns, label="y") for rows, columns in enumerate(tables, 1)]
    frames = [wire.encode_up(1, Description(info=info)) for info in infos]
    for info, frame in zip(infos, frames, strict=True):
        sent = pb.Up.FromString(frame).description.info.columns
        assert tuple(Column(c.name, tuple(c.categories)) for c in sent) == info.columns
        assert wire.decode_up(frame)[1].info == info
        schema = Schema(3, "logistic", columns=info.columns)
        assert wire.decode_down(wire.encode_down(1, Encode(schema, False)))[1].schema == schema
