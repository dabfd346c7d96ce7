"""What all benchmarks share: data sets, solved problems, measured fits and result files.

A benchmark is a module of `rsnag.bench` with a function `run(bench)`, and one line in cli/bench.py:

    def run(bench: Bench) -> None:
        rows = []
        for data in bench.sets(usual=["duke", "imdb"]):
            fit = SolvedProblem.of(data, bench.workers).reach(method="lbfgs")
            rows.append({"data": data.name, "rounds": fit.rounds, "kB": fit.bytes / 1e3})
        bench.table("example", rows)

`measure` runs any other job. `plots`, `timing` and `kernel` are for those that need them.
"""

from rsnag.bench.harness.bench import Bench
from rsnag.bench.harness.datasets import DataOptions, Dataset, synthetic
from rsnag.bench.harness.measurement import Measurement, measure
from rsnag.bench.harness.problem import GAP, SolvedProblem
from rsnag.bench.harness.progress import gather, tracked
from rsnag.bench.harness.results import Row, geometric_means, machine

__all__ = [
    "GAP",
    "Bench",
    "DataOptions",
    "Dataset",
    "Measurement",
    "Row",
    "SolvedProblem",
    "gather",
    "geometric_means",
    "machine",
    "measure",
    "synthetic",
    "tracked",
]
