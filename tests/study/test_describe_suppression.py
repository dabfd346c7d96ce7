"""Attempts to get small counts and single values back from all that a site sends to `describe`."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from study.clinics import Site, describe

from rsnag_common import messages as m
from rsnag_common.replies.tabulation import Count
from rsnag_worker.policy import Policy
from rsnag_worker.tabulation.suppression import blurred

GROUPS, LEVELS = list("ABC"), list("wxyz")


def seen_of(site, column):
    """The names of the groups and levels, and the counts by group, as they crossed the wire."""
    columns = site.messages(m.Inventory)[0].columns
    groups = [*columns[0].levels, "(empty)"]
    widths = [(len(Count) + len(each.levels)) * (1 + len(groups)) for each in columns]
    counts = np.split(site.messages(m.Tabulation)[0].counts, np.cumsum(widths))[column]
    return groups, columns[column].levels, counts.reshape(1 + len(groups), -1)


@pytest.mark.parametrize("seed", range(40))
def test_no_small_count_follows_from_the_totals_and_the_other_cells(seed, tmp_path):
    """Knowing every group's and level's name, bound each small cell by linear programming."""
    rng, least = np.random.default_rng(seed), 3 + seed % 3
    truth = rng.choice([0, 1, 2, 8, 15, 30], (3, 4), p=[0.2, 0.07, 0.07, 0.22, 0.22, 0.22])
    truth[:, seed % 4] = [1 + seed % 2, 0, 0] if seed % 3 == 0 else truth[:, seed % 4]
    truth[2] = [1, 0, seed % 2, 0] if seed % 5 == 0 else truth[2]
    groups, levels = np.divmod(np.repeat(np.arange(12), truth.ravel()), 4)
    table = {"group": np.array(GROUPS)[groups], "level": np.array(LEVELS)[levels]}
    site = Site(tmp_path, "north", table, policy=Policy(1, least))
    describe([site], "group")

    equations = []
    for column, (axis, names) in enumerate([(0, GROUPS), (1, LEVELS)]):
        shown_groups, shown, counts = seen_of(site, column)
        for group, row in zip([None, *shown_groups], counts, strict=True):
            inside = np.outer([group in (None, each) for each in GROUPS], np.ones(4))
            equations.append((inside, row.sum()))
            if not row[Count.WITHHELD]:
                for level, count in zip(shown, row[len(Count) :], strict=True):
                    equations.append(
                        (inside * np.expand_dims(np.equal(names, level), 1 - axis), count)
                    )
    A, b = np.array([each.ravel() for each, _ in equations]), [count for _, count in equations]
    assert A @ truth.ravel() == pytest.approx(b)

    cells = list(np.eye(12).reshape(12, 3, 4))
    cells += [
        *np.sum(np.reshape(cells, (3, 4, 3, 4)), 0),
        *np.sum(np.reshape(cells, (3, 4, 3, 4)), 1),
    ]
    for cell in (each.ravel() for each in cells if 0 < (each * truth).sum() < least):
        assert -linprog(-cell, A_eq=A, b_eq=b).fun > least - 1e-6


def test_a_rare_level_is_not_named_and_the_pooled_count_does_not_give_it_away(tmp_path):
    wards = {"north": ["a"] * 40 + ["b"] * 9 + ["c"], "south": ["a"] * 20 + ["b"] * 20 + ["c"] * 20}
    wards["west"] = ["a"] * 40 + ["b"] * 9 + ["rare"] * 2
    sites = [Site(tmp_path, name, {"ward": cells}) for name, cells in wards.items()]
    counts = pd.DataFrame(describe(sites)["table"]).set_index(["site", "level"])["count"].fillna(-1)
    assert b"rare" not in sites[2].sent
    assert counts["north"].to_dict() == {"": 50, "a": 40, "b": -1, "c": -1, "(other levels)": 10}
    assert counts["(all)"].to_dict() == {"": 161, "a": 100, "b": -1, "c": -1, "(other levels)": 21}


def test_the_level_that_hides_a_rare_one_is_not_always_the_smallest(tmp_path):
    """If it were, a level of 20 beside other levels of 22 would show that the rare one has 2."""
    hidden = set()
    for seed in range(12):
        cells = np.random.default_rng(seed).permutation(["a"] * 20 + ["b"] * 21 + ["c"])
        site = Site(tmp_path, f"site{seed}", {"ward": cells})
        hidden |= {"a", "b"} - {row.level for row in describe([site])["table"]}
    assert hidden == {"a", "b"}


@pytest.mark.parametrize("stays", [True, False])
@pytest.mark.parametrize("by", [None, "group"])
def test_no_sum_or_difference_of_sums_is_one_rows_value(by, stays, tmp_path):
    rng, secret = np.random.default_rng(0), 98765.4321
    group = np.array(["lone", *"ABC" * 20])
    values = np.append(secret, rng.normal(50, 9, 60))
    table = {
        "group": group,
        "in a group of one": values,
        "the only value": np.where(values == secret, secret, np.nan),
        "the only value in A": np.where(group == "A", np.nan, values),
        "beside zeros": np.where(values == secret, secret, 0.0),
    }
    table["the only value in A"][:2] = 50.0, secret
    site = Site(tmp_path, "north", table, stays=stays)
    rows = pd.DataFrame(describe([site], by)["table"]).query("site == 'north' and level == ''")
    for name, found in rows.query("column != 'group'").groupby("column"):
        found = found.dropna(subset="mean").set_index("group")
        assert found.empty == (name in ("the only value", "beside zeros"))
        assert (found["count"] >= 3).all()
        assert found.empty or 2 * found["count"][""] - found["count"].sum() >= 3
    for reply in site.messages(m.Tabulation):
        for vector in (reply.sums, reply.own):
            assert vector is None or not np.isclose(vector, secret).any()


@pytest.mark.parametrize("seed", range(20))
def test_however_fine_the_edges_they_find_only_values_that_several_rows_share(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 3, rng.integers(3, 60)).round(seed % 3)
    found, counts = np.unique(blurred(values, 3), return_counts=True)
    assert counts.sum() == len(values)
    assert counts.min() >= 3
    for extreme in (values.min(), values.max()):
        assert extreme not in found or (values == extreme).sum() >= 3


def test_a_group_that_a_site_hides_is_not_shown_as_empty(tmp_path):
    sexes = {"north": ["F"] * 20 + ["M"] * 20, "south": ["F"] * 2 + ["M"] * 38}
    sites = [
        Site(tmp_path, name, {"sex": cells, "age": range(40)}) for name, cells in sexes.items()
    ]
    report = describe(sites, "sex")
    assert report["sizes"]["south"] == {"": 40, "F": None, "M": None}
    assert {row.count for row in report["table"] if row.site == "south" and row.group} == {None}
    assert "The groups leave out 40 rows" in report["warnings"][0]
