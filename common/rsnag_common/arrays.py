"""Names for the array types that the packages pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
State = dict[str, NDArray[Any]]
"""Named arrays that capture an object whole: what checkpoints and snapshots are made of."""
