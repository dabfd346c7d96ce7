"""The columns that say how a row counts and are not features: weights, exposures and groups."""

import hashlib

import numpy as np

from rsnag_common.schema.normalise import value_key
from rsnag_common.text import counted, quote
from rsnag_worker.readers.cells import Cells, Floats, Integers, Mask
from rsnag_worker.readers.errors import cell_error
from rsnag_worker.readers.table import Origin

_FOLD_NUMBERS = {str(number): number for number in range(1000)}


def weights_of(cells: Cells, origin: Origin, title: str) -> Floats:
    """An empty cell weighs nothing."""
    values = cells.as_numbers()
    valid = (np.isfinite(values) & (values >= 0)) | cells.is_empty
    require(valid, cells, origin, title, "a weight, which must be a number and not negative")
    return np.nan_to_num(values)


def exposures_of(cells: Cells, origin: Origin, title: str) -> Floats:
    values = cells.numbers
    valid = np.isfinite(values) & (values > 0)
    require(valid, cells, origin, title, "an exposure, which must be a number above zero")
    return values.copy()


def groups_of(cells: Cells) -> Integers:
    """Fold numbers stay as they are. Other values are hashed, alike at every site."""
    spellings = cells.spellings()
    groups = [_FOLD_NUMBERS.get(key, _hash(key)) for key in map(value_key, spellings)]
    return np.array(groups, np.int64)[cells.positions(spellings)]


def require(valid: Mask, cells: Cells, origin: Origin, title: str, what: str) -> None:
    if valid.all():
        return
    row, others = int(valid.argmin()), int((~valid).sum()) - 1
    more = f" (nor can {counted(others, 'more cell')})" if others else ""
    rule = f"cannot be {what}{more}. Correct it or remove the row"
    raise cell_error(origin.at(row), title, quote(cells.text(row)), rule)


def _hash(key: str) -> int:
    digest = hashlib.sha256(key.encode(errors="replace")).digest()
    return int.from_bytes(digest[:8], "big") >> 1
