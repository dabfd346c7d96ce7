"""One fit by whichever release of rsnag this interpreter imports, through the public names alone.

Run as a script, with an .npz file of the rows, and the fit's options as JSON.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import rsnag


def measure(stored: Path, loss: str, C: float, turns: int = 1, **options: Any) -> dict[str, Any]:
    """The seconds are the least of `turns` fits."""
    with np.load(stored) as arrays:
        X, y = arrays["X"] if "X" in arrays else sp.load_npz(stored), arrays["y"]
    kind, strength = (rsnag.Ridge, 1 / C) if loss == "squared" else (rsnag.LogisticRegression, C)
    warnings.simplefilter("ignore")  # a budget that runs out is in the report
    # So that the timed fit pays for no first import.
    kind(workers=2, max_rounds=4, method="adaptive").fit(np.eye(4), np.arange(4) % 2)
    seconds = []
    for _ in range(turns):
        began = time.process_time()
        report = kind(strength, **options).fit(X, y).report_
        seconds.append(time.process_time() - began)
    return {"report": report, "seconds": min(seconds), "home": rsnag.__file__}


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]), **json.loads(sys.argv[2])), default=str))
