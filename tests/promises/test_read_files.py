"""Files that a release fitted, and that today's readers would judge otherwise."""

import numpy as np
import pandas as pd
import pytest
from promises.release import each_release, only_release
from support import report_in
from workbooks import rows_of, xlsx

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RANDOM.normal(size=200).round(2), "label": RANDOM.integers(2, size=200)})
FIT = ["--backend", "inprocess", "--method", "lbfgs", "--tol", "1e-10"]


def assert_resumes(release, today, path, out, *more):
    options = [*FIT, *more]
    release.run("fit", path, *options, "--out", out / "whole")
    release.start("fit", path, *options, "--max-rounds", 3, "--out", out / "cut").finish()
    log = today.run("fit", path, *options, "--resume", "--out", out / "cut")
    assert "Resuming" in log and "drifted" not in log
    assert report_in(out / "cut")["loss"] == pytest.approx(report_in(out / "whole")["loss"], 1e-8)


def test_columns_that_the_first_release_took_for_categories_resume(release, today, tmp_path):
    ROWS.assign(
        doctor=[f"D{n}" for n in RANDOM.integers(110, size=200)],
        quarter=[f"Q{1 + n % 4} 2019" for n in range(200)],
        day=[f"{1 + n % 9:02}NOV2023" for n in range(200)],
    ).to_csv(path := tmp_path / "rows.csv", index=False)
    assert_resumes(release, today, path, tmp_path)


def test_parquet_text_that_the_first_release_took_for_empty_resumes(release, today, tmp_path):
    frame = ROWS.assign(town=["Ayr", "Ely", "NA", "Ayr", ""] * 40, zip=["07450", "10001"] * 100)
    frame["label"] = ["null", *np.where(ROWS.label[1:], "yes", "no")]
    frame.to_parquet(path := tmp_path / "rows.parquet")
    assert_resumes(release, today, path, tmp_path, "--missing", "drop", "--standardize")


@each_release
def test_a_run_on_cells_that_are_now_doubted_resumes(release, today, tmp_path):
    frame = ROWS.assign(dose=["5,120", *RANDOM.uniform(2, 8, 199).round(3)])
    frame = frame.assign(town=["Ayr", "Ely", "#NULL!", "Ayr"] * 50)
    frame.rename_axis("__null_dask_index__").to_csv(path := tmp_path / "rows.csv")
    assert_resumes(release, today, path, tmp_path)


@only_release("0.2")
def test_a_worker_that_would_ignore_the_sheet_is_refused_by_name(release, today, tmp_path):
    pytest.importorskip("python_calamine", reason="needs the extra `formats`")
    (path := tmp_path / "north.xlsx").write_bytes(xlsx(rows_of(ROWS[:50]), rows_of(ROWS)))
    coordinator, address = today.serve("--workers", 1, "--sheet", "S2", "--out", tmp_path / "out")
    worker = release.work(address, path)
    assert worker.finish() != 0
    assert "north.xlsx runs rsnag 0.2, and --sheet needs release 0.3.0" in worker.log
    assert today.work(address, path).finish() == coordinator.finish() == 0
    assert report_in(tmp_path / "out")["rows"] == 200
