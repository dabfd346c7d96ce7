"""`describe` against pandas, on tidy and on messy data."""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from study.clinics import Site, describe, disclosures, just, patients
from support import free_address
from typer.testing import CliRunner

import rsnag
from rsnag import InputError
from rsnag.cli import app
from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.policy import Policy

FIGURES = ["count", "missing", "mean", "sd", "q1", "median", "q3"]


def frames(sites=3, rows=150):
    tables = (just(patients(rows + 40 * k, k, gaps=0.1), "outcome", "visits") for k in range(sites))
    return {f"site{k}": pd.DataFrame(table) for k, table in enumerate(tables)}


def standing(folder, tables, **keywords):
    return [Site(folder, name, table.to_dict("list"), **keywords) for name, table in tables.items()]


def indexed(table):
    return pd.DataFrame(table).set_index(["site", "group", "column", "level"]).sort_index()


def run_command(folder, tables, *flags):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    files = [str(folder / f"{name}.csv") for name in tables]
    done = CliRunner().invoke(
        app, ["describe", *files, *flags, "--out", str(folder / "out")], catch_exceptions=False
    )
    keys = dict.fromkeys(["site", "group", "column", "level"], str)
    table = pd.read_csv(folder / "out" / "description.csv", dtype=keys).fillna(
        dict.fromkeys(keys, "")
    )
    assert list(table) == [*keys, *FIGURES]
    return indexed(table), done.output


def assert_as_pandas(found, tables, by, quartile_error):
    """`quartile_error` is a share of the distance between the outer quartiles."""
    for site, table in tables.items():
        for group, rows in [("", table), *(table.groupby(by) if by else ())]:
            for name, cells in rows.drop(columns=[by] if group else []).items():
                here = found.loc[site, group, name]
                assert list(here.loc["", ["count", "missing"]]) == [
                    cells.count(),
                    cells.isna().sum(),
                ]
                if not pd.api.types.is_numeric_dtype(cells):
                    counts = here["count"].drop("")
                    assert counts[counts > 0].to_dict() == cells.value_counts().to_dict()
                    continue
                assert here.loc["", "mean"] == pytest.approx(cells.mean(), rel=1e-12)
                assert here.loc["", "sd"] == pytest.approx(cells.std(), rel=1e-6)
                low, median, high = cells.quantile([0.25, 0.5, 0.75])
                expected = pytest.approx([low, median, high], abs=quartile_error * (high - low))
                assert list(here.loc["", FIGURES[4:]]) == expected, (site, group, name)


def with_pooled(tables):
    return {"(all)": pd.concat(tables.values()), **tables}


def test_local_files_give_pandas_figures_at_any_scale(tmp_path):
    tables, rng = frames(), np.random.default_rng(0)
    for table in tables.values():
        table["far"] = 1e9 + rng.normal(size=len(table))
        table["tiny"] = 1e-12 * rng.lognormal(0, 3, len(table))
        table["wild"] = np.append(1e9, rng.normal(size=len(table) - 1))
        table["constant"] = 0.1
    found, _ = run_command(tmp_path, tables, "--by", "outcome")
    assert_as_pandas(found, with_pooled(tables), "outcome", 1e-3)


def test_standing_sites_give_pandas_figures_and_log_the_job(tmp_path):
    tables = frames()
    sites = standing(tmp_path, tables)
    report = describe(sites, "outcome")
    assert_as_pandas(indexed(report["table"]), with_pooled(tables), "outcome", 0.15)
    (record,) = disclosures(sites[0].out)
    assert (record["outcome"], record["options"]["by"]) == ("finished", "outcome")
    assert (record["rows"], record["columns"]) == (150, list(tables["site0"]))
    assert record["categories"]["ward"] == ["east", "main", "west"]
    assert any("quartiles" in kind for kind in record["statistics"])
    assert record["bytes_sent"] == report["communication"]["by_worker"]["site0"]["bytes_up"]


def test_a_filter_leaves_out_rows_that_it_cannot_judge_and_may_empty_a_site(tmp_path):
    tables = frames()
    found, output = run_command(tmp_path, tables, "--where", "age >= 55 and site != 'site1'")
    kept = {name: tables[name].query("age >= 55") for name in ("site0", "site2")}
    assert_as_pandas(found, with_pooled(kept), None, 1e-3)
    assert found.loc[("site1", "", "age", ""), "count"] == 0
    assert "where age >= 55" in output


def test_messy_columns_are_described_and_ids_and_dates_stay(tmp_path):
    tables = frames(2, 60)
    for k, table in enumerate(tables.values()):
        table["name"] = [f"Patient {k}-{row}" for row in range(len(table))]
        table["record_id"] = 770_000 + 1000 * k + np.arange(len(table))
        table["seen"] = [f"2019-03-{1 + row % 5:02}" for row in range(len(table))]
        table["nothing"] = np.nan
    north, south = tables.values()
    north["only here"] = 1.0 * np.arange(60)
    north["ward"] = north["ward"].str.upper()
    south["visits"] = south["visits"].astype(object).mask(south.index < 2, "<5")
    north["sex"], south["sex"] = np.arange(60) % 2, ["F", "M"] * 50
    tables["site1"] = south.rename(columns={"dose": "DOSE"}).iloc[:, ::-1]
    sites = standing(tmp_path, tables)
    report = describe(sites)
    pooled = indexed(report["table"]).loc["(all)", ""]
    kinds = {
        "name": "text",
        "record_id": "id",
        "seen": "date",
        "nothing": "empty",
        "visits": "number",
    }
    assert kinds.items() <= report["kinds"].items()
    assert pooled.loc[["name", "record_id", "seen"], "count"].tolist() == [160] * 3
    assert pooled.loc[["name", "record_id", "seen"], "mean"].isna().all()
    assert not any(word in site.sent for site in sites for word in (b"Patient", b"2019"))
    assert list(pooled.loc[("only here", ""), ["count", "missing", "mean"]]) == [60, 100, 29.5]
    assert pooled.loc["visits", "count"].to_dict() == {"": 158, "(not a number)": 2}
    assert pooled.loc[("dose", ""), "count"] == north["dose"].count() + south["dose"].count()
    assert len(pooled.loc["ward"]) == 1 + 3
    codes = [each["code"] for each in report["warning_details"]]
    assert sorted(codes) == ["column_kinds_differ", "column_lacking"]


def test_zeros_that_stand_for_empty_cells_are_plain_to_see(tmp_path, caplog):
    tables = frames()
    tables["site1"]["age"] = 0
    _, output = run_command(tmp_path, tables)
    assert "all 0" in output
    assert "all 0" in (tmp_path / "out" / "description.html").read_text()
    assert "'age' is 0 in 190 rows (190 at site1)" in output + caplog.text
    assert "'visits'" not in output + caplog.text


@pytest.mark.parametrize(("values", "is_warned"), [([5.51, 6.25], True), ([5, 6], False)])
def test_zeros_among_small_values_are_named_unless_those_are_codes(
    values, is_warned, tmp_path, caplog
):
    tables = frames()
    for table in tables.values():
        table["age"] = np.resize(values, len(table))
    tables["site1"]["age"] = 0
    _, output = run_command(tmp_path, tables)
    assert ("'age' is 0 in 190 rows" in output + caplog.text) == is_warned


@pytest.mark.parametrize("flags", [[], ["--na", "unknown"]])
def test_typed_columns_and_blank_text(flags, tmp_path):
    table = pd.DataFrame({"ward": ["east", "", None, "west"] * 5, "lists": [[1]] * 20})
    table["seen"] = pd.to_datetime(["2020-01-01", None] * 10)
    table.to_parquet(tmp_path / "typed.parquet")
    found, output = run_command(
        tmp_path, {}, str(tmp_path / "typed.parquet"), "--workers", "2", *flags
    )
    counts = found.loc["(all)", ""]["count"].dropna().to_dict()
    expected = {("ward", ""): 10, ("ward", "east"): 5, ("ward", "west"): 5, ("seen", ""): 10}
    assert counts == expected | {("lists", "(withheld)"): 20}
    assert "seen (date, not shown)" in output
    assert "lists (unreadable)" in output


def test_users_text_stays_text(tmp_path):
    table = pd.DataFrame({"<script>": ["=cmd()", "<b>\x1b[2J"] * 6, "n": [-1, 2] * 6})
    found, output = run_command(tmp_path, {"only": table}, "--categorical", "n")
    assert {"'=cmd()", "-1"} <= set(found.index.get_level_values("level"))
    assert "<script>" not in (tmp_path / "out" / "description.html").read_text()
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("by", "options", "policy", "message"),
    [
        ("wrad", {}, None, "No site has the column 'wrad'.*'ward'"),
        ("dose", {}, None, "values that recur"),
        (None, {"where": "ward == 'eats'"}, None, "No row meets --where"),
        ("ward", {}, Policy(columns=("age", "dose")), "'ward' is hidden"),
        (None, {"where": "age > 55"}, Policy(derived=False), "derived = false"),
        (None, {}, Policy(min_rows=500), "min_rows = 500"),
    ],
)
def test_a_refusal_says_why(by, options, policy, message, tmp_path):
    with pytest.raises(InputError, match=message):
        describe(standing(tmp_path, frames(2), policy=policy), by, **options)


def test_a_site_shows_only_what_its_policy_and_flags_allow(tmp_path):
    policy = Policy(columns=("age", "ward", "outcome"), max_categories=2)
    sites = standing(tmp_path, frames(2), policy=policy, drop=("age",))
    assert describe(sites)["kinds"] == {"ward": "text", "outcome": "category"}
    assert [each.levels for each in sites[0].messages(m.Inventory)[0].columns] == [
        (),
        ("ill", "well"),
    ]


def test_under_masks_the_pooled_figures_are_the_same_and_no_sites_own_leave(tmp_path):
    tables = frames()
    for table in tables.values():
        table["far"], table["tiny"] = 1e9 + table["age"], 1e-9 * table["dose"]
    plain = indexed(describe(standing(tmp_path, tables), "outcome")["table"]).loc[["(all)"]]
    sites = standing(tmp_path, tables)
    masked = indexed(describe(sites, "outcome", secure_aggregation=True)["table"])
    pd.testing.assert_frame_equal(masked, plain, rtol=1e-9, atol=0)
    for site in sites:
        assert not site.messages(m.Tabulation)
        record = disclosures(site.out)[-1]
        assert record["masked"]
        assert len(record["summed"]) == 3
        assert not any("its own mean" in kind for kind in record["statistics"])


def test_under_masks_a_column_that_overflows_leaves_the_others_whole(tmp_path):
    tables = frames()
    for table in tables.values():
        table["huge"] = 1e200 * table["age"]
    found = indexed(describe(standing(tmp_path, tables), secure_aggregation=True)["table"])
    deviations = found.loc["(all)", ""]["sd"]
    assert deviations["age", ""] == pytest.approx(pd.concat(tables.values())["age"].std(), rel=0.02)
    assert pd.isna(deviations["huge", ""])


def test_under_masks_a_filter_cannot_single_out_a_site(tmp_path):
    with pytest.raises(InputError, match="Only 1 of the sites"):
        describe(standing(tmp_path, frames()), where="site == 'site1'", secure_aggregation=True)


def test_the_command_and_a_notebook_reach_standing_sites(tmp_path):
    tables, address = frames(2), free_address()
    command = [sys.executable, "-m", "rsnag"]
    with ExitStack() as stack:
        for name, table in tables.items():
            table.to_csv(path := tmp_path / f"{name}.csv", index=False)
            work = [*command, "work", path, "--name", name, "--stay", "--connect", address]
            stack.callback(stack.enter_context(subprocess.Popen(work)).kill)
        asking = ["describe", "--sites", "site0,site1", "--listen", address, "--by", "ward"]
        subprocess.run([*command, *asking, "--out", tmp_path], check=True, timeout=200)
        with rsnag.Sites(list(tables), address, label="outcome", missing="mean") as sites:
            found = pd.DataFrame(sites.describe(by="ward"))
            assert rsnag.LogisticRegression().fit(sites).report_["status"] == "converged"
            assert len(sites.describe(where="age > 60")["mean"]) < len(found)
    written = pd.read_csv(tmp_path / "description.csv").fillna({"group": "", "level": ""})
    pd.testing.assert_frame_equal(found, written, check_dtype=False)
    assert_as_pandas(indexed(found), with_pooled(tables), "ward", 0.2)


def test_by_site_is_the_plain_description(tmp_path):
    plain, by_site = (run_command(tmp_path, frames(2), *flags) for flags in ([], ["--by", "site"]))
    assert by_site[0].equals(plain[0])
    assert by_site[1] == plain[1]


def test_a_worker_that_is_lost_at_any_step_changes_nothing(tmp_path, monkeypatch):
    expected, doomed = run_command(tmp_path, frames(2), "--by", "ward")[0], set(range(1, 20))
    send = InProcessTransport.send

    def faulty(self, connection, data):
        if (number := wire.decode_down(data)[0]) not in doomed:
            return send(self, connection, data)
        doomed.remove(number)
        return self._events.append(Event(EventKind.CLOSED, connection))

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    assert run_command(tmp_path, frames(2), "--by", "ward")[0].equals(expected)
    assert min(doomed) > 5


def test_the_four_hospitals(data_dir, tmp_path):
    files = sorted((data_dir.parent / "studies" / "heart").glob("*.csv"))
    report = describe([Site(tmp_path, file.stem, file) for file in files])
    found = indexed(report["table"])
    tables = {file.stem: pd.read_csv(file, na_values="?").drop(columns="ca") for file in files}
    assert_as_pandas(found, {"(all)": pd.concat(tables.values())}, None, 0.03)
    assert list(found.loc[("switzerland", "", "chol", ""), FIGURES]) == [123, 0, 0, 0, 0, 0, 0]
    assert "'chol' is 0 in 172 rows (123 at switzerland, 49 at va)" in report["warnings"][0]
    assert found.loc[("va", "", "ca", "")].isna().all()  # two cells are filled
