from dataclasses import replace

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_worker.readers import array_table, read_table

CLAIMS = "age,town,w,years,home,label\n30,Ayr,2,0.5,7,1\n,Ely,0,1,H-17,0\n50,ayr,1,2,1000,3\n"
CHOICES = {"loss": "poisson", "weights": "w", "exposure": "years", "groups": "home"}


def test_weights_exposures_and_groups_are_not_features(pool, write):
    pooled = pool(write(CLAIMS), missing="mean", **CHOICES)
    shard = pooled.shards[0]
    assert pooled.X.tolist() == [[30, 1, 0], [40, 0, 1], [50, 1, 0]]
    assert (shard.weights.tolist(), shard.exposures.tolist()) == ([2, 0, 1], [0.5, 1, 2])
    assert shard.groups[0] == 7 and min(shard.groups[1:]) > 1000
    assert "H-17" not in repr(pooled.infos)


def test_a_group_is_the_same_in_any_format_and_spelling(pool, write, tmp_path):
    path = tmp_path / "b.parquet"
    columns = {"a": [1, 2, 3], "home": ["1000.0", "h-17", "x"], "label": [0, 1, 0]}
    pyarrow.parquet.write_table(pyarrow.table(columns), path)
    one, other = pool(write("a,home,label\n1,H-17,0\n2,1000,1\n"), path, groups="home").shards
    assert one.groups.tolist() == other.groups[1::-1].tolist()
    assert other.groups[2] not in one.groups


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ayr,1,", "ayr,-77,", "line 4, column 'w': '-77' cannot be a weight"),
        ("ayr,1,", "ayr,x77,", "line 4, column 'w': 'x77' cannot be a weight"),
        (",0.5,", ",0,", "line 2, column 'years': '0' cannot be an exposure"),
        ("1000,3", "1000,-77", "line 4, column 'label': '-77' cannot be a label of --loss poisson"),
        (",w,", ",v,", "has no column 'w', which --weights names"),
        ("50,", "77 years,", "line 4, column 'age'"),
    ],
)
def test_a_bad_cell_is_named_at_the_site_alone(pool, write, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        pool(write(CLAIMS.replace(old, new)), missing="mean", **CHOICES)
    redacted = caught.value.redacted
    assert "column" in redacted and not any(part in redacted for part in ("77", "line", ".csv"))


def test_options_that_cannot_apply_are_refused(pool, write):
    with pytest.raises(InputError, match="needs --loss poisson"):
        Selection(exposure="years")
    with pytest.raises(InputError, match="--weights cannot name 'w'"):
        pool(write("1 1:2\n0 1:3\n", "a.svm"), weights="w")
    with pytest.raises(InputError, match="exposures must be 2 finite"):
        array_table(np.eye(2), [1, 2], exposures=[1, 0])


def test_a_table_serves_many_selections_and_can_leave_gaps(pool, write):
    table = read_table(write(CLAIMS))
    before = table.fingerprint
    pooled = pool(table, missing="mean", **CHOICES)
    assert pool(table, label="town", drop=("age", "home")).schema.classes == ("Ayr", "Ely")
    shard = table.encode(replace(pooled.schema, means=(np.nan, np.nan)), pooled.selection)
    np.testing.assert_array_equal(shard.matrix, [[30, 1, 0], [np.nan, 0, 1], [50, 1, 0]])
    assert table.fingerprint == before


def test_the_census_and_an_allow_list(write):
    table = read_table(write(CLAIMS)).restricted(["Town", "label", "age", "unknown"])
    census = table.census(Selection(missing="mean"))
    assert census.categories == {"town": {"Ayr": 2, "Ely": 1}}
    assert census.classes == {"0": 1, "1": 1, "3": 1}
    assert census.columns == ("age", "town", "label")
    assert table.describe(Selection()).redacted().empty.first == "column 'age'"
    with pytest.raises(InputError, match="no column 'w'"):
        table.describe(Selection(weights="w"))


def test_a_query_has_what_scoring_needs(pool, write):
    pooled = pool(write(CLAIMS), missing="mean", **CHOICES | {"exposure": "4"})
    rows = write("years,label,town,w,age\n3,,Ayr,1,20\n4,2,Ely,5,21\n5,-1,Ely,1,22\n")
    query = read_table(rows).query(pooled.schema, pooled.selection)
    usable, targets = query.targets(pooled.schema)
    assert (usable.tolist(), targets.tolist()) == ([False, True, False], [2])
    assert (query.exposures.tolist(), query.weights.tolist()) == ([3, 4, 5], [1, 5, 1])
