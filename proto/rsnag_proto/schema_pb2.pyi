from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Selection(_message.Message):
    __slots__ = ("loss", "label", "drop", "missing", "index_base", "weights", "exposure", "groups", "categorical", "numeric", "na", "follow_up", "formula", "where", "cluster", "sheet")
    LOSS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    DROP_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    INDEX_BASE_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    CATEGORICAL_FIELD_NUMBER: _ClassVar[int]
    NUMERIC_FIELD_NUMBER: _ClassVar[int]
    NA_FIELD_NUMBER: _ClassVar[int]
    FOLLOW_UP_FIELD_NUMBER: _ClassVar[int]
    FORMULA_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    SHEET_FIELD_NUMBER: _ClassVar[int]
    loss: str
    label: str
    drop: _containers.RepeatedScalarFieldContainer[str]
    missing: str
    index_base: int
    weights: str
    exposure: str
    groups: str
    categorical: _containers.RepeatedScalarFieldContainer[str]
    numeric: _containers.RepeatedScalarFieldContainer[str]
    na: _containers.RepeatedScalarFieldContainer[str]
    follow_up: FollowUp
    formula: Expression
    where: Expression
    cluster: str
    sheet: str
    def __init__(self, loss: _Optional[str] = ..., label: _Optional[str] = ..., drop: _Optional[_Iterable[str]] = ..., missing: _Optional[str] = ..., index_base: _Optional[int] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ..., groups: _Optional[str] = ..., categorical: _Optional[_Iterable[str]] = ..., numeric: _Optional[_Iterable[str]] = ..., na: _Optional[_Iterable[str]] = ..., follow_up: _Optional[_Union[FollowUp, _Mapping]] = ..., formula: _Optional[_Union[Expression, _Mapping]] = ..., where: _Optional[_Union[Expression, _Mapping]] = ..., cluster: _Optional[str] = ..., sheet: _Optional[str] = ...) -> None: ...

class Expression(_message.Message):
    __slots__ = ("operator", "operands", "text", "number")
    OPERATOR_FIELD_NUMBER: _ClassVar[int]
    OPERANDS_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    operator: str
    operands: _containers.RepeatedCompositeFieldContainer[Expression]
    text: str
    number: float
    def __init__(self, operator: _Optional[str] = ..., operands: _Optional[_Iterable[_Union[Expression, _Mapping]]] = ..., text: _Optional[str] = ..., number: _Optional[float] = ...) -> None: ...

class Derivation(_message.Message):
    __slots__ = ("filtered_rows", "site", "rest", "unmatched")
    FILTERED_ROWS_FIELD_NUMBER: _ClassVar[int]
    SITE_FIELD_NUMBER: _ClassVar[int]
    REST_FIELD_NUMBER: _ClassVar[int]
    UNMATCHED_FIELD_NUMBER: _ClassVar[int]
    filtered_rows: int
    site: str
    rest: _containers.RepeatedScalarFieldContainer[str]
    unmatched: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, filtered_rows: _Optional[int] = ..., site: _Optional[str] = ..., rest: _Optional[_Iterable[str]] = ..., unmatched: _Optional[_Iterable[str]] = ...) -> None: ...

class Term(_message.Message):
    __slots__ = ("columns", "contrasts")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    CONTRASTS_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedScalarFieldContainer[int]
    contrasts: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(self, columns: _Optional[_Iterable[int]] = ..., contrasts: _Optional[_Iterable[bool]] = ...) -> None: ...

class FollowUp(_message.Message):
    __slots__ = ("tally", "name", "numeric", "indices", "by_code")
    TALLY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    NUMERIC_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    BY_CODE_FIELD_NUMBER: _ClassVar[int]
    tally: _containers.RepeatedScalarFieldContainer[int]
    name: _containers.RepeatedScalarFieldContainer[int]
    numeric: _containers.RepeatedScalarFieldContainer[int]
    indices: bool
    by_code: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, tally: _Optional[_Iterable[int]] = ..., name: _Optional[_Iterable[int]] = ..., numeric: _Optional[_Iterable[int]] = ..., indices: bool = ..., by_code: _Optional[_Iterable[int]] = ...) -> None: ...

class Tally(_message.Message):
    __slots__ = ("column", "filled", "numbers", "numerals", "signed", "dates", "slots", "lone_slots", "number_slots", "typed", "declared", "first", "example", "measures")
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    FILLED_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    NUMERALS_FIELD_NUMBER: _ClassVar[int]
    SIGNED_FIELD_NUMBER: _ClassVar[int]
    DATES_FIELD_NUMBER: _ClassVar[int]
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    LONE_SLOTS_FIELD_NUMBER: _ClassVar[int]
    NUMBER_SLOTS_FIELD_NUMBER: _ClassVar[int]
    TYPED_FIELD_NUMBER: _ClassVar[int]
    DECLARED_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    EXAMPLE_FIELD_NUMBER: _ClassVar[int]
    MEASURES_FIELD_NUMBER: _ClassVar[int]
    column: int
    filled: int
    numbers: int
    numerals: int
    signed: int
    dates: int
    slots: _containers.RepeatedScalarFieldContainer[int]
    lone_slots: _containers.RepeatedScalarFieldContainer[int]
    number_slots: _containers.RepeatedScalarFieldContainer[int]
    typed: bool
    declared: bool
    first: str
    example: str
    measures: int
    def __init__(self, column: _Optional[int] = ..., filled: _Optional[int] = ..., numbers: _Optional[int] = ..., numerals: _Optional[int] = ..., signed: _Optional[int] = ..., dates: _Optional[int] = ..., slots: _Optional[_Iterable[int]] = ..., lone_slots: _Optional[_Iterable[int]] = ..., number_slots: _Optional[_Iterable[int]] = ..., typed: bool = ..., declared: bool = ..., first: _Optional[str] = ..., example: _Optional[str] = ..., measures: _Optional[int] = ...) -> None: ...

class ValueLabels(_message.Message):
    __slots__ = ("column", "codes", "hashes", "by_code")
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    CODES_FIELD_NUMBER: _ClassVar[int]
    HASHES_FIELD_NUMBER: _ClassVar[int]
    BY_CODE_FIELD_NUMBER: _ClassVar[int]
    column: str
    codes: _containers.RepeatedScalarFieldContainer[float]
    hashes: _containers.RepeatedScalarFieldContainer[int]
    by_code: bool
    def __init__(self, column: _Optional[str] = ..., codes: _Optional[_Iterable[float]] = ..., hashes: _Optional[_Iterable[int]] = ..., by_code: bool = ...) -> None: ...

class Fault(_message.Message):
    __slots__ = ("rule", "column", "first", "detail", "rows")
    RULE_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    rule: str
    column: str
    first: str
    detail: str
    rows: int
    def __init__(self, rule: _Optional[str] = ..., column: _Optional[str] = ..., first: _Optional[str] = ..., detail: _Optional[str] = ..., rows: _Optional[int] = ...) -> None: ...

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
    __slots__ = ("rows", "width", "lowest_index", "columns", "label", "labels", "sums", "gaps", "dropped_rows", "ignored", "absent", "empty", "weights", "exposure", "faults", "tallies", "padded", "serial", "index_steps", "derivation", "hides_columns", "new_columns", "value_labels")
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
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    TALLIES_FIELD_NUMBER: _ClassVar[int]
    PADDED_FIELD_NUMBER: _ClassVar[int]
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    INDEX_STEPS_FIELD_NUMBER: _ClassVar[int]
    DERIVATION_FIELD_NUMBER: _ClassVar[int]
    HIDES_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    NEW_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    VALUE_LABELS_FIELD_NUMBER: _ClassVar[int]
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
    faults: _containers.RepeatedCompositeFieldContainer[Fault]
    tallies: _containers.RepeatedCompositeFieldContainer[Tally]
    padded: _containers.RepeatedScalarFieldContainer[int]
    serial: _containers.RepeatedScalarFieldContainer[int]
    index_steps: _containers.RepeatedScalarFieldContainer[int]
    derivation: Derivation
    hides_columns: bool
    new_columns: _containers.RepeatedScalarFieldContainer[str]
    value_labels: _containers.RepeatedCompositeFieldContainer[ValueLabels]
    def __init__(self, rows: _Optional[int] = ..., width: _Optional[int] = ..., lowest_index: _Optional[int] = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., label: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ..., sums: _Optional[_Iterable[float]] = ..., gaps: _Optional[_Iterable[int]] = ..., dropped_rows: _Optional[int] = ..., ignored: _Optional[_Iterable[str]] = ..., absent: _Optional[_Iterable[str]] = ..., empty: _Optional[_Union[EmptyCells, _Mapping]] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ..., faults: _Optional[_Iterable[_Union[Fault, _Mapping]]] = ..., tallies: _Optional[_Iterable[_Union[Tally, _Mapping]]] = ..., padded: _Optional[_Iterable[int]] = ..., serial: _Optional[_Iterable[int]] = ..., index_steps: _Optional[_Iterable[int]] = ..., derivation: _Optional[_Union[Derivation, _Mapping]] = ..., hides_columns: bool = ..., new_columns: _Optional[_Iterable[str]] = ..., value_labels: _Optional[_Iterable[_Union[ValueLabels, _Mapping]]] = ...) -> None: ...

class Schema(_message.Message):
    __slots__ = ("features", "loss", "classes", "columns", "label", "index_base", "means", "weights", "exposure", "indices", "terms")
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    INDEX_BASE_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    features: int
    loss: str
    classes: _containers.RepeatedScalarFieldContainer[str]
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    label: str
    index_base: int
    means: _containers.RepeatedScalarFieldContainer[float]
    weights: str
    exposure: str
    indices: _containers.RepeatedScalarFieldContainer[int]
    terms: _containers.RepeatedCompositeFieldContainer[Term]
    def __init__(self, features: _Optional[int] = ..., loss: _Optional[str] = ..., classes: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., label: _Optional[str] = ..., index_base: _Optional[int] = ..., means: _Optional[_Iterable[float]] = ..., weights: _Optional[str] = ..., exposure: _Optional[str] = ..., indices: _Optional[_Iterable[int]] = ..., terms: _Optional[_Iterable[_Union[Term, _Mapping]]] = ...) -> None: ...
