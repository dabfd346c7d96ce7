"""A job's --sheet reaches the sites that hold workbooks."""

import numpy as np
import pandas as pd
import pytest
from study.clinics import Site, describe, evaluate, run
from support import model
from workbooks import rows_of, xlsx

import rsnag

pytest.importorskip("python_calamine", reason="needs the extra `formats`")

NOTES = [["Study 12"], ["One row a patient"]]
FIT = {"label": "cost", "l2": 0, "tol": 1e-12}


def rows(seed, slope):
    age = np.random.default_rng(seed).uniform(20, 80, 40).round(1)
    return pd.DataFrame({"age": age, "cost": slope * age + 0.5})


def book(path, seed):
    path.write_bytes(xlsx(NOTES, rows_of(rows(seed, 2)), rows_of(rows(seed, 3))))
    return path


@pytest.fixture
def sites(tmp_path):
    """Their first sheets are the same."""
    return [Site(tmp_path, n, book(tmp_path / f"{n}.xlsx", k)) for k, n in enumerate("abc")]


@pytest.mark.parametrize("masked", [False, True])
def test_each_job_chooses_its_sheet(sites, masked):
    for sheet, slope in (("S2", 2), ("S3", 3)):
        outcome = run(sites, sheet=sheet, secure_aggregation=masked, **FIT)
        assert model(outcome).coef.ravel() == pytest.approx([slope], rel=1e-4)
    assert evaluate(sites, model(outcome), sheet="S3")["evaluation"]["rmse"] < 0.01
    assert evaluate(sites, model(outcome), sheet="S2")["evaluation"]["rmse"] > 20


def test_describe_chooses_its_sheet(sites):
    means = {
        row.column: row.mean for row in describe(sites, sheet="S3")["table"] if row.site == "b"
    }
    assert means == pytest.approx(rows(1, 3).mean().to_dict())


def test_a_description_stops_at_a_totals_row(tmp_path):
    frame = rows(0, 2)
    site = Site(tmp_path, "a", pd.concat([frame, frame.sum().to_frame().T]).to_dict("list"))
    with pytest.raises(rsnag.InputError, match="totals of other rows"):
        describe([site])


def test_a_site_outlasts_a_sheet_that_it_lacks_and_forgets_the_last_one(sites):
    with pytest.raises(rsnag.InputError, match="no visible sheet 'S4'"):
        run(sites, sheet="S4", **FIT)
    assert run(sites, sheet="S2", **FIT).report["rows"] == 120
    with pytest.raises(rsnag.InputError, match=r"no column 'cost'\. Check --label and --sheet"):
        run(sites[:1], **FIT)


def test_other_formats_take_part_as_they_are(sites, tmp_path):
    plain = Site(tmp_path, "d", rows(9, 2).to_dict("list"))
    assert run([*sites, plain], sheet="S2", **FIT).report["rows"] == 160
