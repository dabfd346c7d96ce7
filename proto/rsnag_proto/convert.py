"""Dataclasses to protobuf messages and back, by matching field names and reading type hints."""

import dataclasses
import functools
import types
import typing
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rsnag_common.arrays import Compressed, State, Vector
from rsnag_common.errors import ProtocolError
from rsnag_common.limits import MAX_PARAMETERS
from rsnag_common.schema.columns import Schema, ShardInfo
from rsnag_proto import schema_pb2
from rsnag_proto.columns import read_columns, write_columns

T = TypeVar("T")


class _Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def to_fields(value: Any) -> dict[str, Any]:
    """The keyword arguments that build the protobuf twin of a dataclass."""
    return {
        name: codec.write(item)
        for name, (codec, _) in _layout(value.__class__).items()
        if (item := getattr(value, name)) is not None
    }


def from_message(kind: type[T], message: Any, **known: Any) -> T:
    fields = {
        name: None
        if optional and not message.HasField(name)
        else codec.read(getattr(message, name))
        for name, (codec, optional) in _layout(typing.cast(Any, kind)).items()
        if name not in known
    }
    return kind(**fields, **known)


def to_record(value: Any) -> dict[str, Any]:
    """The fields of a Record, for a dataclass of numbers and vectors that has no twin."""
    arrays = {name: np.asarray(item) for name, item in vars(value).items() if item is not None}
    return {"kind": type(value).__name__, "fields": _write_state(arrays)}


def from_record(base: type[T], record: Any) -> T:
    """Undo `to_record`, to the subclass of `base` that has its name."""
    fields = {k: v if v.ndim else v.item() for k, v in _read_state(record.fields).items()}
    kinds = {kind.__name__: kind for kind in base.__subclasses__()}
    try:
        return kinds[record.kind](**fields)
    except (KeyError, TypeError):
        raise ProtocolError(f"a {record.kind[:60]!r} that this release does not know") from None


@functools.cache
def _layout(kind: Any) -> dict[str, tuple[_Codec, bool]]:
    hints = typing.get_type_hints(kind, include_extras=True)
    layout = {}
    for field in dataclasses.fields(kind):
        hint = hints[field.name]
        optional = typing.get_origin(hint) in (types.UnionType, typing.Union)
        layout[field.name] = _codec(typing.get_args(hint)[0] if optional else hint), optional
    return layout


def _codec(hint: Any) -> _Codec:
    if hint == Compressed:
        return _Codec(_write_compressed, _read_compressed)
    if hint == Vector:
        return _Codec(lambda vector: vector.astype("<f8", copy=False).tobytes(), _read_vector)
    if hint == State:
        return _Codec(_write_state, _read_state)
    if hint in (Schema, ShardInfo):
        return _Codec(_write_with_columns, functools.partial(_read_with_columns, hint))
    if typing.get_origin(hint) is tuple:
        write, read = _codec(typing.get_args(hint)[0])
        return _Codec(lambda items: list(map(write, items)), lambda items: tuple(map(read, items)))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _Codec(to_fields, functools.partial(from_message, hint))
    return _Codec(hint, hint)


def _write_with_columns(value: Schema | ShardInfo) -> Any:
    rest = to_fields(dataclasses.replace(value, columns=()))
    message = getattr(schema_pb2, type(value).__name__)(**rest)
    write_columns(value.columns, message)
    return message


def _read_with_columns(kind: type[T], message: Any) -> T:
    return from_message(kind, message, columns=read_columns(message))


def _read_vector(data: bytes) -> Vector:
    if len(data) % 8:
        raise ProtocolError(f"a vector of the wrong size ({len(data)} bytes)")
    return np.frombuffer(data, "<f8").astype(np.float64)


def _write_compressed(vector: Vector) -> bytes:
    planes = np.ascontiguousarray(vector, "<f8").view(np.uint8).reshape(-1, 8).T
    return zlib.compress(planes.tobytes())


def _read_compressed(data: bytes) -> Vector:
    decoder = zlib.decompressobj()
    try:
        planes = decoder.decompress(data, 8 * MAX_PARAMETERS + 1)
    except zlib.error:
        planes = b""
    if not decoder.eof or len(planes) % 8:
        raise ProtocolError("a damaged compressed vector")
    return _read_vector(np.frombuffer(planes, np.uint8).reshape(8, -1).T.tobytes())


def _write_state(state: State) -> list[dict[str, Any]]:
    return [
        {"name": name, "dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}
        for name, array in state.items()
    ]


def _read_state(arrays: Any) -> State:
    state = {}
    for array in arrays:
        try:
            dtype = np.dtype(array.dtype)
            if dtype.kind not in "biuf":
                raise ValueError(f"{dtype} is not a number type")
            state[array.name] = np.frombuffer(array.data, dtype).reshape(tuple(array.shape)).copy()
        except (TypeError, ValueError) as error:
            raise ProtocolError(f"a malformed array {array.name!r} ({error})") from None
    return state
