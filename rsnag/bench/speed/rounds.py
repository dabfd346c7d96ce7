"""A sketched round in process, against one full sparse gradient of the same data."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from rsnag.bench.harness import Bench, Dataset, Row, synthetic
from rsnag.bench.harness.timing import best_of, duration, per_call, per_round
from rsnag.bench.speed.findings import finding


def coordinate(bench: Bench) -> list[Row]:
    return [_against_gradient(bench, "coordinate", 5000)]


def haar(bench: Bench) -> list[Row]:
    return [_against_gradient(bench, "haar", 2500)]


def bioresponse(bench: Bench) -> Dataset:
    stand_in = "synthetic data of bioresponse's size"
    return bench.named("bioresponse") or replace(synthetic(3751, 1776, 310, False), name=stand_in)


def _against_gradient(bench: Bench, sketch: str, rounds: int) -> Row:
    data = bioresponse(bench)
    matrix, x = sp.csr_array(data.matrix), np.full(data.matrix.shape[1], 0.01)
    transposed, sources = matrix.T, data.sources(1)
    turns, rounds, calls = (1, rounds // 8, 30) if bench.quick else (6, rounds, 120)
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
    return finding(
        f"{sketch} round, r = 1, in process, {data.name}: times faster",
        duration(ours),
        f"{duration(gradient)} for a CSR gradient",
        gradient / ours,
    )
