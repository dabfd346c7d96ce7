from rsnag_proto import schema_pb2 as _schema_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Down(_message.Message):
    __slots__ = ("number", "round", "admit", "ping", "stop", "describe", "encode", "define", "multiply", "prepare", "start", "audit", "snapshot", "retarget", "factorise", "diagonalise", "probe", "impute", "hold_out", "evaluate", "in_folds", "refine", "rescale", "rekey", "peers", "sum_request", "recentre", "question", "propose", "finish", "survey", "tabulate")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    ADMIT_FIELD_NUMBER: _ClassVar[int]
    PING_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_FIELD_NUMBER: _ClassVar[int]
    ENCODE_FIELD_NUMBER: _ClassVar[int]
    DEFINE_FIELD_NUMBER: _ClassVar[int]
    MULTIPLY_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    AUDIT_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    RETARGET_FIELD_NUMBER: _ClassVar[int]
    FACTORISE_FIELD_NUMBER: _ClassVar[int]
    DIAGONALISE_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    IMPUTE_FIELD_NUMBER: _ClassVar[int]
    HOLD_OUT_FIELD_NUMBER: _ClassVar[int]
    EVALUATE_FIELD_NUMBER: _ClassVar[int]
    IN_FOLDS_FIELD_NUMBER: _ClassVar[int]
    REFINE_FIELD_NUMBER: _ClassVar[int]
    RESCALE_FIELD_NUMBER: _ClassVar[int]
    REKEY_FIELD_NUMBER: _ClassVar[int]
    PEERS_FIELD_NUMBER: _ClassVar[int]
    SUM_REQUEST_FIELD_NUMBER: _ClassVar[int]
    RECENTRE_FIELD_NUMBER: _ClassVar[int]
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    PROPOSE_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    SURVEY_FIELD_NUMBER: _ClassVar[int]
    TABULATE_FIELD_NUMBER: _ClassVar[int]
    number: int
    round: Round
    admit: Admit
    ping: Ping
    stop: Stop
    describe: Describe
    encode: Encode
    define: Define
    multiply: Multiply
    prepare: Prepare
    start: Start
    audit: Audit
    snapshot: Snapshot
    retarget: Retarget
    factorise: Factorise
    diagonalise: Diagonalise
    probe: Probe
    impute: Impute
    hold_out: HoldOut
    evaluate: Evaluate
    in_folds: InFolds
    refine: Refine
    rescale: Rescale
    rekey: Rekey
    peers: Peers
    sum_request: SumRequest
    recentre: Recentre
    question: Record
    propose: Propose
    finish: Finish
    survey: Survey
    tabulate: Tabulate
    def __init__(self, number: _Optional[int] = ..., round: _Optional[_Union[Round, _Mapping]] = ..., admit: _Optional[_Union[Admit, _Mapping]] = ..., ping: _Optional[_Union[Ping, _Mapping]] = ..., stop: _Optional[_Union[Stop, _Mapping]] = ..., describe: _Optional[_Union[Describe, _Mapping]] = ..., encode: _Optional[_Union[Encode, _Mapping]] = ..., define: _Optional[_Union[Define, _Mapping]] = ..., multiply: _Optional[_Union[Multiply, _Mapping]] = ..., prepare: _Optional[_Union[Prepare, _Mapping]] = ..., start: _Optional[_Union[Start, _Mapping]] = ..., audit: _Optional[_Union[Audit, _Mapping]] = ..., snapshot: _Optional[_Union[Snapshot, _Mapping]] = ..., retarget: _Optional[_Union[Retarget, _Mapping]] = ..., factorise: _Optional[_Union[Factorise, _Mapping]] = ..., diagonalise: _Optional[_Union[Diagonalise, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., impute: _Optional[_Union[Impute, _Mapping]] = ..., hold_out: _Optional[_Union[HoldOut, _Mapping]] = ..., evaluate: _Optional[_Union[Evaluate, _Mapping]] = ..., in_folds: _Optional[_Union[InFolds, _Mapping]] = ..., refine: _Optional[_Union[Refine, _Mapping]] = ..., rescale: _Optional[_Union[Rescale, _Mapping]] = ..., rekey: _Optional[_Union[Rekey, _Mapping]] = ..., peers: _Optional[_Union[Peers, _Mapping]] = ..., sum_request: _Optional[_Union[SumRequest, _Mapping]] = ..., recentre: _Optional[_Union[Recentre, _Mapping]] = ..., question: _Optional[_Union[Record, _Mapping]] = ..., propose: _Optional[_Union[Propose, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., survey: _Optional[_Union[Survey, _Mapping]] = ..., tabulate: _Optional[_Union[Tabulate, _Mapping]] = ...) -> None: ...

class Up(_message.Message):
    __slots__ = ("number", "answer", "hello", "pong", "done", "failure", "description", "totals", "curvature", "product", "worker_init", "audit_result", "factorisation", "diagonal", "probe_result", "column_sums", "evaluation", "from_folds", "keys", "masked", "statistic", "proposal", "final_scores", "inventory", "tabulation")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    PONG_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    CURVATURE_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_FIELD_NUMBER: _ClassVar[int]
    WORKER_INIT_FIELD_NUMBER: _ClassVar[int]
    AUDIT_RESULT_FIELD_NUMBER: _ClassVar[int]
    FACTORISATION_FIELD_NUMBER: _ClassVar[int]
    DIAGONAL_FIELD_NUMBER: _ClassVar[int]
    PROBE_RESULT_FIELD_NUMBER: _ClassVar[int]
    COLUMN_SUMS_FIELD_NUMBER: _ClassVar[int]
    EVALUATION_FIELD_NUMBER: _ClassVar[int]
    FROM_FOLDS_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    STATISTIC_FIELD_NUMBER: _ClassVar[int]
    PROPOSAL_FIELD_NUMBER: _ClassVar[int]
    FINAL_SCORES_FIELD_NUMBER: _ClassVar[int]
    INVENTORY_FIELD_NUMBER: _ClassVar[int]
    TABULATION_FIELD_NUMBER: _ClassVar[int]
    number: int
    answer: Answer
    hello: Hello
    pong: Pong
    done: Done
    failure: Failure
    description: Description
    totals: Totals
    curvature: Curvature
    product: Product
    worker_init: WorkerInit
    audit_result: AuditResult
    factorisation: Factorisation
    diagonal: Diagonal
    probe_result: ProbeResult
    column_sums: ColumnSums
    evaluation: Evaluation
    from_folds: FromFolds
    keys: Keys
    masked: Masked
    statistic: Record
    proposal: Proposal
    final_scores: FinalScores
    inventory: Inventory
    tabulation: Tabulation
    def __init__(self, number: _Optional[int] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., pong: _Optional[_Union[Pong, _Mapping]] = ..., done: _Optional[_Union[Done, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., description: _Optional[_Union[Description, _Mapping]] = ..., totals: _Optional[_Union[Totals, _Mapping]] = ..., curvature: _Optional[_Union[Curvature, _Mapping]] = ..., product: _Optional[_Union[Product, _Mapping]] = ..., worker_init: _Optional[_Union[WorkerInit, _Mapping]] = ..., audit_result: _Optional[_Union[AuditResult, _Mapping]] = ..., factorisation: _Optional[_Union[Factorisation, _Mapping]] = ..., diagonal: _Optional[_Union[Diagonal, _Mapping]] = ..., probe_result: _Optional[_Union[ProbeResult, _Mapping]] = ..., column_sums: _Optional[_Union[ColumnSums, _Mapping]] = ..., evaluation: _Optional[_Union[Evaluation, _Mapping]] = ..., from_folds: _Optional[_Union[FromFolds, _Mapping]] = ..., keys: _Optional[_Union[Keys, _Mapping]] = ..., masked: _Optional[_Union[Masked, _Mapping]] = ..., statistic: _Optional[_Union[Record, _Mapping]] = ..., proposal: _Optional[_Union[Proposal, _Mapping]] = ..., final_scores: _Optional[_Union[FinalScores, _Mapping]] = ..., inventory: _Optional[_Union[Inventory, _Mapping]] = ..., tabulation: _Optional[_Union[Tabulation, _Mapping]] = ...) -> None: ...

class Payload(_message.Message):
    __slots__ = ("values", "count", "numbers", "gain")
    VALUES_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    values: bytes
    count: int
    numbers: _containers.RepeatedScalarFieldContainer[float]
    gain: int
    def __init__(self, values: _Optional[bytes] = ..., count: _Optional[int] = ..., numbers: _Optional[_Iterable[float]] = ..., gain: _Optional[int] = ...) -> None: ...

class InFolds(_message.Message):
    __slots__ = ("folds", "requests")
    FOLDS_FIELD_NUMBER: _ClassVar[int]
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    folds: _containers.RepeatedScalarFieldContainer[int]
    requests: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, folds: _Optional[_Iterable[int]] = ..., requests: _Optional[_Iterable[bytes]] = ...) -> None: ...

class FromFolds(_message.Message):
    __slots__ = ("replies",)
    REPLIES_FIELD_NUMBER: _ClassVar[int]
    replies: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, replies: _Optional[_Iterable[bytes]] = ...) -> None: ...

class Instruction(_message.Message):
    __slots__ = ("values", "count", "numbers", "command")
    VALUES_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    values: bytes
    count: int
    numbers: _containers.RepeatedScalarFieldContainer[float]
    command: int
    def __init__(self, values: _Optional[bytes] = ..., count: _Optional[int] = ..., numbers: _Optional[_Iterable[float]] = ..., command: _Optional[int] = ...) -> None: ...

class Round(_message.Message):
    __slots__ = ("seed", "instruction", "want_loss", "closing")
    SEED_FIELD_NUMBER: _ClassVar[int]
    INSTRUCTION_FIELD_NUMBER: _ClassVar[int]
    WANT_LOSS_FIELD_NUMBER: _ClassVar[int]
    CLOSING_FIELD_NUMBER: _ClassVar[int]
    seed: int
    instruction: Instruction
    want_loss: bool
    closing: bool
    def __init__(self, seed: _Optional[int] = ..., instruction: _Optional[_Union[Instruction, _Mapping]] = ..., want_loss: bool = ..., closing: bool = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("payload", "loss", "overflow")
    PAYLOAD_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    OVERFLOW_FIELD_NUMBER: _ClassVar[int]
    payload: Payload
    loss: float
    overflow: bool
    def __init__(self, payload: _Optional[_Union[Payload, _Mapping]] = ..., loss: _Optional[float] = ..., overflow: bool = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("version", "name", "fingerprint", "instance", "epoch", "last_number", "probe", "revision", "keeps_log", "keeps_models", "has_test", "last_checksum", "key_epoch", "workbook")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    LAST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    KEEPS_LOG_FIELD_NUMBER: _ClassVar[int]
    KEEPS_MODELS_FIELD_NUMBER: _ClassVar[int]
    HAS_TEST_FIELD_NUMBER: _ClassVar[int]
    LAST_CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    KEY_EPOCH_FIELD_NUMBER: _ClassVar[int]
    WORKBOOK_FIELD_NUMBER: _ClassVar[int]
    version: int
    name: str
    fingerprint: bytes
    instance: int
    epoch: int
    last_number: int
    probe: _containers.RepeatedScalarFieldContainer[float]
    revision: int
    keeps_log: bool
    keeps_models: bool
    has_test: bool
    last_checksum: int
    key_epoch: int
    workbook: bytes
    def __init__(self, version: _Optional[int] = ..., name: _Optional[str] = ..., fingerprint: _Optional[bytes] = ..., instance: _Optional[int] = ..., epoch: _Optional[int] = ..., last_number: _Optional[int] = ..., probe: _Optional[_Iterable[float]] = ..., revision: _Optional[int] = ..., keeps_log: bool = ..., keeps_models: bool = ..., has_test: bool = ..., last_checksum: _Optional[int] = ..., key_epoch: _Optional[int] = ..., workbook: _Optional[bytes] = ...) -> None: ...

class Admit(_message.Message):
    __slots__ = ("epoch", "replay", "snapshot", "job", "is_masked")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    REPLAY_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    IS_MASKED_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    replay: _containers.RepeatedScalarFieldContainer[bytes]
    snapshot: Snapshot
    job: str
    is_masked: bool
    def __init__(self, epoch: _Optional[int] = ..., replay: _Optional[_Iterable[bytes]] = ..., snapshot: _Optional[_Union[Snapshot, _Mapping]] = ..., job: _Optional[str] = ..., is_masked: bool = ...) -> None: ...

class Snapshot(_message.Message):
    __slots__ = ("state",)
    STATE_FIELD_NUMBER: _ClassVar[int]
    state: _containers.RepeatedCompositeFieldContainer[Array]
    def __init__(self, state: _Optional[_Iterable[_Union[Array, _Mapping]]] = ...) -> None: ...

class Array(_message.Message):
    __slots__ = ("name", "dtype", "shape", "data")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    dtype: str
    shape: _containers.RepeatedScalarFieldContainer[int]
    data: bytes
    def __init__(self, name: _Optional[str] = ..., dtype: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ..., data: _Optional[bytes] = ...) -> None: ...

class Ping(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Pong(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Done(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Failure(_message.Message):
    __slots__ = ("message", "bad_input")
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    BAD_INPUT_FIELD_NUMBER: _ClassVar[int]
    message: str
    bad_input: bool
    def __init__(self, message: _Optional[str] = ..., bad_input: bool = ...) -> None: ...

class Stop(_message.Message):
    __slots__ = ("outcome", "message", "job_outcome")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    JOB_OUTCOME_FIELD_NUMBER: _ClassVar[int]
    outcome: str
    message: str
    job_outcome: str
    def __init__(self, outcome: _Optional[str] = ..., message: _Optional[str] = ..., job_outcome: _Optional[str] = ...) -> None: ...

class Rekey(_message.Message):
    __slots__ = ("key_epoch",)
    KEY_EPOCH_FIELD_NUMBER: _ClassVar[int]
    key_epoch: int
    def __init__(self, key_epoch: _Optional[int] = ...) -> None: ...

class Keys(_message.Message):
    __slots__ = ("key_epoch", "identity", "fresh", "pins_peers")
    KEY_EPOCH_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    FRESH_FIELD_NUMBER: _ClassVar[int]
    PINS_PEERS_FIELD_NUMBER: _ClassVar[int]
    key_epoch: int
    identity: bytes
    fresh: bytes
    pins_peers: bool
    def __init__(self, key_epoch: _Optional[int] = ..., identity: _Optional[bytes] = ..., fresh: _Optional[bytes] = ..., pins_peers: bool = ...) -> None: ...

class Peer(_message.Message):
    __slots__ = ("name", "identity", "fresh")
    NAME_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    FRESH_FIELD_NUMBER: _ClassVar[int]
    name: str
    identity: bytes
    fresh: bytes
    def __init__(self, name: _Optional[str] = ..., identity: _Optional[bytes] = ..., fresh: _Optional[bytes] = ...) -> None: ...

class Peers(_message.Message):
    __slots__ = ("sites",)
    SITES_FIELD_NUMBER: _ClassVar[int]
    sites: _containers.RepeatedCompositeFieldContainer[Peer]
    def __init__(self, sites: _Optional[_Iterable[_Union[Peer, _Mapping]]] = ...) -> None: ...

class Scale(_message.Message):
    __slots__ = ("rounding", "exponent", "bits", "digits", "is_rotated")
    ROUNDING_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    DIGITS_FIELD_NUMBER: _ClassVar[int]
    IS_ROTATED_FIELD_NUMBER: _ClassVar[int]
    rounding: int
    exponent: int
    bits: int
    digits: int
    is_rotated: bool
    def __init__(self, rounding: _Optional[int] = ..., exponent: _Optional[int] = ..., bits: _Optional[int] = ..., digits: _Optional[int] = ..., is_rotated: bool = ...) -> None: ...

class SumRequest(_message.Message):
    __slots__ = ("request", "scales", "attempt", "with_empty")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    SCALES_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    WITH_EMPTY_FIELD_NUMBER: _ClassVar[int]
    request: bytes
    scales: _containers.RepeatedCompositeFieldContainer[Scale]
    attempt: int
    with_empty: bool
    def __init__(self, request: _Optional[bytes] = ..., scales: _Optional[_Iterable[_Union[Scale, _Mapping]]] = ..., attempt: _Optional[int] = ..., with_empty: bool = ...) -> None: ...

class Masked(_message.Message):
    __slots__ = ("key_epoch", "attempt", "payload", "sizes", "checksums", "visible", "is_empty")
    KEY_EPOCH_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FIELD_NUMBER: _ClassVar[int]
    SIZES_FIELD_NUMBER: _ClassVar[int]
    CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    VISIBLE_FIELD_NUMBER: _ClassVar[int]
    IS_EMPTY_FIELD_NUMBER: _ClassVar[int]
    key_epoch: int
    attempt: int
    payload: Payload
    sizes: _containers.RepeatedScalarFieldContainer[int]
    checksums: bytes
    visible: bytes
    is_empty: bool
    def __init__(self, key_epoch: _Optional[int] = ..., attempt: _Optional[int] = ..., payload: _Optional[_Union[Payload, _Mapping]] = ..., sizes: _Optional[_Iterable[int]] = ..., checksums: _Optional[bytes] = ..., visible: _Optional[bytes] = ..., is_empty: bool = ...) -> None: ...

class Describe(_message.Message):
    __slots__ = ("selection", "want_start", "revision")
    SELECTION_FIELD_NUMBER: _ClassVar[int]
    WANT_START_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    selection: _schema_pb2.Selection
    want_start: bool
    revision: int
    def __init__(self, selection: _Optional[_Union[_schema_pb2.Selection, _Mapping]] = ..., want_start: bool = ..., revision: _Optional[int] = ...) -> None: ...

class Description(_message.Message):
    __slots__ = ("info", "dimension", "rows", "start", "weight", "batch_size")
    INFO_FIELD_NUMBER: _ClassVar[int]
    DIMENSION_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    BATCH_SIZE_FIELD_NUMBER: _ClassVar[int]
    info: _schema_pb2.ShardInfo
    dimension: int
    rows: int
    start: bytes
    weight: float
    batch_size: int
    def __init__(self, info: _Optional[_Union[_schema_pb2.ShardInfo, _Mapping]] = ..., dimension: _Optional[int] = ..., rows: _Optional[int] = ..., start: _Optional[bytes] = ..., weight: _Optional[float] = ..., batch_size: _Optional[int] = ...) -> None: ...

class Encode(_message.Message):
    __slots__ = ("schema", "want_moments", "for_folds", "coarse")
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    WANT_MOMENTS_FIELD_NUMBER: _ClassVar[int]
    FOR_FOLDS_FIELD_NUMBER: _ClassVar[int]
    COARSE_FIELD_NUMBER: _ClassVar[int]
    schema: _schema_pb2.Schema
    want_moments: bool
    for_folds: bool
    coarse: bool
    def __init__(self, schema: _Optional[_Union[_schema_pb2.Schema, _Mapping]] = ..., want_moments: bool = ..., for_folds: bool = ..., coarse: bool = ...) -> None: ...

class Fold(_message.Message):
    __slots__ = ("count", "index", "seed", "spreads")
    COUNT_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    SPREADS_FIELD_NUMBER: _ClassVar[int]
    count: int
    index: int
    seed: int
    spreads: bool
    def __init__(self, count: _Optional[int] = ..., index: _Optional[int] = ..., seed: _Optional[int] = ..., spreads: bool = ...) -> None: ...

class Impute(_message.Message):
    __slots__ = ("fold", "schema")
    FOLD_FIELD_NUMBER: _ClassVar[int]
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    fold: Fold
    schema: _schema_pb2.Schema
    def __init__(self, fold: _Optional[_Union[Fold, _Mapping]] = ..., schema: _Optional[_Union[_schema_pb2.Schema, _Mapping]] = ...) -> None: ...

class ColumnSums(_message.Message):
    __slots__ = ("sums", "counts")
    SUMS_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    sums: bytes
    counts: bytes
    def __init__(self, sums: _Optional[bytes] = ..., counts: _Optional[bytes] = ...) -> None: ...

class HoldOut(_message.Message):
    __slots__ = ("fold", "want_moments", "means", "coarse")
    FOLD_FIELD_NUMBER: _ClassVar[int]
    WANT_MOMENTS_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    COARSE_FIELD_NUMBER: _ClassVar[int]
    fold: Fold
    want_moments: bool
    means: bytes
    coarse: bool
    def __init__(self, fold: _Optional[_Union[Fold, _Mapping]] = ..., want_moments: bool = ..., means: _Optional[bytes] = ..., coarse: bool = ...) -> None: ...

class Recentre(_message.Message):
    __slots__ = ("centre",)
    CENTRE_FIELD_NUMBER: _ClassVar[int]
    centre: bytes
    def __init__(self, centre: _Optional[bytes] = ...) -> None: ...

class Totals(_message.Message):
    __slots__ = ("weight", "mean_square_norm", "loss_curvature", "outputs", "means", "variances", "target_mean", "exposure_mean", "far", "absent_classes", "coarse")
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    MEAN_SQUARE_NORM_FIELD_NUMBER: _ClassVar[int]
    LOSS_CURVATURE_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    VARIANCES_FIELD_NUMBER: _ClassVar[int]
    TARGET_MEAN_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_MEAN_FIELD_NUMBER: _ClassVar[int]
    FAR_FIELD_NUMBER: _ClassVar[int]
    ABSENT_CLASSES_FIELD_NUMBER: _ClassVar[int]
    COARSE_FIELD_NUMBER: _ClassVar[int]
    weight: float
    mean_square_norm: float
    loss_curvature: float
    outputs: int
    means: bytes
    variances: bytes
    target_mean: float
    exposure_mean: float
    far: FarColumns
    absent_classes: _containers.RepeatedScalarFieldContainer[int]
    coarse: Payload
    def __init__(self, weight: _Optional[float] = ..., mean_square_norm: _Optional[float] = ..., loss_curvature: _Optional[float] = ..., outputs: _Optional[int] = ..., means: _Optional[bytes] = ..., variances: _Optional[bytes] = ..., target_mean: _Optional[float] = ..., exposure_mean: _Optional[float] = ..., far: _Optional[_Union[FarColumns, _Mapping]] = ..., absent_classes: _Optional[_Iterable[int]] = ..., coarse: _Optional[_Union[Payload, _Mapping]] = ...) -> None: ...

class FarColumns(_message.Message):
    __slots__ = ("columns", "means", "variances", "other_norm2")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    VARIANCES_FIELD_NUMBER: _ClassVar[int]
    OTHER_NORM2_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedScalarFieldContainer[int]
    means: bytes
    variances: bytes
    other_norm2: float
    def __init__(self, columns: _Optional[_Iterable[int]] = ..., means: _Optional[bytes] = ..., variances: _Optional[bytes] = ..., other_norm2: _Optional[float] = ...) -> None: ...

class Define(_message.Message):
    __slots__ = ("intercept_height", "shift", "scale", "target_shift", "start", "loss_curvature", "centred", "centres", "total_weight", "recipe", "coarse")
    INTERCEPT_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    SHIFT_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    TARGET_SHIFT_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    LOSS_CURVATURE_FIELD_NUMBER: _ClassVar[int]
    CENTRED_FIELD_NUMBER: _ClassVar[int]
    CENTRES_FIELD_NUMBER: _ClassVar[int]
    TOTAL_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    COARSE_FIELD_NUMBER: _ClassVar[int]
    intercept_height: float
    shift: bytes
    scale: bytes
    target_shift: float
    start: bytes
    loss_curvature: float
    centred: _containers.RepeatedScalarFieldContainer[int]
    centres: bytes
    total_weight: float
    recipe: bytes
    coarse: Payload
    def __init__(self, intercept_height: _Optional[float] = ..., shift: _Optional[bytes] = ..., scale: _Optional[bytes] = ..., target_shift: _Optional[float] = ..., start: _Optional[bytes] = ..., loss_curvature: _Optional[float] = ..., centred: _Optional[_Iterable[int]] = ..., centres: _Optional[bytes] = ..., total_weight: _Optional[float] = ..., recipe: _Optional[bytes] = ..., coarse: _Optional[_Union[Payload, _Mapping]] = ...) -> None: ...

class Refine(_message.Message):
    __slots__ = ("features",)
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    features: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, features: _Optional[_Iterable[int]] = ...) -> None: ...

class Rescale(_message.Message):
    __slots__ = ("features", "factors")
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    features: _containers.RepeatedScalarFieldContainer[int]
    factors: bytes
    def __init__(self, features: _Optional[_Iterable[int]] = ..., factors: _Optional[bytes] = ...) -> None: ...

class Curvature(_message.Message):
    __slots__ = ("norm", "trace", "max_diagonal", "mu", "held", "nonzeros", "largest_hessian")
    NORM_FIELD_NUMBER: _ClassVar[int]
    TRACE_FIELD_NUMBER: _ClassVar[int]
    MAX_DIAGONAL_FIELD_NUMBER: _ClassVar[int]
    MU_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    NONZEROS_FIELD_NUMBER: _ClassVar[int]
    LARGEST_HESSIAN_FIELD_NUMBER: _ClassVar[int]
    norm: float
    trace: float
    max_diagonal: float
    mu: float
    held: int
    nonzeros: int
    largest_hessian: int
    def __init__(self, norm: _Optional[float] = ..., trace: _Optional[float] = ..., max_diagonal: _Optional[float] = ..., mu: _Optional[float] = ..., held: _Optional[int] = ..., nonzeros: _Optional[int] = ..., largest_hessian: _Optional[int] = ...) -> None: ...

class Multiply(_message.Message):
    __slots__ = ("vector",)
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    vector: bytes
    def __init__(self, vector: _Optional[bytes] = ...) -> None: ...

class Product(_message.Message):
    __slots__ = ("vector",)
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    vector: bytes
    def __init__(self, vector: _Optional[bytes] = ...) -> None: ...

class Problem(_message.Message):
    __slots__ = ("dimension", "outputs", "intercepts", "l2", "mu", "smoothness", "trace", "max_diagonal", "loss", "penalty_name", "l1", "unpenalised", "is_masked", "epoch_steps", "tensors")
    DIMENSION_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    INTERCEPTS_FIELD_NUMBER: _ClassVar[int]
    L2_FIELD_NUMBER: _ClassVar[int]
    MU_FIELD_NUMBER: _ClassVar[int]
    SMOOTHNESS_FIELD_NUMBER: _ClassVar[int]
    TRACE_FIELD_NUMBER: _ClassVar[int]
    MAX_DIAGONAL_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    PENALTY_NAME_FIELD_NUMBER: _ClassVar[int]
    L1_FIELD_NUMBER: _ClassVar[int]
    UNPENALISED_FIELD_NUMBER: _ClassVar[int]
    IS_MASKED_FIELD_NUMBER: _ClassVar[int]
    EPOCH_STEPS_FIELD_NUMBER: _ClassVar[int]
    TENSORS_FIELD_NUMBER: _ClassVar[int]
    dimension: int
    outputs: int
    intercepts: int
    l2: float
    mu: float
    smoothness: float
    trace: float
    max_diagonal: float
    loss: str
    penalty_name: str
    l1: float
    unpenalised: _containers.RepeatedScalarFieldContainer[int]
    is_masked: bool
    epoch_steps: float
    tensors: int
    def __init__(self, dimension: _Optional[int] = ..., outputs: _Optional[int] = ..., intercepts: _Optional[int] = ..., l2: _Optional[float] = ..., mu: _Optional[float] = ..., smoothness: _Optional[float] = ..., trace: _Optional[float] = ..., max_diagonal: _Optional[float] = ..., loss: _Optional[str] = ..., penalty_name: _Optional[str] = ..., l1: _Optional[float] = ..., unpenalised: _Optional[_Iterable[int]] = ..., is_masked: bool = ..., epoch_steps: _Optional[float] = ..., tensors: _Optional[int] = ...) -> None: ...

class Plan(_message.Message):
    __slots__ = ("method", "sketch", "rank", "bits", "step", "variant", "settings")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    VARIANT_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    method: str
    sketch: str
    rank: int
    bits: int
    step: float
    variant: int
    settings: _containers.RepeatedCompositeFieldContainer[Setting]
    def __init__(self, method: _Optional[str] = ..., sketch: _Optional[str] = ..., rank: _Optional[int] = ..., bits: _Optional[int] = ..., step: _Optional[float] = ..., variant: _Optional[int] = ..., settings: _Optional[_Iterable[_Union[Setting, _Mapping]]] = ...) -> None: ...

class Setting(_message.Message):
    __slots__ = ("name", "value")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: float
    def __init__(self, name: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("problem", "plan", "start")
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    problem: Problem
    plan: Plan
    start: bytes
    def __init__(self, problem: _Optional[_Union[Problem, _Mapping]] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., start: _Optional[bytes] = ...) -> None: ...

class Prepare(_message.Message):
    __slots__ = ("task",)
    TASK_FIELD_NUMBER: _ClassVar[int]
    task: Task
    def __init__(self, task: _Optional[_Union[Task, _Mapping]] = ...) -> None: ...

class WorkerInit(_message.Message):
    __slots__ = ("parts",)
    PARTS_FIELD_NUMBER: _ClassVar[int]
    parts: _containers.RepeatedCompositeFieldContainer[Payload]
    def __init__(self, parts: _Optional[_Iterable[_Union[Payload, _Mapping]]] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("task", "coordinator_init", "start")
    TASK_FIELD_NUMBER: _ClassVar[int]
    COORDINATOR_INIT_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    task: Task
    coordinator_init: _containers.RepeatedCompositeFieldContainer[Payload]
    start: bytes
    def __init__(self, task: _Optional[_Union[Task, _Mapping]] = ..., coordinator_init: _Optional[_Iterable[_Union[Payload, _Mapping]]] = ..., start: _Optional[bytes] = ...) -> None: ...

class Retarget(_message.Message):
    __slots__ = ("problem", "parts")
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    problem: Problem
    parts: _containers.RepeatedCompositeFieldContainer[Payload]
    def __init__(self, problem: _Optional[_Union[Problem, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[Payload, _Mapping]]] = ...) -> None: ...

class Audit(_message.Message):
    __slots__ = ("seed", "want_gradient")
    SEED_FIELD_NUMBER: _ClassVar[int]
    WANT_GRADIENT_FIELD_NUMBER: _ClassVar[int]
    seed: int
    want_gradient: bool
    def __init__(self, seed: _Optional[int] = ..., want_gradient: bool = ...) -> None: ...

class AuditResult(_message.Message):
    __slots__ = ("checksum", "loss", "score", "gradient", "intercept_curvature")
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    INTERCEPT_CURVATURE_FIELD_NUMBER: _ClassVar[int]
    checksum: bytes
    loss: float
    score: float
    gradient: bytes
    intercept_curvature: bytes
    def __init__(self, checksum: _Optional[bytes] = ..., loss: _Optional[float] = ..., score: _Optional[float] = ..., gradient: _Optional[bytes] = ..., intercept_curvature: _Optional[bytes] = ...) -> None: ...

class Factorise(_message.Message):
    __slots__ = ("coordinates", "basis")
    COORDINATES_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    coordinates: _containers.RepeatedScalarFieldContainer[int]
    basis: bytes
    def __init__(self, coordinates: _Optional[_Iterable[int]] = ..., basis: _Optional[bytes] = ...) -> None: ...

class Factorisation(_message.Message):
    __slots__ = ("factor",)
    FACTOR_FIELD_NUMBER: _ClassVar[int]
    factor: Payload
    def __init__(self, factor: _Optional[_Union[Payload, _Mapping]] = ...) -> None: ...

class Diagonalise(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Diagonal(_message.Message):
    __slots__ = ("gradient", "curvatures", "magnitudes")
    GRADIENT_FIELD_NUMBER: _ClassVar[int]
    CURVATURES_FIELD_NUMBER: _ClassVar[int]
    MAGNITUDES_FIELD_NUMBER: _ClassVar[int]
    gradient: bytes
    curvatures: bytes
    magnitudes: bytes
    def __init__(self, gradient: _Optional[bytes] = ..., curvatures: _Optional[bytes] = ..., magnitudes: _Optional[bytes] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ("coordinates", "step")
    COORDINATES_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    coordinates: _containers.RepeatedScalarFieldContainer[int]
    step: bytes
    def __init__(self, coordinates: _Optional[_Iterable[int]] = ..., step: _Optional[bytes] = ...) -> None: ...

class ProbeResult(_message.Message):
    __slots__ = ("curvature_change", "harm")
    CURVATURE_CHANGE_FIELD_NUMBER: _ClassVar[int]
    HARM_FIELD_NUMBER: _ClassVar[int]
    curvature_change: float
    harm: float
    def __init__(self, curvature_change: _Optional[float] = ..., harm: _Optional[float] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("kind", "fields")
    KIND_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    kind: str
    fields: _containers.RepeatedCompositeFieldContainer[Array]
    def __init__(self, kind: _Optional[str] = ..., fields: _Optional[_Iterable[_Union[Array, _Mapping]]] = ...) -> None: ...

class FittedModel(_message.Message):
    __slots__ = ("schema", "selection", "coef", "intercept", "recipe")
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    SELECTION_FIELD_NUMBER: _ClassVar[int]
    COEF_FIELD_NUMBER: _ClassVar[int]
    INTERCEPT_FIELD_NUMBER: _ClassVar[int]
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    schema: _schema_pb2.Schema
    selection: _schema_pb2.Selection
    coef: bytes
    intercept: bytes
    recipe: bytes
    def __init__(self, schema: _Optional[_Union[_schema_pb2.Schema, _Mapping]] = ..., selection: _Optional[_Union[_schema_pb2.Selection, _Mapping]] = ..., coef: _Optional[bytes] = ..., intercept: _Optional[bytes] = ..., recipe: _Optional[bytes] = ...) -> None: ...

class Binning(_message.Message):
    __slots__ = ("mean", "deviation", "weight")
    MEAN_FIELD_NUMBER: _ClassVar[int]
    DEVIATION_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    mean: float
    deviation: float
    weight: float
    def __init__(self, mean: _Optional[float] = ..., deviation: _Optional[float] = ..., weight: _Optional[float] = ...) -> None: ...

class Evaluate(_message.Message):
    __slots__ = ("rows", "model", "keep", "binning", "centre")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    BINNING_FIELD_NUMBER: _ClassVar[int]
    CENTRE_FIELD_NUMBER: _ClassVar[int]
    rows: str
    model: FittedModel
    keep: bool
    binning: Binning
    centre: float
    def __init__(self, rows: _Optional[str] = ..., model: _Optional[_Union[FittedModel, _Mapping]] = ..., keep: bool = ..., binning: _Optional[_Union[Binning, _Mapping]] = ..., centre: _Optional[float] = ...) -> None: ...

class Evaluation(_message.Message):
    __slots__ = ("rows", "weight", "loss", "score", "target_mean", "target_variance", "bins", "notes", "margin_mean", "margin_variance", "histogram", "is_pooled", "unknown_weight")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    TARGET_MEAN_FIELD_NUMBER: _ClassVar[int]
    TARGET_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    BINS_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    MARGIN_MEAN_FIELD_NUMBER: _ClassVar[int]
    MARGIN_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    HISTOGRAM_FIELD_NUMBER: _ClassVar[int]
    IS_POOLED_FIELD_NUMBER: _ClassVar[int]
    UNKNOWN_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    rows: int
    weight: float
    loss: float
    score: float
    target_mean: float
    target_variance: float
    bins: _containers.RepeatedCompositeFieldContainer[Payload]
    notes: _containers.RepeatedScalarFieldContainer[str]
    margin_mean: float
    margin_variance: float
    histogram: bytes
    is_pooled: bool
    unknown_weight: float
    def __init__(self, rows: _Optional[int] = ..., weight: _Optional[float] = ..., loss: _Optional[float] = ..., score: _Optional[float] = ..., target_mean: _Optional[float] = ..., target_variance: _Optional[float] = ..., bins: _Optional[_Iterable[_Union[Payload, _Mapping]]] = ..., notes: _Optional[_Iterable[str]] = ..., margin_mean: _Optional[float] = ..., margin_variance: _Optional[float] = ..., histogram: _Optional[bytes] = ..., is_pooled: bool = ..., unknown_weight: _Optional[float] = ...) -> None: ...

class Survey(_message.Message):
    __slots__ = ("selection", "by")
    SELECTION_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    selection: _schema_pb2.Selection
    by: str
    def __init__(self, selection: _Optional[_Union[_schema_pb2.Selection, _Mapping]] = ..., by: _Optional[str] = ...) -> None: ...

class ColumnKind(_message.Message):
    __slots__ = ("name", "kind", "levels", "has_others")
    NAME_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    HAS_OTHERS_FIELD_NUMBER: _ClassVar[int]
    name: str
    kind: str
    levels: _containers.RepeatedScalarFieldContainer[str]
    has_others: bool
    def __init__(self, name: _Optional[str] = ..., kind: _Optional[str] = ..., levels: _Optional[_Iterable[str]] = ..., has_others: bool = ...) -> None: ...

class Inventory(_message.Message):
    __slots__ = ("columns", "ignored")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    IGNORED_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedCompositeFieldContainer[ColumnKind]
    ignored: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, columns: _Optional[_Iterable[_Union[ColumnKind, _Mapping]]] = ..., ignored: _Optional[_Iterable[str]] = ...) -> None: ...

class Tabulate(_message.Message):
    __slots__ = ("survey", "columns", "groups", "centres", "brackets")
    SURVEY_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    CENTRES_FIELD_NUMBER: _ClassVar[int]
    BRACKETS_FIELD_NUMBER: _ClassVar[int]
    survey: Survey
    columns: _containers.RepeatedCompositeFieldContainer[ColumnKind]
    groups: _containers.RepeatedScalarFieldContainer[str]
    centres: bytes
    brackets: bytes
    def __init__(self, survey: _Optional[_Union[Survey, _Mapping]] = ..., columns: _Optional[_Iterable[_Union[ColumnKind, _Mapping]]] = ..., groups: _Optional[_Iterable[str]] = ..., centres: _Optional[bytes] = ..., brackets: _Optional[bytes] = ...) -> None: ...

class Tabulation(_message.Message):
    __slots__ = ("counts", "sums", "own", "squares", "below")
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    OWN_FIELD_NUMBER: _ClassVar[int]
    SQUARES_FIELD_NUMBER: _ClassVar[int]
    BELOW_FIELD_NUMBER: _ClassVar[int]
    counts: bytes
    sums: bytes
    own: bytes
    squares: bytes
    below: bytes
    def __init__(self, counts: _Optional[bytes] = ..., sums: _Optional[bytes] = ..., own: _Optional[bytes] = ..., squares: _Optional[bytes] = ..., below: _Optional[bytes] = ...) -> None: ...

class Propose(_message.Message):
    __slots__ = ("rank", "learning_rate", "seed")
    RANK_FIELD_NUMBER: _ClassVar[int]
    LEARNING_RATE_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    rank: int
    learning_rate: float
    seed: int
    def __init__(self, rank: _Optional[int] = ..., learning_rate: _Optional[float] = ..., seed: _Optional[int] = ...) -> None: ...

class Proposal(_message.Message):
    __slots__ = ("recipe", "dimension", "tensors")
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    DIMENSION_FIELD_NUMBER: _ClassVar[int]
    TENSORS_FIELD_NUMBER: _ClassVar[int]
    recipe: bytes
    dimension: int
    tensors: int
    def __init__(self, recipe: _Optional[bytes] = ..., dimension: _Optional[int] = ..., tensors: _Optional[int] = ...) -> None: ...

class Finish(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FinalScores(_message.Message):
    __slots__ = ("rows", "weight", "loss", "classified", "correct")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    CLASSIFIED_FIELD_NUMBER: _ClassVar[int]
    CORRECT_FIELD_NUMBER: _ClassVar[int]
    rows: int
    weight: float
    loss: float
    classified: int
    correct: int
    def __init__(self, rows: _Optional[int] = ..., weight: _Optional[float] = ..., loss: _Optional[float] = ..., classified: _Optional[int] = ..., correct: _Optional[int] = ...) -> None: ...
