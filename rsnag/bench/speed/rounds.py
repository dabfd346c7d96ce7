"""A sketched round in process, against one full sparse gradient of the same data."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from rsnag.bench import datasets
from rsnag.bench.results import Results, Settings
from rsnag.bench.speed.timing import Finding, best_of, duration, per_call, per_round


def coordinate(settings: Settings, results: Results) -> list[Finding]:
    return [_against_gradient(settings, "coordinate", 5000, target=20)]


def haar(settings: Settings, results: Results) -> list[Finding]:
    return [_against_gradient(settings, "haar", 2500, target=4)]


def _against_gradient(settings: Settings, sketch: str, rounds: int, target: float) -> Finding:
    if path := datasets.files_in(settings.data).get("bioresponse"):
        data = datasets.load("bioresponse", path)
        name = data.name
    else:
        data = datasets.synthetic(3751, 1776, 310, skewed=False)
        name = "synthetic data of bioresponse's size"
    matrix, x = sp.csr_array(data.matrix), np.full(data.matrix.shape[1], 0.01)
    transposed, sources = matrix.T, data.sources(1)
    turns, rounds, calls = (1, rounds // 8, 30) if settings.quick else (6, rounds, 120)
    options: dict[str, Any] = {
        "backend": "inprocess",
        "method": "rs-nag",
        "sketch": sketch,
        "rank": 1,
    }
    ours, gradient = best_of(
        turns,
        lambda: per_round(sources, rounds, intercept=False, **options)[0],
        lambda: per_call(lambda: transposed @ (expit(matrix @ x) - data.targets), calls),
    )
    return Finding(
        f"{sketch} round, r = 1, in process, {name}: times faster",
        duration(ours),
        f"{duration(gradient)} for a CSR gradient",
        gradient / ours,
        target,
        at_least=True,
    )
