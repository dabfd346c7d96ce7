"""A whole study of four hospitals, at which nobody does anything after the start."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulas.tables import table
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from study.clinics import disclosures
from support import RSNAG, free_address, report_in, rsnag, wait_for

from rsnag import LogisticRegressionCV, Sites

NAMES = ("cleveland", "hungarian", "switzerland", "va")


def test_from_the_first_table_to_a_validated_model(data_dir, tmp_path, spawn):
    paths = {name: data_dir.parent / "studies" / "heart" / f"{name}.csv" for name in NAMES}
    pooled = pd.concat(pd.read_csv(p, na_values="?").assign(site=name) for name, p in paths.items())
    pooled, address = pooled.assign(ill=1 * (pooled.num > 0)), free_address()
    for name, path in paths.items():
        flags = ["--stay", "--name", name, "--connect", address, "--out", tmp_path / name]
        spawn(*RSNAG, "work", path, *flags)
    job = ["--sites", ",".join(NAMES), "--listen", address, "--out", tmp_path / "out"]

    done = rsnag("describe", *job, "--where", "age >= 45")
    assert done.returncode == 0, done.stderr
    chol = pd.read_csv(tmp_path / "out" / "description.csv").query("column == 'chol'")
    means = pooled.query("age >= 45").groupby("site").chol.mean()
    assert chol.set_index("site")["mean"][list(NAMES)].tolist() == pytest.approx(means.tolist())

    formula = "I(num > 0) ~ age * sex + C(cp, ref=4) + log(na_if(chol, 0)) + site"
    done = rsnag("serve", *job, "--formula", formula, "--missing", "drop", "--standard-errors")
    assert done.returncode == 0 and "No row is left at 'switzerland'" in done.stderr, done.stderr
    terms = "age * sex + C(cp, Treatment(4)) + np.log(chol) + site"
    expected = smf.logit(f"ill ~ {terms}", pooled.query("chol > 0")).fit(disp=0)
    found = table(report_in(tmp_path / "out"))
    assert sorted(found.estimate) == pytest.approx(sorted(expected.params), 1e-5)
    assert sorted(found.std_error) == pytest.approx(sorted(expected.bse), 1e-5)

    with Sites(NAMES, listen=address, missing="drop") as sites:
        model = LogisticRegressionCV(formula="I(num > 0) ~ age + sex + thalach", Cs=3, cv="sites")
        with pytest.raises(ValueError, match=r"(?s)^2 sites .*- switzerland: .*- va: "):
            model.set_params(where="sex == 0 and age > 40").fit(sites)
        model.set_params(where="age >= 50").fit(sites)
    rows = pooled.query("age >= 50").dropna(subset="thalach")
    X, areas = rows[["age", "sex", "thalach"]], {}
    reference = LogisticRegression(C=model.C_[0], solver="newton-cholesky", tol=1e-10)
    assert model.coef_ == pytest.approx(reference.fit(X, rows.ill).coef_, abs=1e-5)
    for name in NAMES:
        left_out = np.asarray(rows.site == name)
        scores = reference.fit(X[~left_out], rows.ill[~left_out]).decision_function(X[left_out])
        areas[name] = roc_auc_score(rows.ill[left_out], scores)
    by_site = model.report_["evaluation"]["by_site"]
    assert {name: by_site[name]["auc"] for name in NAMES} == pytest.approx(areas, abs=2e-3)
    wait_for(lambda: len(disclosures(tmp_path / "va")) == 4)
    assert disclosures(tmp_path / "va")[1]["formula"] == formula
