"""Formats with types of their own, and folders of parts."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from workbooks import xlsx

from rsnag.split import split_file
from rsnag_common.errors import InputError
from rsnag_worker.readers import read_table

LABELS = [0, 1] * 4


def parquet(values, **options):
    table = pyarrow.table({"v": values, "label": LABELS})
    pyarrow.parquet.write_table(table, stream := io.BytesIO(), **options)
    return stream.getvalue()


def dictionary(values):
    return pyarrow.array(values).dictionary_encode()


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize(
    "values",
    [
        pyarrow.array(["10001"] * 5 + ["07450"] * 3),
        pyarrow.array(["NA"] * 4 + ["ZA", "null", "", "ZA"]),
        dictionary(["1.1", "1.10"] * 4),
        dictionary([3, 5] * 4),
        dictionary(["2024-01-01", "2024-02-01"] * 4),
    ],
    ids=["zeros", "na", "dictionary", "dictionary of numbers", "dictionary of dates"],
)
def test_parquet_says_what_is_a_category(pool, write, values, parts):
    got = pool(write(parquet(values), "a.parquet"), parts=parts)
    expected = pd.get_dummies([str(value) for value in values.to_pylist()])
    assert got.schema.columns[0].categories == tuple(sorted(expected, key=str.lower))
    assert got.X.tolist() == expected[list(got.schema.columns[0].categories)].to_numpy().tolist()


def test_numbers_stored_as_text_are_numbers_and_the_flag_makes_any_so(pool, write):
    path = write(parquet(["NA", "", "1.50", None, "2.5", "2", "2", "2"]), "a.parquet")
    assert pool(path, parts=4, missing="mean").X.ravel().tolist() == [2, 2, 1.5, 2, 2.5, 2, 2, 2]
    path = write(parquet(dictionary(["07", "8"] * 4)), "a.parquet")
    assert "--numeric" in pool(path).warnings
    assert pool(path, numeric=("v",)).X.ravel().tolist() == [7, 8] * 4


def test_dates_can_be_categories_or_groups_as_in_csv(pool, write):
    frame = pd.DataFrame(
        {"v": pd.to_datetime(["2024-01-01", "2024-01-02"] * 4), "a": 1, "label": LABELS}
    )
    files = write(frame.to_parquet(), "a.parquet"), write(frame.to_csv(index=False))
    assert pool(*files, categorical=("v",)).schema.columns[0].categories == (
        "2024-01-01",
        "2024-01-02",
    )
    one, other = pool(*files, groups="v").shards
    assert one.groups.tolist() == other.groups.tolist()


def test_a_flipped_bit_is_found(pool, write):
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    content = bytearray(parquet(np.arange(8) + 0.25, write_page_checksum=True, **options))
    assert pool(write(bytes(content), "a.parquet")).X.max() == 7.25
    content[content.index(np.float64(3.25).tobytes()) + 6] ^= 1
    with pytest.raises(InputError, match=r"a\.parquet is damaged.*checksum"):
        pool(write(bytes(content), "a.parquet"))


FRAME = pd.DataFrame(
    {
        "age": [31.5, np.nan, 50, 22, 64, 47, 38, 29],
        "town": ["Ayr", "Ely", None, "Ayr", "Ely", "Ayr", "Ely", "Rye"],
        "label": ["no", "yes"] * 4,
        "region": ["a/b"] * 3 + ["north"] * 5,
    }
)


def assert_reads_as_the_frame(pool, write, path, frame=FRAME):
    expected = pool(write(frame.to_csv(index=False)), missing="mean")
    shards = split_file(path, 2, write("").parent).files
    for got in (
        pool(path, missing="mean"),
        pool(path, parts=3, missing="mean"),
        pool(*shards, missing="mean"),
    ):
        assert (got.schema.columns, got.schema.classes) == (expected.schema.columns, ("no", "yes"))
        np.testing.assert_allclose(got.X, expected.X)
        assert got.y.tolist() == expected.y.tolist()


def write_parts(folder, suffix):
    for name, rows in (
        ("a%2Fb", slice(3)),
        ("north", slice(3, 6)),
        ("north", slice(6, 8)),
        ("x", slice(0)),
    ):
        path = folder / f"region={name}" / f"part-{rows.stop}{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        part = FRAME[rows].drop(columns="region")
        part = part[part.columns[::-1]] if rows.stop == 8 else part
        part.to_parquet(path) if suffix == ".parquet" else part.to_csv(path, index=False)
    for marker in ("_SUCCESS", ".part-3.crc", "_temporary/part-9.csv"):
        (folder / marker).parent.mkdir(exist_ok=True)
        (folder / marker).write_bytes(b"\0\1")
    (folder / "region=x" / "part-empty").touch()
    return folder


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".csv.gz"])
def test_a_folder_of_parts_is_one_table_with_its_partitions(pool, write, tmp_path, suffix):
    assert_reads_as_the_frame(pool, write, write_parts(tmp_path / "data", suffix))


def test_faults_in_a_folder_name_the_part(pool, tmp_path):
    with pytest.raises(InputError, match="folder without data files"):
        pool(tmp_path)
    folder = write_parts(tmp_path / "data", ".csv")
    with pytest.raises(InputError, match=r"part-3\.csv, line 3, column 'age'.*missing"):
        pool(folder)
    for name, content, message in [
        (
            "region=x/odd.csv",
            b"age,label\n1,no\n",
            r"odd\.csv and .* differ in their columns: 'town'",
        ),
        ("odd.parquet", FRAME.to_parquet(), "all be Parquet or all be CSV"),
        ("_delta_log", b"", "deleted rows"),
    ]:
        (folder / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            pool(folder, missing="drop")


def test_positions_in_parts_without_a_header_leave_out_the_partitions(pool, tmp_path):
    (tmp_path / "k=7").mkdir()
    (tmp_path / "k=7" / "part-0").write_text("1.5,0\n2.5,1\n")
    got = pool(tmp_path, label="-1")
    assert (got.X.tolist(), got.y.tolist()) == ([[1.5, 7], [2.5, 7]], [0, 1])


@pytest.fixture
def pyreadstat():
    return pytest.importorskip("pyreadstat", reason="needs the extra `formats`")


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport"])
def test_statistical_formats(pool, write, pyreadstat, tmp_path, writer):
    getattr(pyreadstat, writer)(FRAME, path := tmp_path / "data.bin")
    assert_reads_as_the_frame(pool, write, path)
    assert_reads_as_the_frame(pool, write, write(gzip.compress(path.read_bytes()), "data.gz"))
    with pytest.raises(InputError, match="is not a whole"):
        pool(write(path.read_bytes()[:-90], "cut"), missing="mean")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_missing_values(pool, write, pyreadstat, tmp_path, kind):
    coded = FRAME.assign(town=[1, 2, 9, 1, 2, 1, 2, 3], label=[5, 4] * 4)
    labels = {"town": {1: "Ayr", 2: "Ely", 3: "Rye", 9: "refused"}, "label": {5: "no", 4: "yes"}}
    options = {"missing_ranges": {"town": [9]}}
    if kind == "dta":
        coded["town"] = pd.Series([1, 2, "a", 1, 2, 1, 2, 3], dtype=object)
        options = {"missing_user_values": {"town": ["a"]}}
    labels["age"] = {22: "the youngest"}
    path = tmp_path / f"data.{kind}"
    getattr(pyreadstat, f"write_{kind}")(coded, path, variable_value_labels=labels, **options)
    assert_reads_as_the_frame(pool, write, path)
    assert "value labels of column 'age'" in pool(path, missing="mean").warnings
    got = pool(path, missing="drop", numeric=("town",), loss="squared", na=("the youngest",))
    assert (got.X[:, 1].tolist(), got.y.tolist()) == ([1, 2, 1, 2, 3], [5, 5, 4, 5, 4])


def test_a_workbook(pool, write):
    pytest.importorskip("python_calamine", reason="needs the extra `formats`")
    frame = FRAME.assign(zip=["07450", "10001"] * 4)
    rows = [[None, *row] for row in [frame.columns, *frame.itertuples(index=False)]]
    rows[2][1] = "#N/A"
    path = write(xlsx([], [[], [None, "A title"], [], *rows], [["notes"]]), "data.xlsx")
    got = pool(path, missing="mean")
    assert got.schema.columns[-1].categories == ("07450", "10001") and "sheet 'S3'" in got.warnings
    with pytest.raises(InputError, match=r"data\.xlsx, row 6, column 'age'"):
        pool(path)
    assert_reads_as_the_frame(pool, write, write(xlsx([row[:-1] for row in rows]), "data.xlsx"))
    with pytest.raises(InputError, match="no rows"):
        pool(write(xlsx([]), "data.xlsx"))


@pytest.mark.parametrize(
    ("module", "content"),
    [("pyreadstat", b"$FL2"), ("python_calamine", xlsx([]))],
    ids=["sav", "xlsx"],
)
def test_a_missing_extra_gives_a_hint(write, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"^.*pip install 'rsnag\[formats\]'$"):
        read_table(write(content, "data"))


def test_bytes_that_are_not_text_can_be_dropped(pool, tmp_path):
    FRAME.assign(key=[b"\xff\xfe", b"a"] * 4).to_parquet(path := tmp_path / "data.parquet")
    with pytest.raises(InputError, match=r"column 'key'.*--drop"):
        pool(path, missing="mean")
    assert len(pool(path, drop="key", missing="mean").y) == len(FRAME)


def test_naming_every_labelled_code_as_empty_ends_the_warning(pool, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat", reason="needs the extra `formats`")
    frame, path = pd.DataFrame({"age": [30, 99, 50, 40], "label": [0, 1, 0, 1]}), tmp_path / "a.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels={"age": {99: "unknown"}})
    assert "value labels" in pool(path).warnings
    got = pool(path, na="99", missing="mean")
    assert "value labels" not in got.warnings and got.X[1, 0] == 40


def test_notes_above_a_narrow_sheet_are_not_its_header(pool, write):
    pytest.importorskip("python_calamine", reason="needs the extra `formats`")
    rows = [["Exported", "2024-01-01"], [], ["a", "b", "label"], [1, 2, 0], [3, 4, 1]]
    assert pool(write(xlsx(rows), "data.xlsx")).X.tolist() == [[1, 2], [3, 4]]


def test_the_largest_part_shows_a_folders_decimal_comma(pool, tmp_path):
    (tmp_path / "a.csv").write_text("x;label\n0,5;0\n2,25;1\n")
    (tmp_path / "b.csv").write_text("x;label\n1,234;0\n")
    assert pool(tmp_path).X.ravel().tolist() == [0.5, 2.25, 1.234]
