"""The tutorial runs as it stands, prints what it shows, and is right in what it says of that."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from docs.shell import blocks, follow
from support import report_in

BLOCKS = blocks("docs/tutorial.md")


def check_shown(shown, printed):
    """Each line that is shown was printed, in that order. `...` stands for anything."""
    lines = iter(printed.splitlines())
    for line in filter(None, shown.splitlines()):
        if line != "...":
            pattern = re.compile(".*".join(map(re.escape, line.split("..."))))
            assert any(map(pattern.fullmatch, lines)), f"{line}\nis not in\n{printed}"


def check_ratios(folder):
    rows = pd.concat(pd.read_csv(folder / f"{site}.csv") for site in ("north", "south", "west"))
    rows = rows[rows.glucose > 0].assign(y=lambda each: (each.readmitted == "yes").astype(int))
    pooled = smf.logit("y ~ age + smoker + C(ward, Treatment('general')) + glucose", rows).fit()
    order = [4, 1, 2, 3, 5]  # statsmodels puts categories first
    table = pd.read_csv(folder / "odds" / "coefficients.csv").iloc[1:]
    assert list(table.estimate) == pytest.approx(list(pooled.params.iloc[order]), rel=1e-5)
    assert list(table.std_error) == pytest.approx(list(pooled.bse.iloc[order]), rel=1e-5)
    truth = np.log([1.05, 2, 1.5, 0.7, 1.4])
    assert np.all((table.ci_low < truth) & (truth < table.ci_high))


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    printed = follow([block for block in BLOCKS if block[0] != "text"], tmp_path)
    step = -1
    for language, text in BLOCKS:
        if language == "text":
            check_shown(text, printed[step])
        else:
            step += 1

    check_ratios(tmp_path / "tutorial")
    command = report_in(tmp_path / "tutorial" / "odds")["command"]
    formula = "readmitted ~ age + smoker + C(ward, ref='general') + na_if(glucose, 0)"
    assert formula in command
    assert formula in shlex.split(command)
    assert "C = 1.0, intercept = True, standard_errors" not in printed[-2]
