"""The part of `rsnag bench ray` that needs no Ray."""

import csv

from rsnag.bench import ray
from rsnag.bench.harness import Bench


def test_the_coordinators_memory_is_traced_without_the_workers(tmp_path):
    ray.run(Bench("ray", tmp_path, only=["workers"], quick=True))
    with (tmp_path / "workers.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["method"] == "lbfgs"]
    few, more = (float(row["peak, MB"]) for row in rows)
    four_shards = 4 * 100 * 100 * 8 / 1e6
    assert 0 < more - few < four_shards / 2
