"""Messages to the bytes that cross the wire, and back. Every transport carries these same bytes.

Round and Answer are converted by hand, since they are most of a small round's time.
"""

import dataclasses
import functools
import re
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from rsnag_common import messages
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Answer, Down, Instruction, Payload, Round, Up
from rsnag_common.schema.columns import Column
from rsnag_proto import rsnag_pb2 as pb
from rsnag_proto.convert import from_message, from_record, to_fields, to_record


@functools.cache
def _field(name: str) -> str:
    return re.sub("(?<=.)(?=[A-Z])", "_", name).lower()


_KINDS = {
    _field(kind.__name__): kind
    for kind in typing.get_args(messages.Down) + typing.get_args(messages.Up)
}
_RECORDS = messages.Question, messages.Statistic


def encode_down(number: int, message: Down) -> bytes:
    frame = pb.Down()
    frame.number = number
    if not isinstance(message, Round):
        return _encode(frame, message)
    body = frame.round
    body.seed = message.seed
    if message.want_loss:
        body.want_loss = True
    if message.closing:
        body.closing = True
    _write_payload(instruction := body.instruction, message.instruction.payload)
    if message.instruction.command:
        instruction.command = message.instruction.command
    return frame.SerializeToString()


def decode_down(data: bytes) -> tuple[int, Down]:
    frame, name = _parse(pb.Down, data)
    if name != "round":
        return frame.number, _decode(frame, name)
    body = frame.round
    instruction = Instruction(_read_payload(source := body.instruction), source.command)
    return frame.number, Round(body.seed, instruction, body.want_loss, body.closing)


def encode_up(number: int, message: Up) -> bytes:
    frame = pb.Up()
    frame.number = number
    if not isinstance(message, Answer):
        return _encode(frame, message)
    body = frame.answer
    if message.loss is not None:
        body.loss = message.loss
    if message.overflow:
        body.overflow = True
    _write_payload(body.payload, message.payload)
    if message.payload.gain:
        body.payload.gain = message.payload.gain
    return frame.SerializeToString()


def decode_up(data: bytes) -> tuple[int, Up]:
    frame, name = _parse(pb.Up, data)
    if name != "answer":
        return frame.number, _decode(frame, name)
    body = frame.answer
    loss = body.loss if body.HasField("loss") else None
    return frame.number, Answer(
        _read_payload(source := body.payload, source.gain), loss, body.overflow
    )


def bundle(requests: Mapping[int, Down]) -> messages.InFolds:
    """Folds that keep pace have the same seed, which then goes only once."""
    frames, seed = [], 0
    for request in requests.values():
        if isinstance(request, Round):
            request, seed = dataclasses.replace(request, seed=request.seed ^ seed), request.seed
        frames.append(encode_down(0, request))
    return messages.InFolds(tuple(requests), tuple(frames))


def unbundle(envelope: messages.InFolds) -> dict[int, Down]:
    if not 0 < len(set(envelope.folds)) == len(envelope.folds) == len(envelope.requests):
        raise ProtocolError("an envelope without one request for each fold")
    requests, seed = {}, 0
    for fold, frame in zip(envelope.folds, envelope.requests, strict=True):
        requests[fold] = request = decode_down(frame)[1]
        if isinstance(request, Round):
            request.seed = seed = request.seed ^ seed
    return requests


def unwrapped(request: Down) -> Down:
    """A single fold's request, out of its envelope. Any other is left as it is."""
    if isinstance(request, messages.InFolds) and len(request.requests) == 1:
        return decode_down(request.requests[0])[1]
    return request


def scalars(value: Any) -> int:
    """How many real numbers a message carries. Seeds, counts, flags and names are bytes only."""
    if isinstance(value, Round):
        return value.instruction.payload.count + len(value.instruction.payload.numbers)
    if isinstance(value, Answer):
        return value.payload.count + len(value.payload.numbers) + (value.loss is not None)
    if isinstance(value, messages.Masked):
        return value.payload.count
    if isinstance(value, messages.SumRequest):
        return scalars(decode_down(value.request)[1])
    if isinstance(value, messages.InFolds):
        return sum(scalars(decode_down(frame)[1]) for frame in value.requests)
    if isinstance(value, messages.FromFolds):
        return sum(scalars(decode_up(frame)[1]) for frame in value.replies)
    if isinstance(value, Payload):
        return value.count + len(value.numbers)
    if isinstance(value, float | np.ndarray):
        return int(np.size(value))
    if isinstance(value, dict):
        return sum(map(scalars, value.values()))
    if isinstance(value, tuple):
        if value and isinstance(value[0], Column | str | int):
            return 0
        return sum(map(scalars, value))
    if isinstance(value, messages.Admit):
        replayed = sum(scalars(decode_down(frame)[1]) for frame in value.replay)
        return replayed + scalars(value.snapshot)
    if dataclasses.is_dataclass(value):
        return sum(scalars(getattr(value, field.name)) for field in dataclasses.fields(value))
    return 0


def _encode(frame: Any, message: Any) -> bytes:
    kind = type(message)
    if isinstance(message, _RECORDS):
        kind = messages.Question if isinstance(message, messages.Question) else messages.Statistic
        fields = to_record(message)
    else:
        fields = to_fields(message)
    body = getattr(frame, _field(kind.__name__))
    body.CopyFrom(type(body)(**fields))
    return bytes(frame.SerializeToString())


def _decode(frame: Any, name: str) -> Any:
    kind, body = _KINDS[name], getattr(frame, name)
    return from_record(kind, body) if kind in _RECORDS else from_message(kind, body)


def _parse(kind: Any, data: bytes) -> tuple[Any, str]:
    try:
        frame = kind.FromString(data)
    except DecodeError:
        raise ProtocolError("a malformed message") from None
    name = frame.WhichOneof("body")
    if name is None:
        raise ProtocolError("a message of no known kind")
    return frame, name


def _write_payload(target: pb.Payload | pb.Instruction, payload: Payload) -> None:
    target.values = payload.values
    target.count = payload.count
    if payload.numbers:
        target.numbers.extend(payload.numbers)


def _read_payload(source: pb.Payload | pb.Instruction, gain: int = 0) -> Payload:
    numbers = source.numbers
    return Payload(source.values, source.count, tuple(numbers) if numbers else (), gain)
