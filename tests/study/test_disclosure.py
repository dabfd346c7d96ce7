"""docs/disclosure.md lists all that a site sends, for every job that sends it.

`python tests/study/test_disclosure.py` prints the page's table, for when a statement has changed.
"""

import dataclasses
import re
import sys
import typing
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pytest
from study.clinics import NAMES, Site, all_but, describe, disclosures, evaluate, patients, run
from support import TABLE_METHODS, model, named

import rsnag
from rsnag_common import messages as m
from rsnag_common.catalogue import catalogue
from rsnag_common.methods import METHODS
from rsnag_common.replies import REPLIES
from rsnag_common.schema.columns import ShardInfo
from rsnag_proto import wire

PAGE = Path(__file__).parents[2] / "docs" / "disclosure.md"
HEAD = "| from each site | in which jobs | under masks |\n|---|---|---|\n"


def table():
    def code(text):
        return re.sub(r"--[a-z-]+( exact| mean)?", r"`\g<0>`", text)

    fates = "seen", "summed", "not sent"
    rows = sorted(catalogue().items(), key=lambda row: (fates.index(row[1]), bool(row[0].when)))
    return HEAD + "".join(
        f"| {code(each.what)} | {code('; '.join(each.when)) or 'all'} | {fate} |\n"
        for each, fate in rows
    )


def listed():
    """What the page says: for each thing, the jobs that take it."""
    text = PAGE.read_text(encoding="utf-8").partition(HEAD)[2].partition("\n\n")[0]
    rows = (line.replace("`", "").strip("| ").split(" | ") for line in text.splitlines())
    return {what: set(when.split("; ")) for what, when, _ in rows}


def test_the_pages_table_is_the_statements():
    assert table() in PAGE.read_text(encoding="utf-8")


def test_every_field_that_a_site_can_send_has_a_rule():
    kinds = {*typing.get_args(m.Up), *m.Statistic.__subclasses__()} - {m.Masked, m.Statistic}
    for kind in (kind for kind in kinds if kind.__module__.startswith("rsnag")):
        if kind is m.FromFolds:
            continue  # an envelope around other replies
        fields = {field.name for field in dataclasses.fields(kind)}
        if kind is m.Description:
            fields = fields - {"info"} | {f"info.{f.name}" for f in dataclasses.fields(ShardInfo)}
        assert fields <= REPLIES[kind].rules.keys(), kind


def job(label="outcome", *used, **options):
    return {"label": label, "drop": all_but(label, *used), "max_rounds": 60, **options}


JOBS = [
    *(job(**named(method), standardize=method != "lbfgs") for method in TABLE_METHODS),
    job(),
    job("grade", method="adaptive", constants="exact"),
    job("cost", method="lbfgs", tol=1e-30, max_rounds=2000),
    job("cost", l1_ratio=1.0, method="working-set", tol=1e-30, max_rounds=2000),
    job(method="lbfgs", l2=0),
    job(method="adaptive", unpenalised=["age"], max_rounds=500),
    job(l1_ratio=1.0, unpenalised=["age"], C="0.1,1", cv=2),
    job("outcome", "fold", groups="fold", C="0.1,1", cv=3, missing="mean"),
    job("visits", "years", loss="poisson", exposure="years", standard_errors=True),
    job("cost", "weight", weights="weight", robust=True),
    job("outcome", "fold", cluster="fold", event="ill"),
    {"formula": "outcome ~ age * ward + log(dose)", "where": "age > 60"},
]


def conditions(options, report):
    """The words of the page's second column that are true of this job."""
    found = {"all", "a column of text", report["method"]}
    found |= {fallback["from"] for fallback in report["fallbacks"]}
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        found |= {flag, f"{flag} {value}"} if value else set()
    if "coefficients" in report:
        found.add("--standard-errors")
    if not (report["l2"] or report["l1"]):
        found.add("no penalty")
    return found


def assert_listed(sites, true_of_the_job):
    page = listed()
    for site in sites:
        sent = set(disclosures(site.out)[-1]["statistics"])
        for message in site.messages():
            inner = [wire.decode_up(each)[1] for each in getattr(message, "replies", ())]
            for reply in (each for each in inner or [message] if not isinstance(each, m.Masked)):
                assert {each.what for each, _ in REPLIES[type(reply)].disclosures(reply)} <= sent
        assert len(sent) > 2
        assert {what for what in sent if not page[what] & true_of_the_job} == set()


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("options", JOBS)
def test_a_site_sends_only_what_the_page_lists_for_the_job(options, is_masked, tmp_path):
    method = METHODS.get(options.get("method"))
    is_masked = is_masked and (method is None or method.takes_masks)
    gaps = 0.05 * ("missing" in options)
    sites = [Site(tmp_path, name, patients(120, k, gaps)) for k, name in enumerate(NAMES)]
    options = options | {"secure_aggregation": is_masked}
    assert_listed(sites, conditions(options, run(sites, **options).report))


@pytest.mark.parametrize("is_masked", [False, True])
def test_so_it_is_with_test_rows_far_features_faults_and_descriptions(is_masked, tmp_path):
    tables = [patients(120, k) | {"dose": 1.7e9 + np.arange(120.0)} for k in range(3)]
    sites = [
        Site(tmp_path, name, table, test=patients(50, 9))
        for name, table in zip(NAMES, tables, strict=True)
    ]
    masks = {"secure_aggregation": is_masked}
    always = {"all", "a column of text"} | ({"--secure-aggregation"} if is_masked else set())

    def check(*conditions):
        assert_listed(sites, always | set(conditions))
        for site in sites:
            site.frames.clear()

    fitted = model(run(sites, **job(method="lbfgs"), **masks))
    check("lbfgs", "--test", "a feature far from zero")
    evaluate(sites, fitted, **masks)
    check("--evaluate")
    describe(sites, "outcome", **masks)
    check("describe")
    with suppress(rsnag.InputError):
        run(sites, **job(numeric=["ward"]), **masks)
    check("a fault in the data")


def test_the_check_fails_for_a_job_that_the_page_does_not_name(tmp_path):
    sites = [Site(tmp_path, name, patients(120, k)) for k, name in enumerate(NAMES)]
    run(sites, **job(method="newton"))
    with pytest.raises(AssertionError, match="its Hessian"):
        assert_listed(sites, {"all", "a column of text", "lbfgs"})


if __name__ == "__main__":
    print(table())
