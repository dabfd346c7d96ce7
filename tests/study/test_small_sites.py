"""A site with few rows sends its own Hessian only where it must, and never in silence."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from study.clinics import Site, disclosures, features, just, patients, pooled, run
from support import fit, model, shards

from rsnag.backends.local_files import file_sources
from rsnag.cli.preview import render
from rsnag_common import messages as m
from rsnag_common.errors import InputError
from rsnag_common.methods import lbfgs
from rsnag_common.notices import in_report
from rsnag_common.replies.curvature import HESSIAN
from rsnag_common.replies.residuals import ResidualSums
from rsnag_worker.policy import Policy

LAX = Policy(min_rows=0, min_category_rows=0)
STRICT = replace(LAX, min_rows_per_parameter=3)
PARAMETERS = 6


def study(folder, rows, policy=LAX, **columns):
    tables = [just(patients(n, seed), "outcome") for seed, n in enumerate((rows, 90, 80))]
    for name, values in columns.items():
        for table in tables:
            table[name] = values(len(table["age"]))
    names = "small", "north", "south"
    sites = [Site(folder, *each, policy=policy) for each in zip(names, tables, strict=True)]
    return sites, pooled(tables)


def has_sent_its_hessian(site):
    is_newton = any(HESSIAN.what in record["statistics"] for record in disclosures(site.out))
    return is_newton or bool(site.messages(m.Factorisation))


def warned_of(outcome):
    notices = [each for each in in_report(outcome.report) if each.code == "small_site"]
    return [name for notice in notices for name in notice.fields["sites"]]


@pytest.mark.parametrize("rows", [3 * PARAMETERS - 1, 3 * PARAMETERS])
def test_auto_takes_newton_only_from_three_rows_a_parameter(tmp_path, caplog, rows):
    sites, table = study(tmp_path, rows)
    outcome = run(sites, label="outcome", tol=1e-10)
    expected = LogisticRegression(tol=1e-12, solver="newton-cholesky")
    expected.fit(features(table), table["outcome"])
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef == pytest.approx(expected.coef_, abs=1e-4)
    assert has_sent_its_hessian(sites[0]) == (rows == 3 * PARAMETERS)
    assert not warned_of(outcome) and "Hessian" not in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"method": "newton"}, {"standard_errors": True}, {"C": np.inf, "method": "lbfgs"}],
    ids=["newton", "standard errors", "no penalty"],
)
def test_a_job_that_needs_it_is_warned_of_at_both_ends_or_refused(tmp_path, caplog, options):
    sites, _ = study(tmp_path, 12)
    assert warned_of(run(sites, label="outcome", **options)) == ["small"]
    warnings = [line for line in caplog.messages if "--secure-aggregation" in line]
    assert len(warnings) == 2 and sum("from only 12 rows" in line for line in warnings) == 1

    (tmp_path / "strict").mkdir()
    sites, _ = study(tmp_path / "strict", 12, STRICT)
    with pytest.raises(InputError, match=r"small.*min_rows_per_parameter = 3.*secure-aggregation"):
        run(sites, label="outcome", **options)
    assert not has_sent_its_hessian(sites[0])


def test_masks_need_no_such_care(tmp_path, caplog):
    sites, _ = study(tmp_path, 12, STRICT)
    outcome = run(sites, label="outcome", standard_errors=True, secure_aggregation=True)
    assert (outcome.report["status"], outcome.report["method"]) == ("converged", "newton")
    assert "Hessian" not in caplog.text


def test_clusters_count_as_rows_do_for_their_scores(tmp_path):
    sites, _ = study(tmp_path, 60, STRICT, doctor=lambda rows: np.arange(rows) % 17)
    with pytest.raises(InputError, match="more clusters, by min_rows_per_parameter"):
        run(sites, label="outcome", cluster="doctor")
    assert not any(site.messages(ResidualSums) for site in sites)
    masked = run(sites, label="outcome", cluster="doctor", secure_aggregation=True)
    assert masked.report["standard_errors"]["clusters"] == 51
    assert run(sites, label="outcome", drop=("doctor",), cluster="site").report["coefficients"]


def test_a_policy_keeps_a_small_count_of_events_out_of_the_table(tmp_path):
    policy = replace(LAX, min_category_rows=3)
    sites, _ = study(tmp_path, 40, policy, n=lambda rows: (np.arange(rows) % 25 == 24) * 1)
    report = run(sites, label="n", drop=("outcome",), loss="poisson", robust=True).report
    assert report["events"] == 1 + 3 + 3
    assert not any("events" in counts for counts in report["exclusions"].values())


def mostly(value):
    return lambda rows: [1] * 12 + [value if rows == 30 else 1] * (rows - 12)


@pytest.mark.parametrize(
    ("rows", "columns", "options", "policy"),
    [
        (30, {"w": mostly(0)}, {"weights": "w"}, STRICT),
        (30, {"w": mostly(np.nan)}, {"weights": "w", "missing": "drop"}, STRICT),
        (30, {}, {"cv": 2, "C": (0.1, 1.0)}, STRICT),
        (30, {}, {}, replace(LAX, min_rows_per_parameter=5.5)),
    ],
    ids=["weights", "drops", "folds", "a stricter policy"],
)
def test_only_rows_that_count_are_counted(tmp_path, rows, columns, options, policy):
    sites, _ = study(tmp_path, rows, policy, **columns)
    assert run(sites, label="outcome", **options).report["status"] == "converged"
    with pytest.raises(InputError, match="min_rows_per_parameter"):
        run(sites, label="outcome", method="newton", **options)


def test_a_lasso_is_refused_the_hessian_of_its_unpenalised_columns(tmp_path):
    sites, _ = study(tmp_path, 12, STRICT)
    run(sites, label="outcome", l1_ratio=1.0, unpenalised=("age",))
    with pytest.raises(InputError, match="Hessian in 5 parameters"):
        run(sites, label="outcome", l1_ratio=1.0, unpenalised=("age", "ward"))


def test_newton_is_the_last_resort_of_a_fit_that_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr(lbfgs, "_MAX_IDLE", -1)
    outcome = run(study(tmp_path, 12)[0], label="outcome")
    assert (outcome.report["status"], outcome.report["method"]) == ("converged", "newton")
    assert outcome.report["fallbacks"][-1]["from"] == "lbfgs"
    assert warned_of(outcome) == ["small"]


def test_whole_files_stand_for_sites_and_one_table_does_not(tmp_path):
    sites, table = study(tmp_path, 12)
    by_file = fit(file_sources([site.path for site in sites], None), label="outcome")
    dealt = fit(shards(features(table), table["outcome"], [12, 102]))
    assert by_file.report["method"] != "newton" == dealt.report["method"]


@pytest.mark.parametrize("value", ["-1", "'three'", "true", "nan"])
def test_a_bad_rule(tmp_path, value):
    (path := tmp_path / "policy.toml").write_text(f"min_rows_per_parameter = {value}")
    with pytest.raises(InputError, match="min_rows_per_parameter must be a number"):
        Policy.load(path)


@pytest.mark.parametrize(
    ("policy", "words"), [(LAX, "more than 4 parameters can give"), (STRICT, "refuses")]
)
def test_the_preview_says_how_large_a_model_the_rows_can_hide_behind(tmp_path, policy, words):
    site = study(tmp_path, 12, policy)[0][0]
    text = " ".join(render(replace(site.file, label="outcome"), None, policy).split())
    assert words in text.partition("Few rows:")[2] and "--secure-aggregation" in text


def test_a_refusal_in_a_round_names_every_site_that_refuses(tmp_path):
    sites, _ = study(tmp_path, 40, replace(LAX, min_rows_per_parameter=14))
    with pytest.raises(InputError, match=r"small, south: .* min_rows_per_parameter = 14"):
        run(sites, label="outcome", method="newton")
