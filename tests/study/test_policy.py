"""What a site's policy forbids is not in the bytes that leave it, and its records are true."""

import re
import struct

import pytest
from study.clinics import Site, disclosures, evaluate, just, patients, run, write
from support import classification, model, write_libsvm
from typer.testing import CliRunner

import rsnag
from rsnag.cli import app
from rsnag.cli.preview import render
from rsnag_common import messages as m
from rsnag_common.schema.tally import slot_of
from rsnag_worker.policy import Policy

SECRET, NUMBER = "Quasimodo", 7654.321
VISIBLE = ("age", "ward", "dose", "outcome")


def table(rows=80, seed=0, **cells):
    """With the first cells of some columns replaced."""
    made = just(patients(rows, seed), "outcome")
    for column, values in cells.items():
        made[column][: len(values)] = values
    return made


def pair(folder, rows, **keywords):
    return [Site(folder, "north", rows, **keywords), Site(folder, "south", table(seed=1))]


def assert_kept(site, *values):
    """In no form: as text in any case, or as a float of either width."""
    assert site.frames
    for value in (*values, str(site.path.parent), site.path.name, ", line "):
        forms = [str(value).lower().encode()]
        if isinstance(value, float):
            forms += [struct.pack(code, value).lower() for code in ("<d", "<f")]
        assert not [form for form in forms if form in site.sent.lower()]


def test_without_a_policy_the_same_search_finds_each_value(tmp_path):
    one_row = {"age": [NUMBER], "ward": [SECRET], "dose": [1.0], "outcome": ["ill"]}
    sites = pair(tmp_path, one_row, stays=False)
    run(sites, label="outcome", standardize=True)
    assert SECRET.encode() in sites[0].sent
    assert struct.pack("<d", NUMBER) in sites[0].sent


REFUSALS = {
    "rare category": (table(ward=[SECRET] * 2), {}, "column 'ward' has a category with fewer rows"),
    "rare class": (table(outcome=[SECRET]), {}, "the label has a class with fewer rows"),
    "names": (table(ward=[f"{SECRET}{c}" for c in "abcdefghijkl"]), {}, "column 'ward' has a cat"),
    "one row": (table(1, age=[NUMBER], ward=[SECRET]), {"standardize": True}, "min_rows = 10"),
    "numbers as categories": (table(age=[NUMBER]), {"categorical": "age"}, "'age' has a category"),
    "numbers as classes": (table(age=[NUMBER]), {"label": "age", "loss": "softmax"}, "has a class"),
    "rare once rows are dropped": (
        table(ward=[SECRET] * 3, age=[""]),
        {"missing": "drop"},
        "column 'ward' has a category",
    ),
    "few once rows are dropped": (table(age=[""] * 75), {"missing": "drop"}, "min_rows = 10"),
    "one filled cell": (table(dose=[NUMBER] + [""] * 79), {"missing": "mean"}, "'dose' has fewer"),
    "bad cell": (table(age=[SECRET, NUMBER]), {}, "column 'age': a value is not a number"),
    "bad cell, declared": (table(age=[SECRET]), {"numeric": "age"}, "column 'age'"),
    "bad label": (table(age=[SECRET]), {"label": "age", "loss": "squared"}, "is not a number"),
    "bad count": (table(age=[NUMBER, -NUMBER]), {"label": "age", "loss": "poisson"}, "'age'"),
    "bad weight": (table(dose=[-NUMBER]), {"weights": "dose"}, "'dose'.*cannot be a weight"),
    "empty cell": (table(age=[""]), {}, "column 'age': the value is missing"),
    "no such label": (table(), {"label": "income"}, "no column 'income'"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_the_column_and_the_rule_and_no_value(tmp_path, case, caplog):
    rows, options, rule = REFUSALS[case]
    sites = pair(tmp_path, rows)
    with pytest.raises(rsnag.InputError, match=rule):
        run(sites, **{"label": "outcome", **options})
    assert_kept(sites[0], SECRET, NUMBER, -NUMBER)
    assert not sites[0].messages(m.Totals)
    if SECRET in str(rows) and case != "one row":
        assert SECRET in caplog.text
    assert disclosures(sites[0].out)[0]["outcome"] == "failed"


def test_a_bad_cell_does_not_send_hashes_of_its_columns_values(tmp_path):
    ages = [*map(str, range(20, 99)), SECRET]
    sites = pair(tmp_path, table(age=ages))
    with pytest.raises(rsnag.InputError, match="'age': a value is not a number"):
        run(sites, label="outcome")
    (tally,) = (t for t in sites[0].messages(m.Description)[0].info.tallies if t.column == 0)
    assert len(tally.slots) > 70
    assert len(set(tally.slots) & set(map(slot_of, ages))) < 20


@pytest.mark.parametrize(
    "text",
    [
        f"age,ward,dose,outcome\n1,{SECRET},2,ill,{NUMBER},9\n" + "1,east,2,ill\n" * 30,
        "age,ward,dose,outcome\n" + "1,east,2,ill\n" * 30 + f'1,"{SECRET},2,ill\n',
        f"\0\1{SECRET}\0\xff",
        f"1 1:{SECRET} 2:{NUMBER}\n0 1:1 2:3\n",
        "",
    ],
    ids=["ragged", "open quote", "binary", "libsvm", "empty"],
)
@pytest.mark.parametrize("which", ["path", "test"])
def test_a_file_that_goes_bad_tells_nothing_and_is_served_once_mended(tmp_path, text, which):
    sites = pair(tmp_path, table(), test=table(seed=5))
    path = getattr(sites[0], which)
    whole = path.read_bytes()
    path.write_text(text)
    try:
        told = run(sites, label="outcome").report["warnings"][0]
    except rsnag.InputError as error:
        told = str(error)
    assert "north" in told or "the data" in told
    assert_kept(sites[0], SECRET, NUMBER, path.name)
    path.write_bytes(whole)
    assert run(sites, label="outcome").report["evaluation"]["rows"] == 80


@pytest.mark.parametrize(
    "options",
    [
        {"label": "outcome", "C": "0.1,1", "missing": "mean", "standardize": True},
        {"label": "outcome", "standard_errors": True},
        {"label": "5"},
        {"label": "nothing"},
        {"label": "outcome", "drop": "nothing"},
        {"label": "outcome", "groups": "5"},
        {},
    ],
    ids=str,
)
def test_columns_off_the_list_do_not_exist_for_a_job(tmp_path, options):
    hidden = {f"{SECRET}_status": [SECRET] * 80, "serum": [NUMBER] * 80}
    site = Site(
        tmp_path, "north", table() | hidden, table(seed=2) | hidden, Policy(columns=VISIBLE)
    )
    try:
        assert run([site], **options).report["features"] == 5
    except rsnag.InputError:
        assert not site.messages(m.Totals)
    assert_kept(site, SECRET, NUMBER, "serum")


@pytest.mark.parametrize("stays", [True, False])
def test_a_sites_own_flags_do_not_name_a_column_off_the_list(tmp_path, stays):
    rows, rules = table() | {SECRET: range(80)}, {"policy": Policy(columns=VISIBLE), "stays": stays}
    site = Site(tmp_path, "north", rows, drop=(SECRET, "dose"), **rules)
    assert run([site], label="outcome").report["features"] == 4
    assert_kept(site, SECRET, "dose")
    with pytest.raises(rsnag.InputError, match="is not among the policy's columns"):
        Site(tmp_path, "north", rows, label=SECRET, **rules)
    with pytest.raises(rsnag.InputError, match="--drop 2 is a position"):
        Site(tmp_path, "north", rows, drop=("2",), **rules)


def test_too_many_categories_or_classes(tmp_path):
    site = Site(tmp_path, "north", table(), policy=Policy(max_categories=2))
    with pytest.raises(rsnag.InputError, match="'ward' has more categories than max_categories"):
        run([site], label="outcome")
    with pytest.raises(rsnag.InputError, match="the label has more classes than max_categories"):
        run([site], label="ward")
    assert run([site], label="outcome", drop="ward").report["status"] == "converged"
    assert_kept(site, "east", "main")


@pytest.mark.parametrize(
    ("cells", "folds", "rule"),
    [
        ({}, [0] * 40 + [1] * 39 + [2], "a held-out fold has fewer rows"),
        ({}, [0] * 75 + [1] * 5, "a fold's training set has fewer rows"),
        ({"ward": ["annex"] * 4}, [0, 1, 2, 2] * 20, "'ward' has a category with fewer rows in a"),
        ({"outcome": ["dead"] * 4}, [0, 1, 2, 2] * 20, "a class with fewer rows in a fold's"),
        ({"dose": [NUMBER, 1, 2, 3] + [""] * 76}, [0, 2, 2, 2] + [0, 1, 2, 2] * 19, "'dose' has f"),
    ],
)
def test_every_fold_is_checked_before_any_is_fitted(tmp_path, cells, folds, rule):
    site = Site(tmp_path, "north", table(**cells) | {"fold": folds})
    options = {"label": "outcome", "missing": "mean", "standardize": True}
    assert run([site], drop="fold", **options).report["status"] == "converged"
    site.frames.clear()
    with pytest.raises(rsnag.InputError, match=rule):
        run([site], groups="fold", cv=3, **options)
    assert not site.messages(m.ColumnSums | m.Answer)
    assert_kept(site, NUMBER)


def test_rows_of_no_weight_do_not_count_towards_the_least(tmp_path):
    site = Site(tmp_path, "north", table(age=[NUMBER], dose=[1] + [0] * 79))
    with pytest.raises(rsnag.InputError, match="min_rows = 10"):
        run([site], label="outcome", weights="dose", standardize=True)
    assert_kept(site, NUMBER)


def test_a_test_file_is_under_the_same_rules(tmp_path):
    small = Site(tmp_path, "north", table(), table(9, seed=3))
    odd = Site(tmp_path, "south", table(seed=1), table(seed=4, ward=[SECRET], outcome=[SECRET]))
    bad = Site(tmp_path, "west", table(seed=2), table(seed=5, age=[SECRET]))
    outcome = run([small, odd, bad], label="outcome")
    assert [each["rows"] for each in outcome.report["evaluation"]["by_site"].values()] == [0, 79, 0]
    with pytest.raises(rsnag.InputError, match="min_rows = 10"):
        evaluate([Site(tmp_path, "east", table(9))], model(outcome))
    for site in (small, odd, bad):
        assert_kept(site, SECRET, site.test.name)


def test_a_one_off_worker_warns_and_goes_on(tmp_path, caplog):
    sites = pair(tmp_path, table(8, ward=[SECRET]), test=table(6, seed=2), stays=False)
    report = run(sites, label="outcome").report
    assert (report["status"], report["evaluation"]["rows"]) == ("converged", 6)
    for concern in ("the job has fewer rows than min_rows = 10", SECRET, "bins of scores"):
        assert caplog.text.count(concern) == 1
    assert "--stay or --policy would not allow it" in caplog.text


def test_the_log_of_disclosures_is_what_was_sent(tmp_path):
    sites = pair(tmp_path, table(), test=table(seed=2))
    jobs = [
        {"method": "lbfgs", "drop": "ward"},
        {"C": "0.1,1", "standardize": True, "missing": "mean", "method": "newton"},
    ]
    for number, options in enumerate(jobs):
        sites[0].frames.clear()
        meter = run(sites, label="outcome", **options).report["communication"]["by_worker"]["north"]
        record = disclosures(sites[0].out)[number]
        assert record["bytes_sent"] == meter["bytes_up"] == len(sites[0].sent)
        assert record["bytes_received"] == meter["bytes_down"]
        assert (record["site"], record["outcome"]) == ("north", "finished")
        assert "@" in record["asked_by"]
        assert record["options"]["method"] == options["method"]
        named = {*record["columns"], *record["classes"], *record["categories"].get("ward", ())}
        words = (*VISIBLE, "ill", "well", "east", "main", "west")
        assert named == {word for word in words if word.encode() in sites[0].sent}
        for kind in ("mean and variance", "each column's sum", "its Hessian"):
            assert (kind in " ".join(record["statistics"])) == bool(number)


def test_a_site_that_cannot_keep_its_log_sends_nothing_new(tmp_path):
    sites = pair(tmp_path, table())
    sites[0].out.rename(tmp_path / "elsewhere")
    with pytest.raises(rsnag.InputError, match="cannot write its disclosure log"):
        run(sites, label="outcome")
    assert_kept(sites[0], "dose")


def test_the_preview_names_all_that_leaves_and_what_is_refused(tmp_path):
    rows = table() | {"doctor": [SECRET] + ["Jekyll"] * 79, "serum": [NUMBER] * 80}
    policy = Policy(columns=(*VISIBLE, "doctor"))
    site = Site(tmp_path, "north", rows, policy=policy, label="outcome")
    leaves, _, refused = render(site.file, None, policy).partition("Refused: ")
    assert re.match(rf"column 'doctor' has a category.*{SECRET}", refused, re.DOTALL)
    with pytest.raises(rsnag.InputError, match="'doctor'"):
        run([site])
    run([site], drop="doctor")
    words = (*rows, "ill", "well", "east", "main", "west", "Jekyll", SECRET)
    assert {word for word in words if word.encode() in site.sent} == {
        word for word in words if repr(word) in leaves
    }
    assert "80 rows" in leaves


def work(*arguments):
    flags = ["--preview", "--connect", "127.0.0.1:1"]
    return CliRunner().invoke(app, ["work", *map(str, arguments), *flags], catch_exceptions=False)


def test_previews_of_other_files(tmp_path):
    matrix = write_libsvm(tmp_path / "rows.svm", *classification())
    assert "the classes: '0', '1'" in work(matrix, "--stay").output
    assert "every job is refused" in work(write(tmp_path / "few.csv", table(4)), "--stay").output
    assert "Concern: the job has fewer rows" in work(tmp_path / "few.csv").output
    shown = work(write(tmp_path / "a.csv", table() | {"id": range(80)}), "--drop", "id").output
    assert "the classes: 'ill', 'well'" in shown
    assert "'id'" not in shown


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read --policy"),
        ("min_rows: 10", "is not TOML"),
        ("min_row = 10", "there is no rule 'min_row'"),
        ("[policy]\nmin_rows = 10", "under no heading"),
        ("min_rows = -1", "must be a whole number"),
        ("min_rows = true", "must be a whole number"),
        ('max_categories = "40"', "must be a whole number"),
        ('columns = "age"', "must be a list of names"),
        ("columns = []", "must be a list of names"),
        ('columns = ["agee"]', "has none of the policy's columns"),
    ],
)
def test_a_bad_policy_is_explained(tmp_path, text, message):
    if text is not None:
        (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(rsnag.InputError, match=message):
        work(write(tmp_path / "rows.csv", table()), "--policy", tmp_path / "policy.toml")


def test_a_slip_in_the_list_of_columns_is_pointed_out(tmp_path, caplog):
    Site(tmp_path, "north", table(), policy=Policy(columns=("age", "dosage", "outcome")))
    assert "The policy allows 'dosage', which" in caplog.text


def test_the_analyst_learns_that_a_site_left_something_out_but_not_its_name(tmp_path, caplog):
    sites = pair(tmp_path, {"Unnamed: 0": list(range(80)), **table()})
    run(sites, label="outcome")
    assert "Left out some sheet, folder or column" in caplog.text
    assert_kept(sites[0], "Unnamed")
    assert "Unnamed: 0" in caplog.text
