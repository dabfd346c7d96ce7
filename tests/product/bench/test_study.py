"""`rsnag bench study`, on its quick setting."""

import csv

import pytest

from rsnag.bench import study
from rsnag.bench.harness import Bench


def test_the_search_and_the_cold_fits_draw_the_same_curve(tmp_path):
    study.run(Bench("study", tmp_path, quick=True))
    verdicts, fits = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("study.csv", "cold-fits.csv")
    )
    assert [float(row["cold folds' tol"]) for row in verdicts] == pytest.approx([1e-6, 1e-4])
    exact = [int(fit["bytes"]) for fit in fits if float(fit["tol"]) == 1e-6]
    assert len(exact) == 2 * 3 + 1
    assert float(verdicts[0]["cold MB"]) == pytest.approx(sum(exact) / 1e6)
    for row in verdicts:
        assert float(row["curve's gap"]) < 0.002
        assert row["best C"] == row["cold best C"]
    (row,) = csv.DictReader((tmp_path / "side-by-side.csv").read_text("utf-8").splitlines())
    assert int(row["the folds' round trips"]) < int(row["round trips"])
    assert float(row["round trips ÷ in turn"]) < 0.8
