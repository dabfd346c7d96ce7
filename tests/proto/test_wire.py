import contextlib
import dataclasses
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
from google.protobuf import descriptor_pb2
from hypothesis import given
from hypothesis import strategies as st

import rsnag_proto
from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.problem import task
from rsnag_common.schema import columns
from rsnag_proto import rsnag_pb2, schema_pb2, wire

finite = st.floats(allow_nan=False)
words = st.integers(0, 2**64 - 1)
payloads = st.builds(m.Payload, st.binary(), words, st.lists(finite).map(tuple), words)
instructions = st.builds(
    m.Instruction, payloads.map(lambda p: dataclasses.replace(p, gain=0)), words
)


@given(words, st.builds(m.Round, words, instructions, st.booleans(), st.booleans()))
def test_a_round_survives_the_wire(number, message):
    assert wire.decode_down(wire.encode_down(number, message)) == (number, message)


@given(words, st.builds(m.Answer, payloads, st.none() | finite, st.booleans()))
def test_an_answer_survives_the_wire(number, message):
    assert wire.decode_up(wire.encode_up(number, message)) == (number, message)


@given(st.binary(max_size=40))
def test_arbitrary_bytes_decode_or_are_refused(data):
    with contextlib.suppress(ProtocolError, InputError):
        assert isinstance(wire.decode_up(data)[1], m.Up)
    with contextlib.suppress(ProtocolError, InputError):
        assert isinstance(wire.decode_down(data)[1], m.Down)


def test_a_snapshot_keeps_types_and_shapes_and_cannot_hold_objects():
    state = {"seed": np.array([2**63 + 1], np.uint64), "table": np.arange(6.0).reshape(2, 3).T}
    back = wire.decode_down(wire.encode_down(1, m.Snapshot(state)))[1].state
    for name, array in state.items():
        np.testing.assert_array_equal(back[name], array, strict=True)
    frame = rsnag_pb2.Down(snapshot={"state": [{"dtype": "O", "shape": [1], "data": bytes(8)}]})
    with pytest.raises(ProtocolError, match="not a number type"):
        wire.decode_down(frame.SerializeToString())


def test_every_dataclass_has_the_fields_of_its_message():
    kinds = [*typing.get_args(m.Down), *typing.get_args(m.Up), m.Payload]
    kinds = [kind for kind in kinds if kind not in (m.Question, m.Statistic)]  # both are Records
    kinds += [m.Peer, m.Scale, m.Binning]
    kinds += [task.Problem, task.Plan, task.Task]
    kinds += [columns.Selection, columns.ShardInfo, columns.Schema, columns.Column]
    for kind in kinds:
        twin = getattr(rsnag_pb2, kind.__name__, None) or getattr(schema_pb2, kind.__name__)
        names = {f.name for f in dataclasses.fields(kind)}
        if kind is m.Instruction:  # its payload's fields lie flat in it
            names = {"values", "count", "numbers", "command"}
        assert names == set(twin.DESCRIPTOR.fields_by_name)


def test_the_generated_code_is_current(tmp_path):
    package = Path(rsnag_proto.__file__).parent
    protos = sorted(package.glob("*.proto"))
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{package.parent}"]
    subprocess.run([*protoc, f"--descriptor_set_out={tmp_path / 'set'}", *protos], check=True)
    compiled = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes())
    for file, module in zip(compiled.file, (schema_pb2, rsnag_pb2), strict=True):
        for message in file.message_type:
            for field in message.field:
                field.ClearField("json_name")
        assert file == descriptor_pb2.FileDescriptorProto.FromString(
            module.DESCRIPTOR.serialized_pb
        )
