"""The array types that the packages pass around."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Compressed = Annotated[Vector, "compressed"]
"""A vector that is deflated on the wire, which pays if it has many zeros or few digits."""
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
State = dict[str, NDArray[Any]]
"""Named arrays that capture an object whole: what checkpoints and snapshots are made of."""

_Record = TypeVar("_Record")


def to_state(name: str, record: Any) -> State:
    """A dataclass of numbers as arrays called `name.field`."""
    return {f"{name}.{field}": np.array(value) for field, value in vars(record).items()}


def from_state(name: str, kind: type[_Record], state: State) -> _Record:
    """Undo `to_state`. A field that is newer than the state keeps its default."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    keys = {field.name: f"{name}.{field.name}" for field in fields}
    return kind(**{field: state[key].item() for field, key in keys.items() if key in state})


def weighted_sum(shares: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """Σ share·vector, added in the sites' fixed order so that a run repeats bit for bit."""
    total = shares[0] * vectors[0]
    for index in range(1, len(shares)):
        total += shares[index] * vectors[index]
    return total
