"""Terms, estimates and errors against statsmodels, and against a published table."""

import random
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulas.tables import files, fitted, people, table
from support import rsnag

# Each variable as rsnag writes it, as patsy does, and as rsnag names it.
VARIABLES = [
    ("age", "age", "age"),
    ("log(dose)", "np.log(dose)", "log(dose)"),
    ("sqrt(years)", "np.sqrt(years)", "sqrt(years)"),
    ("pmax(age - 50, 0)", "np.maximum(age - 50, 0)", "pmax(age - 50, 0)"),
    ("I(dose^2/years)", "I(dose ** 2 / years)", "I(dose^2 / years)"),
    ("I(weight > 1)", "I(weight > 1)", "I(weight > 1)"),
    ("sex", "sex", "sex"),
    ("C(ward, ref='b')", "C(ward, Treatment('b'))", "ward"),
    ("C(stage)", "C(stage)", "stage"),
    ("site", "site", "site"),
]
OUTCOMES = [
    ("cost", "cost", "squared", None),
    ("I(grade > 0)", "I(1 * (grade > 0))", "logistic", sm.families.Binomial()),
    ("visits", "visits", "poisson", sm.families.Poisson()),
]
FILTERS = [None, "age >= 40", "dose < 6 or sex == 'F'", "not (site == 'north' and stage in (2, 3))"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    frame = people(1500)
    return frame, files(tmp_path_factory.mktemp("study"), frame)


def random_terms(rng, variables):
    parts = []
    for _ in range(rng.randint(1, 3)):
        a, b, c = (f"{{{k}}}" for k in rng.sample(variables, 3))
        shapes = [a, f"{a}:{b}", f"{a}*{b}", f"({a} + {b}):{c}", f"{a}:{b}:{c}", f"{a}*{b} - {b}"]
        parts.append(rng.choice(shapes))
    return rng.choice(["", "", "0 + "]) + " + ".join(parts)


def our_name(theirs):
    for _, spelling, name in VARIABLES:
        theirs = theirs.replace(spelling, name)
    return re.sub(r"\[(?:T\.)?(\w+)]", r"=\1", theirs).replace("Intercept", "(intercept)")


@pytest.mark.parametrize("seed", range(36))
def test_random_formulas_agree_with_statsmodels(study, seed):
    (frame, paths), rng = study, random.Random(seed)
    label, their_label, loss, family = OUTCOMES[seed % 3]
    where = rng.choice(FILTERS)
    usable = [
        k for k, each in enumerate(VARIABLES) if each[0] != "site" or "site" not in str(where)
    ]
    terms = random_terms(rng, rng.sample(usable, 4))
    rows = frame.query(where) if where else frame
    errors, their_errors = [
        ({"standard_errors": True}, {}),
        ({"robust": True}, {"cov_type": "HC0"}),
        ({"cluster": "family"}, {"cov_type": "cluster", "cov_kwds": {"groups": rows.family}}),
    ][seed // 3 % 3]
    formula = f"{their_label} ~ {terms.format(*(each[1] for each in VARIABLES))}"
    if family is None:
        expected = smf.ols(formula, rows).fit(**their_errors)
    else:
        expected = smf.glm(formula, rows, family=family).fit(tol=1e-12, **their_errors)
    formula = f"{label} ~ {terms.format(*(each[0] for each in VARIABLES))}"
    report, _ = fitted(paths, formula=formula, where=where, loss=loss, **errors)
    names, found = list(map(our_name, expected.params.index)), table(report)
    assert sorted(found.index) == sorted(names)
    assert report["rows"] == len(rows) and not report["aliased"]
    assert found.estimate[names].tolist() == pytest.approx(expected.params.tolist(), 1e-5, 1e-8)
    assert found.std_error[names].tolist() == pytest.approx(expected.bse.tolist(), 1e-5)


GUSTO = {
    "(intercept)": (-3.4692, 0.7095),
    "tx=SK": (0.0742, 0.0513),
    "tx=tPA": (-0.1358, 0.0609),
    "age": (0.0796, 0.0021),
    "killip=four": (1.9292, 0.1391),
    "killip=three": (1.2092, 0.1053),
    "killip=two": (0.6011, 0.0511),
    "pmin(sysbp, 120)": (-0.0391, 0.0017),
    "pulse": (-0.0210, 0.0141),
    "pmax(pulse - 50, 0)": (0.0406, 0.0144),
    "pmi=yes": (0.4714, 0.0486),
    "miloc=Anterior": (0.5441, 0.0444),
    "miloc=Other": (0.3144, 0.1162),
}
"""Frank Harrell's logistic model of death within 30 days in the GUSTO-I trial."""


@pytest.mark.parametrize("flags", [[], ["--secure-aggregation"]], ids=["unmasked", "masked"])
def test_harrells_table_from_sixteen_regions(data_dir, tmp_path, flags):
    trial = pd.read_parquet(data_dir.parent / "studies" / "gusto.parquet")
    paths = files(tmp_path, trial.assign(site=trial.region))
    formula = (
        "day30 ~ C(tx, ref='SKtPA') + age + C(killip, ref='one') + pmin(sysbp, 120) + pulse"
        " + pmax(pulse - 50, 0) + pmi + C(miloc, ref='Inferior')"
    )
    done = rsnag(
        "fit", *paths, "--formula", formula, "--standard-errors", *flags, "--out", tmp_path
    )
    assert len(paths) == 16 and done.returncode == 0, done.stderr
    found = pd.read_csv(tmp_path / "coefficients.csv")
    assert found.term.tolist() == list(GUSTO)
    assert np.round(found[["estimate", "std_error"]].to_numpy(), 4).tolist() == [
        list(pair) for pair in GUSTO.values()
    ]
