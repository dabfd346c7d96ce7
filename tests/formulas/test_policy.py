"""What standing sites allow a formula and a filter, and how they refuse."""

import re
from dataclasses import replace

import numpy as np
import pytest
from study.clinics import Site, disclosures, evaluate, just, patients, run, write

import rsnag
from rsnag.results.model import Model
from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_worker.policy import Policy


def table(rows=90, seed=0):
    return just(patients(rows, seed), "outcome", "cost") | {"id": list(range(rows))}


def clinics(folder, policy=None, **flags):
    names = ("north", "south", "west")
    return [
        Site(folder, name, table(seed=k), policy=policy, **flags) for k, name in enumerate(names)
    ]


@pytest.mark.parametrize(
    ("job", "rule"),
    [
        ({"where": "id < 4"}, "the part that --where keeps has fewer rows"),
        ({"where": "id != 17"}, "the part that --where removes has fewer rows"),
        ({"formula": "outcome ~ I(id == 17)"}, "has a category with fewer rows"),
        ({"formula": "outcome ~ I(age + 1000 * (id == 17))"}, "'id == 17' singles out"),
        ({"formula": "outcome ~ pmax(id - 88, 0)"}, "singles out"),
        ({"formula": "outcome ~ I(id < 45):I(id > 43)"}, "singles out"),
        ({"formula": "outcome ~ pmax(45 - id, 0):pmax(id - 43, 0)"}, "singles out"),
        ({"formula": "I(id == 17) ~ age", "loss": "squared"}, "singles out"),
        ({"formula": "cost ~ I(id < 45) * I(id > 41)", "C": "1,2"}, "singles out.*a fold's train"),
    ],
    ids=str,
)
def test_nothing_derived_singles_out_a_row(tmp_path, job, rule):
    sites = clinics(tmp_path)
    with pytest.raises(rsnag.InputError, match=f"north, south, west: .*{rule}"):
        run(sites, **{"formula": "outcome ~ age"} | job)
    for site in sites:
        (failure,) = site.messages(m.Failure)
        assert re.search(rule, failure.message)
        assert not site.messages(m.Answer)
    assert run(sites, formula="outcome ~ ward * I(id < 45)", where="id >= 10").report["rows"] == 240


def test_one_refusal_names_every_site_and_its_advice_works(tmp_path):
    rare = table(seed=3)
    rare["ward"][0] = "annex"
    sites = [*clinics(tmp_path), Site(tmp_path, "east", rare), Site(tmp_path, "isle", table(55, 4))]
    with pytest.raises(rsnag.InputError) as caught:
        run(sites, formula="outcome ~ age + ward", where="id >= 50 or id < 1")
    heading, east, isle = str(caught.value).split("\n  - ")
    assert heading == "2 sites cannot take this job:"
    assert east.startswith("east: ") and "I(x in ('a', 'b'))" in east
    assert isle.startswith("isle: ") and "site != 'NAME'" in isle
    job = {"formula": "outcome ~ age + I(ward in ('annex', 'east'))"}
    report = run(sites, where="(id >= 50 or id < 1) and site != 'isle'", **job).report
    assert report["rows"] == 4 * 41


def test_a_site_that_is_left_out_need_not_have_the_columns(tmp_path):
    sites = [*clinics(tmp_path), Site(tmp_path, "isle", {"a": range(20), "b": range(20)})]
    assert run(sites, formula="outcome ~ age", where="site != 'isle'").report["rows"] == 270


@pytest.mark.parametrize(
    "job",
    [
        {"formula": "outcome ~ log(dose)"},
        {"formula": "outcome ~ age:ward"},
        {"formula": "outcome ~ C(age > 60)"},
        {"formula": "I(cost > 100) ~ age"},
        {"formula": "outcome ~ age", "where": "age > 60"},
    ],
    ids=str,
)
def test_a_policy_can_forbid_all_that_is_derived(tmp_path, job):
    (tmp_path / "policy.toml").write_text("derived = false")
    sites = clinics(tmp_path, Policy.load(tmp_path / "policy.toml"))
    run(clinics(tmp_path), out=tmp_path / "elsewhere", **job)
    for attempt in (lambda: run(sites, **job), lambda: evaluate(sites, tmp_path / "elsewhere")):
        with pytest.raises(rsnag.InputError, match=r"north, south, west: .*derived = false"):
            attempt()
    assert not sites[0].messages(m.Description)
    plain = "outcome ~ . - id - cost + C(ward, ref='main') + site"
    assert run(sites, formula=plain).report["features"] == 6


@pytest.mark.parametrize(
    "site",
    [
        {"policy": Policy(columns=("age", "outcome"))},
        {"drop": ("cost", "absent")},
        {"drop": ("5", "absent"), "stays": False},
    ],
    ids=["policy", "own --drop", "own --drop by position"],
)
def test_a_hidden_column_is_called_hidden_whether_or_not_it_is_there(tmp_path, site):
    for name in ("cost", "absent"):
        for job in ({"formula": f"outcome ~ sqrt({name})"}, {"where": f"{name} > 100"}):
            with pytest.raises(rsnag.InputError, match=f"'{name}' is hidden"):
                run(clinics(tmp_path, **site), label="outcome", **job)


def test_a_column_that_one_policy_hides_is_not_just_said_to_be_lacking(tmp_path):
    shy = Site(tmp_path, "shy", table(seed=5), policy=Policy(columns=("age", "ward", "outcome")))
    sites = [*clinics(tmp_path), shy]
    with pytest.raises(rsnag.InputError, match=r"shy lacks the column 'dose'.*hidden"):
        run(sites, label="outcome")
    with pytest.raises(rsnag.InputError, match=r"^shy: .*'cost' is hidden"):
        run(sites, label="cost")


def test_a_refusal_after_some_fits_leaves_no_unfinished_run(tmp_path):
    sites, out = clinics(tmp_path), tmp_path / "out"
    job = {"formula": "cost ~ age + I(id < 3)", "out": out, "checkpoint_every": 0}
    with pytest.raises(rsnag.InputError, match="a fold's training set"):
        run(sites, C="auto", l1_ratio=1, **job)
    assert sites[0].messages(m.Answer)
    assert run(sites, **job).report["status"] == "converged"


def test_the_sites_log_has_the_formula_and_the_filter(tmp_path):
    sites = clinics(tmp_path)
    run(sites, formula="outcome~age*ward", where="id>=10")
    (record,) = disclosures(sites[0].out)
    assert (record["formula"], record["where"]) == ("outcome ~ age * ward", "id >= 10")


def test_test_rows_are_scored_within_the_subgroup(tmp_path):
    tests = [table(seed=7), table(seed=8)]
    sites = [
        Site(tmp_path, f"s{k}", table(seed=k), rows, label="outcome")
        for k, rows in enumerate(tests)
    ]
    report = run(sites, formula="log(cost) ~ log(dose)", where="id < 60", out=tmp_path).report
    model = Model.load(tmp_path)
    dose, cost = (np.log([rows[name][:60] for rows in tests]) for name in ("dose", "cost"))
    errors = model.coef[0, 0] * dose + model.intercept - cost
    assert report["evaluation"]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    scores = evaluate(sites, model, where="id < 60 and site == 's1'")["evaluation"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(errors[1] ** 2)))


@pytest.mark.parametrize("job", [{"label": "outcome"}, {"formula": "outcome ~ ."}], ids=str)
def test_a_new_column_never_joins_in_silence(tmp_path, caplog, job):
    def new_columns(sites, **options):
        found = run(sites, **options).report["warning_details"]
        return [each["fields"]["columns"] for each in found if each["code"] == "new_columns"]

    caplog.set_level("INFO", "rsnag")
    site = Site(tmp_path, "north", just(patients(90), "outcome"))
    assert new_columns([site], out=tmp_path, **job) == []
    write(site.path, just(patients(90), "outcome", "years"))
    assert new_columns([site], **job) == [["years"]]
    assert new_columns([site], formula="outcome ~ age + years") == []
    restarted = Site(tmp_path, "north", site.path)
    assert new_columns([restarted], out=tmp_path, **job) == [["years"]]
    assert "Columns: 'age', 'ward', 'dose', 'years'." in caplog.text


def test_masks_need_three_sites_with_rows_before_any_sum_is_sent(tmp_path):
    sites = clinics(tmp_path)
    job = {"formula": "outcome ~ age", "where": "site != 'west'", "missing": "mean"}
    with pytest.raises(rsnag.InputError, match="Only 'north', 'south' would have rows"):
        run(sites, secure_aggregation=True, **job)
    assert not sites[0].messages(m.Masked)


def test_masked_scores_leave_out_a_site_with_no_rows_in_the_subgroup(tmp_path):
    sites = [*clinics(tmp_path), Site(tmp_path, "isle", table(40, 4))]
    run(sites, formula="outcome ~ age * ward", where="id >= 45", out=tmp_path / "out")
    plain, masked = (
        evaluate(sites, tmp_path / "out", secure_aggregation=m)["evaluation"] for m in (False, True)
    )
    assert plain["rows"] == masked["rows"] == 135
    assert masked["loss"] == pytest.approx(plain["loss"])


def test_a_worker_that_would_ignore_the_trees_is_refused_by_name(tmp_path, monkeypatch):
    sites = clinics(tmp_path)
    run(sites, label="outcome", where="id >= 45", out=tmp_path / "out")
    hello = wire.decode_up(sites[0].hello())[1]
    monkeypatch.setattr(sites[0], "hello", lambda: wire.encode_up(0, replace(hello, revision=1)))
    with pytest.raises(rsnag.InputError, match=r"north runs rsnag 0.2, and --formula needs"):
        run(sites, formula="outcome ~ age", join_timeout=1)
    with pytest.raises(rsnag.InputError, match=r"north runs rsnag 0.2, and --where needs"):
        evaluate(sites, tmp_path / "out", join_timeout=1)
