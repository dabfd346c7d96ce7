"""The columns that say how a row counts and are not features: weights, exposures and groups."""

import hashlib
from collections.abc import Iterator

import numpy as np

from rsnag_common.schema.faults import Fault
from rsnag_common.schema.normalise import value_key
from rsnag_worker.readers.cells import Cells, Integers
from rsnag_worker.readers.table import Origin

_FOLD_NUMBERS = {str(number): number for number in range(1000)}


def row_faults(option: str, cells: Cells, origin: Origin, title: str) -> Iterator[Fault]:
    if option == "weights":
        valid, what = cells.as_numbers() >= 0, "a weight, which must be a number and not negative"
    elif option == "exposure":
        valid, what = cells.numbers > 0, "an exposure, which must be a number above zero"
    else:
        return
    rule = f"cannot be {what}. Correct it or remove the row"
    invalid = ~(valid | cells.is_empty) | np.isinf(cells.numbers)
    yield from origin.faults(invalid, title, rule, cells)


def groups_of(cells: Cells) -> Integers:
    """Fold numbers stay as they are. Other values are hashed, alike at every site."""
    spellings = cells.spellings()
    groups = [_FOLD_NUMBERS.get(key, _hash(key)) for key in map(value_key, spellings)]
    return np.array(groups, np.int64)[cells.positions(spellings)]


def _hash(key: str) -> int:
    digest = hashlib.sha256(key.encode(errors="replace")).digest()
    return int.from_bytes(digest[:8], "big") >> 1
