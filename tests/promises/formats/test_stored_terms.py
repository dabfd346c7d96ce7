"""A model with a formula, as release 0.3 stored it. Its columns go by its trees' spellings.

It was fitted in this folder, on terms/north.csv and terms/south.csv, with FORMULA, WHERE,
--missing mean and --standard-errors.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from rsnag.results.model import Model
from rsnag.results.predict import predict_file

FOLDER = Path(__file__).parent / "terms"
FORMULA = (
    "log(cost) ~ C(ward, ref='b') * I(age >= 55 and not stage in (2, 3)) + site"
    " + sqrt(na_if(stage, 3)) + pmax(-age^2 / 100 + 30, 0)"
)
WHERE = "age > 40 or ward != 'a'"


def test_a_stored_formula_predicts_raw_rows(tmp_path):
    assert np.load(FOLDER / "model.npz")["format_version"] == 3
    assert Model.load(FOLDER).selection.wording == {"formula": FORMULA, "where": WHERE}
    sites = [pd.read_csv(FOLDER / f"{name}.csv").assign(site=name) for name in ("north", "south")]
    rows = pd.concat(sites, ignore_index=True)
    root = np.sqrt(rows.stage.replace(3, np.nan))
    rows["root"] = root.fillna(root[rows.eval(WHERE)].mean())
    terms = "ward * I((age >= 55) & (stage == 10)) + site + root + np.maximum(30 - age**2 / 100, 0)"
    expected = smf.ols(f"np.log(cost) ~ {terms}", rows.query(WHERE)).fit().predict(rows)
    predict_file(FOLDER, FOLDER / "south.csv", tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv").prediction
    assert found.tolist() == pytest.approx(expected[rows.site == "south"].tolist())
