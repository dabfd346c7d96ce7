"""Every message of the protocol. `rsnag.proto` has the same names, and explains each field."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from rsnag_common.arrays import Compressed, State, Vector
from rsnag_common.errors import InputError, RsnagError, RunError, printable
from rsnag_common.problem.oracle import Oracle
from rsnag_common.problem.task import Problem, Task
from rsnag_common.schema.columns import Schema, Selection, ShardInfo

PROTOCOL_VERSION = 1
REVISION = 2
"""Counts additions to the protocol. A worker is asked only for what its revision knows."""


@dataclass(slots=True)
class Payload:
    """What the halves of a method tell each other: `count` packed values, and a little more."""

    values: bytes = b""
    count: int = 0
    numbers: tuple[float, ...] = ()
    gain: int = 0
    """If the values are a difference: how much of the last ones was taken off, in 64ths."""


@dataclass(slots=True)
class Instruction:
    """What a round tells a site. Each method has its own list of commands."""

    payload: Payload
    command: int = 0


# Membership


@dataclass(frozen=True)
class Hello:
    version: int
    name: str
    fingerprint: bytes
    instance: int
    epoch: int
    last_number: int
    probe: tuple[float, ...]
    revision: int = 0
    keeps_log: bool = False
    keeps_models: bool = False
    has_test: bool = False
    last_checksum: int = 0
    key_epoch: int = 0
    workbook: bytes = b""


@dataclass(frozen=True)
class Snapshot:
    state: State


@dataclass(frozen=True)
class Admit:
    epoch: int
    replay: tuple[bytes, ...] = ()
    snapshot: Snapshot | None = None
    job: str = ""
    is_masked: bool = False


@dataclass(frozen=True)
class Ping:
    pass


@dataclass(frozen=True)
class Pong:
    pass


@dataclass(frozen=True)
class Done:
    pass


@dataclass(frozen=True)
class Failure:
    message: str
    bad_input: bool

    def error(self) -> RsnagError:
        items = self.message[:8000].split("\n  - ")  # a list of problems keeps its lines
        text = "\n  - ".join(printable(item, 2000) for item in items)
        return (InputError if self.bad_input else RunError)(text)


@dataclass(frozen=True)
class Stop:
    outcome: str
    """finished, paused, failed or refused."""
    message: str = ""
    job_outcome: str = ""


# Secure aggregation


@dataclass(frozen=True)
class Rekey:
    key_epoch: int


@dataclass(frozen=True)
class Keys:
    key_epoch: int
    identity: bytes
    fresh: bytes
    pins_peers: bool = False


@dataclass(frozen=True)
class Peer:
    name: str
    identity: bytes
    fresh: bytes


@dataclass(frozen=True)
class Peers:
    sites: tuple[Peer, ...]


@dataclass(frozen=True)
class Scale:
    rounding: int
    exponent: int = 0
    bits: int = 0
    digits: int = 0
    is_rotated: bool = False


@dataclass(frozen=True)
class SumRequest:
    request: bytes
    scales: tuple[Scale, ...]
    attempt: int = 0
    with_empty: bool = False


@dataclass(frozen=True)
class Masked:
    key_epoch: int
    attempt: int
    payload: Payload
    sizes: tuple[int, ...] = ()
    checksums: bytes = b""
    visible: bytes = b""
    is_empty: bool = False


# Set-up


@dataclass(frozen=True)
class Describe:
    selection: Selection
    want_start: bool
    revision: int = 0


@dataclass(frozen=True)
class Description:
    info: ShardInfo | None = None
    dimension: int = 0
    rows: int = 0
    start: Vector | None = None
    weight: float | None = None
    batch_size: int = 0


@dataclass(frozen=True)
class Encode:
    schema: Schema
    want_moments: bool
    for_folds: bool = False
    coarse: bool = False


@dataclass(frozen=True)
class Fold:
    count: int
    index: int
    seed: int = 0
    spreads: bool = False


@dataclass(frozen=True)
class Impute:
    fold: Fold
    schema: Schema | None = None


@dataclass(frozen=True)
class ColumnSums:
    sums: Vector
    counts: Vector


@dataclass(frozen=True)
class HoldOut:
    fold: Fold
    want_moments: bool
    means: Vector | None = None
    coarse: bool = False


@dataclass(frozen=True)
class Recentre:
    centre: Vector | None = None


@dataclass(frozen=True)
class FarColumns:
    columns: tuple[int, ...]
    means: Vector
    variances: Vector
    other_norm2: float


@dataclass(frozen=True)
class Totals:
    weight: float
    mean_square_norm: float
    loss_curvature: float
    outputs: int
    target_mean: float
    means: Vector | None = None
    variances: Vector | None = None
    exposure_mean: float | None = None
    far: FarColumns | None = None
    absent_classes: tuple[int, ...] = ()
    coarse: Payload | None = None


@dataclass(frozen=True)
class Define:
    intercept_height: float = 0.0
    target_shift: float = 0.0
    shift: Vector | None = None
    scale: Vector | None = None
    start: Vector | None = None
    loss_curvature: float | None = None
    centred: tuple[int, ...] = ()
    centres: Vector | None = None
    total_weight: float | None = None
    recipe: bytes = b""
    coarse: Payload | None = None

    def whole_shift(self, features: int) -> Vector | None:
        """What is taken off each feature, whichever way it was sent."""
        if self.centres is None:
            return self.shift
        shift = np.zeros(features)
        shift[list(self.centred)] = self.centres
        return shift


@dataclass(frozen=True)
class Refine:
    features: tuple[int, ...]


@dataclass(frozen=True)
class Rescale:
    features: tuple[int, ...]
    factors: Vector


@dataclass(frozen=True)
class Curvature:
    norm: float
    trace: float
    max_diagonal: float
    mu: float
    held: int
    nonzeros: int
    largest_hessian: int | None = None


@dataclass(frozen=True)
class Multiply:
    vector: Vector | None = None


@dataclass(frozen=True)
class Product:
    vector: Vector


@dataclass(frozen=True)
class Prepare:
    task: Task


@dataclass(frozen=True)
class WorkerInit:
    parts: tuple[Payload, ...]


@dataclass(frozen=True)
class Start:
    task: Task
    coordinator_init: tuple[Payload, ...]
    start: Compressed | None = None

    @property
    def whole_task(self) -> Task:
        """With its first iterate, whichever way that was sent."""
        return self.task if self.start is None else replace(self.task, start=self.start)


@dataclass(frozen=True)
class Retarget:
    problem: Problem
    parts: tuple[Payload, ...]


# Rounds and monitoring


@dataclass(slots=True)
class Round:
    seed: int
    instruction: Instruction
    want_loss: bool = False
    closing: bool = False


@dataclass(slots=True)
class Answer:
    payload: Payload
    loss: float | None = None
    overflow: bool = False


@dataclass(frozen=True)
class InFolds:
    folds: tuple[int, ...]
    requests: tuple[bytes, ...]


@dataclass(frozen=True)
class FromFolds:
    replies: tuple[bytes, ...]


@dataclass(frozen=True)
class Audit:
    seed: int
    want_gradient: bool


@dataclass(frozen=True)
class AuditResult:
    checksum: Vector
    loss: float
    score: float | None = None
    gradient: Vector | None = None
    intercept_curvature: Vector | None = None


@dataclass(frozen=True)
class Factorise:
    coordinates: tuple[int, ...]
    basis: Vector | None = None


@dataclass(frozen=True)
class Factorisation:
    factor: Payload | None


@dataclass(frozen=True)
class Diagonalise:
    pass


@dataclass(frozen=True)
class Diagonal:
    gradient: Vector | None = None
    curvatures: Vector | None = None
    magnitudes: Vector | None = None


@dataclass(frozen=True)
class Probe:
    coordinates: tuple[int, ...]
    step: Vector


@dataclass(frozen=True)
class ProbeResult:
    curvature_change: float
    harm: float


class Statistic:
    """The base of a reply to a `Question`."""


class Question(ABC):
    """The base of a request about the objective at the iterate, with no message of its own in
    rsnag.proto. It and its reply are dataclasses of numbers and vectors, and travel as a Record."""

    @abstractmethod
    def answer(self, oracle: Oracle, point: Vector) -> Statistic:
        """At a site, given the lifted iterate."""


# Evaluation


@dataclass(frozen=True)
class FittedModel:
    schema: Schema | None
    selection: Selection
    coef: Compressed
    intercept: Vector
    recipe: bytes = b""


@dataclass(frozen=True)
class Binning:
    mean: float
    deviation: float
    weight: float


@dataclass(frozen=True)
class Evaluate:
    rows: str
    model: FittedModel | None = None
    keep: bool = False
    binning: Binning | None = None
    centre: float = 0.0


@dataclass(frozen=True)
class Evaluation:
    rows: int = 0
    weight: float = 0.0
    loss: float = 0.0
    score: float = 0.0
    target_mean: float = 0.0
    target_variance: float = 0.0
    bins: tuple[Payload, ...] = ()
    notes: tuple[str, ...] = ()
    margin_mean: float = 0.0
    margin_variance: float = 0.0
    histogram: Vector | None = None
    is_pooled: bool = False
    unknown_weight: float | None = None


# Describing


@dataclass(frozen=True)
class Survey:
    selection: Selection
    by: str = ""


@dataclass(frozen=True)
class ColumnKind:
    name: str
    kind: str
    levels: tuple[str, ...] = ()
    has_others: bool = False


@dataclass(frozen=True)
class Inventory:
    columns: tuple[ColumnKind, ...] = ()
    ignored: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tabulate:
    survey: Survey
    columns: tuple[ColumnKind, ...]
    groups: tuple[str, ...] = ()
    centres: Vector | None = None
    brackets: Compressed | None = None


@dataclass(frozen=True)
class Tabulation:
    counts: Compressed | None = None
    sums: Vector | None = None
    own: Vector | None = None
    squares: Vector | None = None
    below: Compressed | None = None


# Fine-tuning


@dataclass(frozen=True)
class Propose:
    rank: int | None
    learning_rate: float | None
    seed: int


@dataclass(frozen=True)
class Proposal:
    recipe: bytes
    dimension: int
    tensors: int


@dataclass(frozen=True)
class Finish:
    pass


@dataclass(frozen=True)
class FinalScores:
    rows: int = 0
    weight: float = 0.0
    loss: float = 0.0
    classified: int = 0
    correct: int = 0


Down = (
    Round
    | Admit
    | Ping
    | Stop
    | Describe
    | Encode
    | Define
    | Multiply
    | Prepare
    | Start
    | Retarget
    | Audit
    | Factorise
    | Diagonalise
    | Probe
    | Impute
    | HoldOut
    | Evaluate
    | Snapshot
    | InFolds
    | Refine
    | Rescale
    | Rekey
    | Peers
    | SumRequest
    | Recentre
    | Question
    | Propose
    | Finish
    | Survey
    | Tabulate
)
Up = (
    Answer
    | Hello
    | Pong
    | Done
    | Failure
    | Description
    | Totals
    | Curvature
    | Product
    | WorkerInit
    | AuditResult
    | Factorisation
    | Diagonal
    | ProbeResult
    | ColumnSums
    | Evaluation
    | FromFolds
    | Keys
    | Masked
    | Statistic
    | Proposal
    | FinalScores
    | Inventory
    | Tabulation
)

SetUp = Describe | Encode | HoldOut | Define | Rescale
"""The requests that build a site's objective, and so are repeated for a replacement."""
Change = SetUp | Start | Retarget | Round | Snapshot | InFolds
"""Every other request leaves a worker as it was."""
