import csv

from rsnag.bench import reading
from rsnag.bench.harness import Bench


def test_both_readers_are_measured_on_the_same_file(tmp_path):
    reading.run(Bench("reading", tmp_path, only=["mixed"], quick=True))
    (row,) = csv.DictReader((tmp_path / "reading.csv").read_text().splitlines())
    assert (row["rows"], row["columns"]) == ("2000", "20")
    assert float(row["CPU ratio"]) > 0 and 0.1 < float(row["memory ratio"]) < 10
