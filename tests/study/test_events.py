"""The event and the reference levels: what a coefficient compares with what."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import get_scorer, roc_auc_score
from support import fit
from typer.testing import CliRunner

import rsnag
from rsnag.backends.local_files import file_sources
from rsnag.cli import app
from rsnag.cli.command_line import CommandLine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"smoker": rng.integers(0, 2, 200), "age": rng.normal(size=200)})
    frame["ill"] = (rng.logistic(1.3 * frame.smoker - 1) > 0) * 1
    frame["status"] = np.where(frame.ill, "case", "control")
    return frame


def table_of(frame, folder, **options):
    frame.to_csv(folder / "rows.csv", index=False)
    report = fit(file_sources([folder / "rows.csv"], 3), standard_errors=True, **options).report
    return pd.DataFrame(report["coefficients"]).set_index("term"), report


def test_every_output_names_the_event(frame, tmp_path):
    frame.drop(columns="ill").to_csv(data := tmp_path / "rows.csv", index=False)
    words = ["fit", str(data), "--backend", "inprocess", "--standard-errors", "--event", "Case"]
    words += ["--label", "status"]
    printed = CliRunner().invoke(app, [*words, "--out", str(tmp_path)]).stdout
    expected = smf.logit("ill ~ smoker + age", frame).fit(disp=False)
    table = pd.read_csv(tmp_path / "coefficients.csv")
    assert table.ratio.to_numpy() == pytest.approx(np.exp(expected.params), rel=1e-6)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (set(table.event), report["event"]) == ({"case"}, "case")
    assert "status is case" in printed
    assert f"{np.exp(expected.conf_int().loc['smoker', 1]):#.4g}" in printed
    assert report["command"] == " ".join(["rsnag", *words])
    assert report["command"] in (tmp_path / "report.html").read_text()
    predicted = CliRunner().invoke(app, ["predict", str(tmp_path), str(data)]).stdout
    header, first = (line.split(",")[-1] for line in predicted.splitlines()[:2])
    assert (header, float(first)) == ("probability_case", pytest.approx(expected.predict()[0]))


def test_the_command_leaves_out_secrets_and_can_be_pasted():
    given = {"token_file": "t", "ray_address": "ray://a:b@c", "intercept": False}
    given |= {"drop": ["id", "a b"], "where": "age > 5"}
    expected = "rsnag serve --no-intercept --drop id --drop 'a b' --where 'age > 5'"
    assert CommandLine.of("serve", given) == expected


def test_a_derived_outcome_can_have_either_event(frame, tmp_path):
    options = {"formula": "I(status == 'case') ~ smoker"}
    usual, report = table_of(frame, tmp_path, **options)
    other, _ = table_of(frame, tmp_path, event=False, **options)
    assert report["event"].lower() in ("1", "true")
    assert other.estimate.to_numpy() == pytest.approx(-usual.estimate)


@pytest.mark.parametrize(
    ("label", "event", "message"), [("status", "dead", "'case', 'control'"), ("age", 1, "squared")]
)
def test_an_event_that_is_no_class_is_refused(frame, tmp_path, label, event, message):
    with pytest.raises(rsnag.InputError, match=message):
        table_of(frame, tmp_path, label=label, event=event)


@pytest.mark.parametrize("options", [{}, {"missing": "drop"}], ids=["matrix", "raw"])
def test_an_estimators_classes_stay_in_order_for_scorers(frame, tmp_path, options):
    X, y = frame[["smoker", "age"]], frame.status
    model = rsnag.LogisticRegression(standard_errors=True, event="case", **options).fit(X, y)
    expected = smf.logit("ill ~ smoker + age", frame).fit(disp=False)
    model.save(tmp_path / "model.npz")
    for each in (model, rsnag.LogisticRegression.load(tmp_path)):
        assert (list(each.classes_), each.event_) == (["case", "control"], "case")
        assert each.coef_[0] == pytest.approx(expected.params[1:].to_numpy())
        assert each.predict_proba(X)[:, 0] == pytest.approx(expected.predict())
        auc = roc_auc_score(frame.ill, expected.predict())
        assert get_scorer("roc_auc")(each, X, y) == pytest.approx(auc)
        assert each.score(X, y) == np.mean((expected.predict() > 0.5) == frame.ill)
    assert model.report_["event"] == "case"
    other = rsnag.LogisticRegression(np.inf, start_from=model, **options).fit(X, y)
    assert other.report_["rounds"] < model.report_["rounds"]


@pytest.mark.parametrize("masked", [False, True])
def test_empty_cells_are_a_level_and_not_the_reference(frame, tmp_path, masked):
    frame["smoker"] = np.where(frame.index % 20, np.where(frame.smoker, "yes", "no"), None)
    options = {"label": "ill", "missing": "mean", "secure_aggregation": masked}
    table, report = table_of(frame[["smoker", "ill"]], tmp_path, **options)
    expected = smf.logit("ill ~ smoker", frame.fillna("zero")).fit(disp=False)
    assert list(table.index) == ["(intercept)", "smoker=yes", "smoker=(empty)"]
    assert table.estimate.to_numpy() == pytest.approx(expected.params)
    assert report["reference_levels"] == ["smoker=no"]


@pytest.mark.parametrize(("unweighted", "masked"), [("a", False), ("b", False), ("a", True)])
def test_a_level_with_no_weight_is_never_the_reference(frame, tmp_path, unweighted, masked):
    frame["ward"] = np.array(list("abc"))[frame.index % 3]
    frame["w"] = (frame.ward != unweighted) * 1
    options = {"label": "age", "weights": "w", "secure_aggregation": masked}
    table, report = table_of(frame[["ward", "age", "w"]], tmp_path, **options)
    expected = smf.ols("age ~ ward", frame[frame.w > 0]).fit()
    assert table.dropna().estimate.to_numpy() == pytest.approx(expected.params)
    assert table.dropna().index[1] == f"ward={max(set('abc') - {unweighted})}"
    assert report["reference_levels"] == [f"ward={min(set('abc') - {unweighted})}"]
