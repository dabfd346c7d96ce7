"""Formulas and filters with the other options of a job, and with bad rows."""

import io
import json

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulas.tables import files, fitted, people, table
from sklearn import linear_model
from support import classification, fit, shards, write_libsvm

import rsnag
from rsnag.backends.local_files import file_sources
from rsnag.results.model import Model
from rsnag.results.predict import predict_file
from rsnag_common.errors import InputError
from rsnag_common.methods import METHODS

TERMS = "sex + ward + sex:ward + dose + sex:dose"
"""In an order that patsy keeps."""


@pytest.fixture
def frame():
    return people(300)


def design(frame, terms=TERMS):
    return np.asarray(patsy.dmatrix(terms, frame))[:, 1:]


def predictions(model, path, **options):
    result = predict_file(model, path, path.with_suffix(".out"), **options)
    return pd.read_csv(
        io.StringIO(path.with_suffix(".out").read_text()), skip_blank_lines=False
    ), result


@pytest.mark.parametrize(
    ("label", "options", "reference"),
    [
        ("cost", {"C": 0.1}, linear_model.Ridge(alpha=10)),
        ("cost", {"l2": 0.05, "l1_ratio": 1}, linear_model.Lasso(0.05, tol=1e-12, max_iter=9999)),
        ("grade", {}, linear_model.LogisticRegression(solver="newton-cg", tol=1e-10)),
        (
            "visits",
            {"loss": "poisson", "l2": 0.1},
            linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-10),
        ),
    ],
)
def test_penalised_weighted_fits_of_a_subgroup(tmp_path, frame, label, options, reference):
    job = {"formula": f"{label} ~ {TERMS}", "where": "age > 45", "weights": "weight"}
    report, model = fitted(files(tmp_path, frame), **job, **options)
    rows = frame[frame.age > 45]
    reference.fit(design(rows), rows[label], sample_weight=rows.weight)
    assert model.coef == pytest.approx(np.atleast_2d(reference.coef_), abs=1e-4)
    assert (report["formula"], report["where"]) == (job["formula"], "age > 45")


def test_standardising_and_sparing_go_by_the_terms_features(tmp_path, frame):
    options = {"C": 0.01, "standardize": True, "unpenalised": ("sex:ward", "dose")}
    _, model = fitted(files(tmp_path, frame), formula=f"cost ~ {TERMS}", **options)
    X = design(frame) - design(frame).mean(axis=0)
    penalty = np.diag(100 * X.var(axis=0) * [1, 1, 1, 0, 0, 0, 1])
    assert model.coef[0] == pytest.approx(
        np.linalg.solve(X.T @ X + penalty, X.T @ frame.cost), 1e-4
    )


def test_an_exposure_can_be_a_term_too(tmp_path, frame):
    options = {"loss": "poisson", "exposure": "years", "standard_errors": True}
    report, _ = fitted(files(tmp_path, frame), formula="visits ~ years", **options)
    expected = smf.poisson("visits ~ years", frame, exposure=frame.years).fit(disp=0)
    assert table(report).estimate.tolist() == pytest.approx(expected.params.tolist())


@pytest.mark.parametrize(
    "options",
    [
        {"standard_errors": True},
        {"l1_ratio": 1},
        {"C": "0.1,1"},
        {"C": "auto", "l1_ratio": 1, "cv": 2, "path_length": 2},
    ]
    + [{"method": name} for name in ("adaptive", "lbfgs", "rs-nag") if name in METHODS],
    ids=str,
)
def test_an_intercept_alone_is_the_prevalence(tmp_path, frame, options):
    paths = files(tmp_path, frame)
    fitted(paths, formula="I(grade > 0) ~ 1", missing="mean", out=tmp_path, **options)
    found, result = predictions(tmp_path, paths[0])
    assert found.probability_1.tolist() == pytest.approx([(frame.grade > 0).mean()] * 100, 1e-5)
    assert not result.warnings


def test_an_intercept_alone_starts_a_larger_model_and_starts_from_one(tmp_path, frame):
    sources = file_sources(paths := files(tmp_path, frame), None)
    (null, small), (_, large) = (fitted(paths, formula=f"grade ~ {t}") for t in ("1", "sex"))
    warm = fit(sources, formula="grade ~ sex", start_from=small, method="lbfgs")
    assert warm.history[0].loss == pytest.approx(null["loss"])
    assert fitted(paths, formula="grade ~ 1", start_from=large)[0]["loss"] == pytest.approx(
        null["loss"]
    )


def test_only_the_columns_in_use_count(tmp_path, frame):
    paths = files(tmp_path, frame.assign(notes=np.nan, when="2024-01-01", years=np.inf))
    rows = pd.read_csv(paths[0])
    rows.assign(extra=1).drop(columns="ward").to_csv(paths[0], index=False)
    assert fitted(paths, formula="cost ~ age + ward - ward")[0]["features"] == 1


def test_empty_cells_are_filled_before_terms_cross_and_never_join_the_reference(tmp_path, frame):
    frame.loc[::7, "dose"], frame.loc[::11, "ward"] = 0, None
    job = {"formula": "cost ~ ward * log(na_if(dose, 0))", "where": "age > 45", "missing": "mean"}
    report, _ = fitted(files(tmp_path, frame), standard_errors=True, **job)
    rows = frame[frame.age > 45]
    logs = np.log(rows.dose.replace(0, np.nan))
    filled = rows.assign(logs=logs.fillna(logs.mean()), ward=rows.ward.fillna("z"))
    expected = smf.ols("cost ~ ward * logs", filled).fit()
    assert table(report).estimate.tolist() == pytest.approx(expected.params.tolist())
    assert "ward=(empty)" in table(report).index
    east = rows[rows.site == "east"]
    assert (
        report["exclusions"]["east.csv"].items()
        >= {
            "read": 100,
            "filtered": 100 - len(east),
            "dropped": 0,
            "used": len(east),
            "imputed_cells": (east.dose == 0).sum() + east.ward.isna().sum(),
        }.items()
    )


def test_folds_fill_cells_from_their_own_training_rows(tmp_path, frame):
    frame.loc[::5, "dose"] = np.nan
    job = {"formula": f"cost ~ {TERMS}", "where": "site != 'west'", "missing": "mean"}
    report, _ = fitted(files(tmp_path, frame), C="0.1,1", groups="weight", cv=3, **job)
    rows, errors = frame[frame.site != "west"], []
    for _, test in rows.groupby("weight"):
        is_test = rows.index.isin(test.index)
        X = design(rows.fillna({"dose": rows.dose[~is_test].mean()}))
        ridge = linear_model.Ridge(alpha=10).fit(X[~is_test], rows.cost[~is_test])
        errors += list(ridge.predict(X[is_test]) - test.cost)
    assert report["cross_validation"]["loss"][0] == pytest.approx(
        np.mean(np.square(errors)) / 2, 1e-2
    )


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("adaptive", "lbfgs", "newton", "rs-nag")]
    + [{"l1_ratio": 0.5}, {"C": "0.5,1", "cv": "sites"}, {"constants": "exact"}],
    ids=str,
)
@pytest.mark.parametrize("label", ["grade", "cost"])
def test_a_site_without_rows_changes_nothing(tmp_path, frame, label, options):
    paths = files(tmp_path, frame)
    options = {"formula": f"{label} ~ sex + dose", "standardize": True, "tol": 1e-9, **options}
    report, model = fitted(paths, where="site != 'east'", **options)
    assert model.coef == pytest.approx(fitted(paths[1:], **options)[1].coef, abs=2e-3)
    assert report["rows"] == 200
    assert any("No row is left at 'east.csv'" in each for each in report["warnings"])


def test_a_condition_on_an_empty_cell_is_unknown_unless_the_rest_settles_it(tmp_path, frame):
    frame.loc[::4, "age"] = np.nan
    paths, job = files(tmp_path, frame), {"formula": "cost ~ dose"}
    with pytest.raises(InputError, match=r"east.csv, line 2, --where.*75 such rows"):
        fitted(paths, where="not age < 50", **job)
    report, _ = fitted(paths, where="age != 50 or sex == 'F'", missing="drop", **job)
    unknown = (frame.age.isna() & (frame.sex != "F")).sum()
    assert sum(each["dropped"] for each in report["exclusions"].values()) == unknown
    assert report["rows"] == 300 - unknown - ((frame.age == 50) & (frame.sex != "F")).sum()


@pytest.mark.parametrize("missing", ["error", "drop", "mean"])
@pytest.mark.parametrize("term", ["log(dose)", "I(1 / dose > 2)", "sqrt(dose - 0.01)"])
def test_an_undefined_value_never_passes(tmp_path, frame, term, missing):
    frame.loc[[104, 250], "dose"] = 0
    paths = files(tmp_path, frame)
    for job in ({"formula": f"cost ~ {term}"}, {"formula": f"{term} ~ age"}):
        with pytest.raises(InputError, match=r"north.csv, line 6, .*undefined.*2 such rows"):
            fitted(paths, missing=missing, **job)
    where = f"dose > 0 and {term} > -99"
    assert fitted(paths, formula=f"cost ~ {term}", where=where)[0]["rows"] == 298


def test_marks_of_empty_cells_apply_to_the_files_values_alone(tmp_path, frame):
    frame.loc[:9, "stage"] = 0
    job = {"formula": "I(stage > 2) ~ I(stage - stage + age) + pmax(age - 50, 0)", "na": "0"}
    assert fitted(files(tmp_path, frame), missing="drop", **job)[0]["rows"] == 290


def test_a_level_without_weight_is_no_reference(tmp_path, frame):
    frame.loc[frame.ward == "a", "weight"] = 0
    job = {"formula": "cost ~ ward", "weights": "weight", "standard_errors": True}
    report, _ = fitted(files(tmp_path, frame), **job)
    assert table(report).index.tolist() == ["(intercept)", "ward=c"]
    assert report["reference_levels"] == ["ward=b"]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"formula": "cost ~ agee"}, "no column 'agee'.*It has 'age'"),
        ({"formula": "cost ~ . - famly"}, "no site has the column 'famly'"),
        ({"formula": "cost ~ age", "where": "sex == F"}, "put it in quotes"),
        ({"formula": "cost ~ age", "where": "sex == 1"}, "'sex': '.' is not a number"),
        ({"formula": "cost ~ age", "where": "stage"}, "neither 0 nor 1"),
        ({"formula": "cost ~ age", "where": "sex == 'female'"}, "No site has a row.*'female'"),
        ({"formula": "cost ~ log(ward)"}, "is not a number"),
        ({"formula": "cost ~ C(ward, ref='z')"}, "'z' as the reference.*'a', 'b', 'c'"),
        ({"formula": "cost ~ C(ward, ref='a') + C(ward, ref='b'):age"}, "two reference levels"),
        ({"formula": "cost ~ cost + age"}, "on both sides"),
        ({"formula": "cost ~ 0"}, "nothing to fit"),
        ({"formula": "cost ~ age", "label": "grade"}, "Leave the label out"),
        ({"formula": "cost ~ age", "drop": "age"}, "Take it out of the formula"),
        ({"formula": "cost ~ age", "unpenalised": ("dose",)}, "which are 'age'"),
    ],
    ids=str,
)
def test_slips_are_named(tmp_path, frame, job, message):
    with pytest.raises(InputError, match=message):
        fitted(files(tmp_path, frame), **job)


def test_a_misspelt_value_and_a_lone_level_are_pointed_out(tmp_path, frame):
    job = {"formula": "cost ~ sex + age", "where": "sex in ('F', 'Male')"}
    report, _ = fitted(files(tmp_path, frame), **job)
    assert {"unmatched_value", "one_level"} <= {w["code"] for w in report["warning_details"]}


def test_site_is_the_datas_own_column_or_else_must_tell_the_sites_apart(tmp_path, frame):
    frame.to_csv(tmp_path / "all.csv", index=False)
    paths, job = files(tmp_path, frame), {"formula": "cost ~ site"}
    assert fitted([tmp_path / "all.csv"], **job)[1].coef == pytest.approx(
        fitted(paths, **job)[1].coef
    )
    with pytest.raises(InputError, match="cannot tell"):
        fitted(paths[:1], **job)
    with pytest.raises(InputError, match="no column 'site' at 'east"):
        fitted([tmp_path / "all.csv", paths[0]], **job)


def test_data_without_names_is_refused(tmp_path):
    X, y = classification()
    for sources in (shards(X, y), file_sources([write_libsvm(tmp_path / "a.svm", X, y)], 2)):
        with pytest.raises(InputError, match="no columns with names"):
            fit(sources, where="a > 1")


def test_the_stored_model_predicts_and_scores_raw_rows(tmp_path, frame):
    paths = files(tmp_path, frame)
    terms, where = "ward * I(age > 50) + site + sqrt(dose)", "years < 1.8"
    fitted(paths, formula=f"I(grade > 0) ~ {terms}", where=where, C=np.inf, out=tmp_path)
    assert np.load(tmp_path / "model.npz")["format_version"] == 3
    formula = f"I(1 * (grade > 0)) ~ {terms.replace('sqrt', 'np.sqrt')}"
    expected = smf.glm(formula, frame.query(where), family=sm.families.Binomial()).fit()
    north = frame[frame.site == "north"]
    found, result = predictions(tmp_path, paths[1])
    assert found.probability_1.tolist() == pytest.approx(expected.predict(north).tolist(), 1e-5)
    assert result.scores["accuracy"] == pytest.approx(
        ((found.probability_1 > 0.5) == (north.grade > 0).values).mean()
    )
    assert f"not for {(north.years >= 1.8).sum()} rows" in result.warnings[0]
    frame[["dose", "site", "age", "ward"]].to_csv(tmp_path / "new.csv", index=False)
    found, result = predictions(tmp_path, tmp_path / "new.csv")
    assert found.probability_1.tolist() == pytest.approx(expected.predict(frame).tolist(), 1e-5)
    assert not result.warnings
    north.drop(columns="site").to_csv(tmp_path / "new.csv", index=False)
    assert "taken to be 'new'" in " ".join(predictions(tmp_path, tmp_path / "new.csv")[1].warnings)
    north.assign(dose=-1).to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(InputError, match="undefined"):
        predictions(tmp_path, tmp_path / "new.csv")


def test_a_filter_alone_leaves_the_models_format_as_it_was(tmp_path, frame):
    fitted(files(tmp_path, frame), label="cost", where="age > 50", out=tmp_path)
    with np.load(tmp_path / "model.npz") as stored:
        assert stored["format_version"] == 1
        assert "where" not in json.loads(str(stored["additions"]))["selection"]
    assert str(Model.load(tmp_path).selection.where) == "age > 50"


def test_a_run_resumes_and_starts_another(tmp_path, frame):
    paths = files(tmp_path, frame)
    job = {"formula": f"grade ~ {TERMS}", "where": "site != 'west'", "method": "lbfgs"}
    whole, model = fitted(paths, **job)
    fit(file_sources(paths, None), lambda seen: seen.round >= 3, out=tmp_path, **job)
    with pytest.raises(InputError, match="--where was site != 'west' and is now age > 50"):
        fitted(paths, out=tmp_path, resume=True, **job | {"where": "age > 50"})
    resumed, _ = fitted(paths, out=tmp_path, resume=True, **job)
    assert resumed["loss"] == pytest.approx(whole["loss"], 1e-10)
    assert (resumed["exclusions"], resumed["warnings"]) == (whole["exclusions"], whole["warnings"])
    job["formula"] = f"grade ~ age + {TERMS}"
    warm = fit(file_sources(paths, None), start_from=model, **job)
    assert warm.history[0].loss == pytest.approx(whole["loss"], 1e-8)


def test_estimators_take_formulas_on_frames(frame, tmp_path):
    options = {"formula": "I(grade > 0) ~ age * sex + site", "where": "dose < 5"}
    model = rsnag.LogisticRegression(standard_errors=True, **options).fit(frame)
    rows = frame[frame.dose < 5]
    expected = smf.logit("I(1 * (grade > 0)) ~ age * sex + site", rows).fit(disp=0)
    assert model.predict_proba(rows)[:, 1] == pytest.approx(expected.predict(rows).to_numpy())
    assert model.score(frame, None) == pytest.approx(
        ((expected.predict() > 0.5) == (rows.grade > 0)).mean()
    )
    model.save(tmp_path / "model.npz")
    assert (rsnag.LogisticRegression.load(tmp_path).predict(rows) == model.predict(rows)).all()
    ridge = rsnag.RidgeCV(formula="~ age + log(dose)", cv=3)
    ridge.fit(frame.drop(columns="cost"), frame.cost)
    X = np.column_stack([frame.age, np.log(frame.dose)])
    reference = linear_model.RidgeCV(cv=3, scoring="neg_mean_squared_error").fit(X, frame.cost)
    assert ridge.predict(frame[["age", "dose"]]) == pytest.approx(reference.predict(X))


def test_site_names_a_frame_in_a_list_and_never_a_workers_share(frame):
    parts = [rows.drop(columns="site") for _, rows in frame.groupby("site")]
    model = rsnag.Ridge(formula="cost ~ 0 + site", alpha=0).fit(parts)
    assert model.coef_ == pytest.approx(frame.groupby("site").cost.mean().to_numpy())
    with pytest.raises(InputError, match="no column 'site'"):
        rsnag.Ridge(formula="cost ~ site").fit(parts[0])


@pytest.mark.parametrize(
    "options",
    [{"robust": True}, {"C": "0.1,1", "groups": "weight", "cv": 3}, {"l1_ratio": 1}],
    ids=str,
)
def test_masks_change_nothing_and_a_site_term_is_warned_of(tmp_path, frame, options):
    frame.loc[::9, "dose"], frame.loc[:49, "site"] = np.nan, "isle"
    paths = files(tmp_path, frame)
    job = {"formula": "I(grade > 0) ~ sex * log(dose) + site", "where": "site != 'isle'"}
    job |= {"missing": "mean", "tol": 1e-10, **options}
    (plain, model), (masked, other) = (
        fitted(paths, secure_aggregation=m, **job) for m in (False, True)
    )
    assert other.coef == pytest.approx(model.coef, abs=1e-4)
    codes = [{each["code"] for each in report["warning_details"]} for report in (plain, masked)]
    assert "site_term" in codes[1] - codes[0]
