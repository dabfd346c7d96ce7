from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Selection(_message.Message):
    __slots__ = ("loss", "label", "drop", "missing", "index_base", "weights", "exposure", "groups")
    LOSS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    DROP_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    INDEX_BASE_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    loss: str
    label: str
    drop: _containers.RepeatedScalarFieldContainer[str]
    missing: str
    index_base: int
    weights: str
    exposure: str
    groups: str
    def __init__(self, loss: _Optional[str] = ..., label: _Optional[str] = ..., drop: _Optional[_Iterable[str]] = ..., missing: _Optional[str] = ..., index_base: _Optional[int] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ..., groups: _Optional[str] = ...) -> None: ...

class Column(_message.Message):
    __slots__ = ("name", "categories")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CATEGORIES_FIELD_NUMBER: _ClassVar[int]
    name: str
    categories: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., categories: _Optional[_Iterable[str]] = ...) -> None: ...

class EmptyCells(_message.Message):
    __slots__ = ("first", "cells", "rows", "column")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    first: str
    cells: int
    rows: int
    column: str
    def __init__(self, first: _Optional[str] = ..., cells: _Optional[int] = ..., rows: _Optional[int] = ..., column: _Optional[str] = ...) -> None: ...

class ShardInfo(_message.Message):
    __slots__ = ("rows", "width", "lowest_index", "columns", "label", "labels", "sums", "gaps", "dropped_rows", "ignored", "absent", "empty", "weights", "exposure")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    LOWEST_INDEX_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_ROWS_FIELD_NUMBER: _ClassVar[int]
    IGNORED_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    EMPTY_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    rows: int
    width: int
    lowest_index: int
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    label: str
    labels: _containers.RepeatedScalarFieldContainer[str]
    sums: _containers.RepeatedScalarFieldContainer[float]
    gaps: _containers.RepeatedScalarFieldContainer[int]
    dropped_rows: int
    ignored: _containers.RepeatedScalarFieldContainer[str]
    absent: _containers.RepeatedScalarFieldContainer[str]
    empty: EmptyCells
    weights: str
    exposure: str
    def __init__(self, rows: _Optional[int] = ..., width: _Optional[int] = ..., lowest_index: _Optional[int] = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., label: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ..., sums: _Optional[_Iterable[float]] = ..., gaps: _Optional[_Iterable[int]] = ..., dropped_rows: _Optional[int] = ..., ignored: _Optional[_Iterable[str]] = ..., absent: _Optional[_Iterable[str]] = ..., empty: _Optional[_Union[EmptyCells, _Mapping]] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ...) -> None: ...

class Schema(_message.Message):
    __slots__ = ("features", "loss", "classes", "columns", "label", "index_base", "means", "weights", "exposure")
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    INDEX_BASE_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    features: int
    loss: str
    classes: _containers.RepeatedScalarFieldContainer[str]
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    label: str
    index_base: int
    means: _containers.RepeatedScalarFieldContainer[float]
    weights: str
    exposure: str
    def __init__(self, features: _Optional[int] = ..., loss: _Optional[str] = ..., classes: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., label: _Optional[str] = ..., index_base: _Optional[int] = ..., means: _Optional[_Iterable[float]] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ...) -> None: ...
