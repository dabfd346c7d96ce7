"""Ordinary files that could give a wrong model in silence give the right one, or a message."""

import gzip
import io
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from workbooks import rows_of, xlsx

from rsnag.split import split_file
from rsnag_common.errors import InputError
from rsnag_worker.readers import FileFormat, read_table

pyreadstat = pytest.importorskip("pyreadstat", reason="needs the extra `formats`")
pytest.importorskip("python_calamine", reason="needs the extra `formats`")

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RANDOM.integers(20, 80, 24).astype(float),
        "dose": RANDOM.uniform(2, 8, 24).round(3),
        "label": [0, 1] * 12,
    }
)
X = FRAME[["age", "dose"]].to_numpy().tolist()
COMMA = FileFormat(decimal=",")


@pytest.fixture
def save(write):
    def save(frame, kind, **options):
        path = write(b"", f"data.{kind}")
        if kind == "xlsx":
            path.write_bytes(xlsx(rows_of(frame), **options))
        elif kind in ("csv", "parquet"):
            getattr(frame, f"to_{kind}")(path, index=False)
        else:
            getattr(pyreadstat, "write_" + kind.replace("xpt", "xport"))(frame, path, **options)
        return path

    return save


def with_row(name, values, frame=FRAME):
    ids = frame.assign(id=[f"P{row}" for row in range(len(frame))])
    return pd.concat([ids, pd.DataFrame([{**values, "id": name}])], ignore_index=True)


TOTALS = {
    "named": (with_row("Total", FRAME.sum()), 25),
    "unnamed": (with_row(None, FRAME.sum()), 25),
    "rounded": (with_row("Summe", FRAME.sum().round()), 25),
    "means": (with_row("Average", FRAME.mean()), 25),
    "of the last group": (with_row("North total", FRAME[-6:].sum()), 25),
    "on top": (with_row("All", FRAME.sum())[::-1], 1),
}


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(("frame", "row"), TOTALS.values(), ids=TOTALS)
def test_a_totals_row_is_named(pool, save, frame, row, kind, parts):
    with pytest.raises(InputError, match=rf" {row + (kind != 'parquet')}: .*totals of other rows"):
        pool(save(frame, kind), drop="id", parts=parts)


def test_a_total_of_one_column_alone_is_named(pool, save):
    frame = pd.concat([FRAME, pd.DataFrame([{"dose": FRAME.dose.sum()}])])
    with pytest.raises(InputError, match="line 26: this row holds the totals"):
        pool(save(frame, "csv"), label="dose", missing="mean")


def test_rows_that_only_resemble_totals_are_data(pool, save):
    hips = FRAME.assign(kind=["Partial", "Total"] * 12)
    firm = with_row("Total", {"age": 55.5, "dose": 3.3, "label": 0})
    outlier = with_row("P24", {"age": 900, "dose": 700, "label": 1})
    for frame in (hips, firm, outlier):
        assert len(pool(save(frame, "csv"), parts=3, categorical=frame.columns[-1]).y) == len(frame)


def test_a_totals_row_that_is_left_out_anyway_stops_nothing(pool, save):
    path = save(with_row("Total", FRAME[["age", "dose"]].sum()), "csv")
    assert pool(path, drop="id", missing="drop").X.tolist() == X


def test_a_totals_row_gets_a_warning_from_predict_and_split(pool, save, tmp_path, caplog):
    fitted, path = pool(save(FRAME, "csv")), save(TOTALS["named"][0], "csv")
    assert "line 26" in " ".join(read_table(path).query(fitted.schema, fitted.selection).warnings)
    split_file(path, 2, tmp_path)
    assert "line 26" in caplog.text


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_decimal_commas_in_the_text_of_typed_formats(pool, save, kind):
    frame = FRAME.assign(age=FRAME.age + 0.125, dose=[f"{v:.3f}" for v in FRAME.dose])
    path = save(frame.assign(dose=frame.dose.str.replace(".", ",")), kind)
    got = pool(path, parts=2, file_format=COMMA)
    assert got.X.tolist() == frame[["age", "dose"]].astype(float).to_numpy().tolist()
    with pytest.raises(InputError, match=r"column 'dose'.*--decimal"):
        pool(path)
    assert pool(path, file_format=FileFormat(decimal=".")).X[:, 1].min() > 2000
    assert pool(path, drop="dose").X.shape == (24, 1)


@pytest.mark.parametrize("marks", [".,", ",."])
@pytest.mark.parametrize("places", [1, 3])
def test_one_cell_with_the_other_mark_is_named(pool, write, marks, places):
    rows = [f"{dose:.{places}f};{dose:.1f};{n % 2}" for n, dose in enumerate(FRAME.dose)]
    rows = [row.replace(".", marks[0]) for row in rows]
    clean = pool(write("\n".join(["dose;other;label", *rows])))
    rows[3] = f"5{marks[1]}120;1;1"
    path = write("\n".join(["dose;other;label", *rows]))
    with pytest.raises(InputError, match=r"line 5, column 'dose'.*--decimal"):
        pool(path, parts=2)
    with pytest.raises(InputError, match="line 5, column 'dose'"):
        read_table(path).query(clean.schema, clean.selection)


def test_thousands_beside_amounts_of_their_size_are_thousands(pool, write):
    got = pool(write('cost,label\n950.25,0\n"1,200",1\n12.5,0\n'))
    assert got.X.ravel().tolist() == [950.25, 1200, 12.5]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_members(write, save, version):
    one, two = (
        save(FRAME, "xpt", table_name=name, file_format_version=version).read_bytes()
        for name in ("DM", "VS")
    )
    with pytest.raises(InputError, match="members: 'DM', 'VS'"):
        read_table(write(one + two[240:], "both.xpt"))


@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        *(("dta", shown) for shown in ("%td", "%tdDD/NN/CCYY", "%tcHH:MM", "%tm", "%tq", "%-tw")),
        *(("sav", shown) for shown in ("MOYR8", "QYR8", "WKYR10", "EDATE8", "DATETIME23.2")),
        *(("xpt", shown) for shown in ("MONYY7", "WORDDATE18", "YYQ6", "E8601DA10", "DDMMYYS10")),
    ],
)
def test_a_date_is_refused_in_any_display_format(pool, save, kind, shown):
    visits = (1.3e10 if kind == "sav" else 200) + np.arange(24.0) % 3 * (
        86400 if kind == "sav" else 1
    )
    path = save(FRAME.assign(visit=visits), kind, variable_format={"visit": shown})
    with pytest.raises(InputError, match=r"column 'visit'.*dates or times"):
        pool(path, parts=2)
    assert pool(path, drop="visit").X.tolist() == pool(path, groups="visit").X.tolist() == X
    assert len(pool(path, categorical="visit").schema.columns[-1].categories) == 3


@pytest.mark.parametrize(("kind", "shown"), [("dta", "%ty"), ("sav", "DOLLAR8"), ("xpt", "BEST12")])
def test_other_display_formats_are_numbers(pool, save, kind, shown):
    got = pool(save(FRAME, kind, variable_format={"age": shown}))
    assert (got.X.tolist(), got.warnings) == (X, "")


def test_an_impossible_date_matters_only_if_it_is_used(pool, save):
    path = save(
        FRAME.assign(visit=[1.3e10] * 23 + [9e13]), "sav", variable_format={"visit": "DATE11"}
    )
    assert pool(path, drop="visit").X.tolist() == X
    with pytest.raises(InputError, match=r"column 'visit'.*dates"):
        pool(path)


@pytest.mark.parametrize("name", ["latin-1", "latin_1", "L1", "cp1252", "iso8859_15", "mac_roman"])
def test_pythons_names_of_encodings(pool, save, name):
    path = save(FRAME.assign(town=["Z#rich", "Ely"] * 12), "dta")
    path.write_bytes(path.read_bytes().replace(b"Z#rich", "Zürich".encode(name)))
    got = pool(path, file_format=FileFormat(encoding=name))
    assert got.schema.columns[-1].categories == ("Ely", "Zürich")


def labelled(save, codes, labels, column="sex"):
    return save(FRAME.assign(**{column: codes}), "sav", variable_value_labels={column: labels})


def test_labels_that_reverse_the_codes_of_the_label_get_a_warning(pool, save):
    path = labelled(save, FRAME.label, {0: "control", 1: "case"}, "label")
    assert "the event is 'control' (0)" in pool(path).warnings
    assert not pool(path, numeric="label").warnings
    assert not pool(labelled(save, FRAME.label, {0: "no", 1: "yes"}, "label")).warnings


def test_codes_that_sites_label_differently_are_not_pooled_in_silence(pool, save):
    first = labelled(save, [1, 2] * 12, {1: "male", 2: "female"})
    opposite = labelled(save, [2, 1] * 12, {1: "Female", 2: "Male"})
    with pytest.raises(InputError, match="site-0 and site-1 label the codes of 'sex' differently"):
        pool(first, opposite, numeric="sex")
    assert pool(first, opposite).X[:, 2].tolist() == [0, 1] * 24
    reworded = labelled(save, [1, 2] * 12, {1: "F", 2: "M"})
    assert "differently" in pool(first, reworded, numeric="sex").warnings
    extended = labelled(save, [1, 2] * 12, {1: "male", 2: "female", 9: "unknown"})
    assert not pool(first, extended, numeric="sex").warnings


@pytest.mark.parametrize("choices", [{}, {"categorical": "region"}])
def test_labelled_and_bare_codes_match_by_code(pool, save, choices):
    path = labelled(save, [1, 2, 3] * 8, {1: "north", 2: "east", 3: "west"}, "region")
    got = pool(path, save(FRAME.assign(region=[1, 2, 3] * 8), "csv"), **choices)
    assert got.X[:, 2:].tolist() == np.tile(np.eye(3), (16, 1)).tolist()
    assert "matched by code" in got.warnings


@pytest.mark.parametrize("parts", [1, 12])
def test_codes_are_categories_once_na_names_those_without_a_label(pool, save, parts):
    path = labelled(save, [1, 9, 2, 3] * 6, {1: "north", 2: "east", 3: "west"}, "region")
    got = pool(path, na="9", missing="drop", parts=parts)
    assert got.schema.columns[-1].categories == ("east", "north", "west")


def test_spellings_are_compared_among_any_number_of_sites(pool, save):
    def warnings(*held):
        return pool(*(save(FRAME.assign(region=list(h) * 12), "csv") for h in held)).warnings

    assert "spell them alike" in warnings(("north", "east"), ("north", "west"), "NE")
    assert "spell them alike" in warnings(("north", "east"), ("Nord", "Ost"), "NE")
    assert not warnings("AB", "CD", "BC")


def test_a_category_like_statas_missing_code_gets_a_warning(pool, save):
    path = save(FRAME.assign(region=["north", "east", ".b"] * 8), "csv")
    assert "--na .b" in pool(path).warnings
    assert len(pool(path, na=".b", missing="drop").y) == 16


@pytest.mark.parametrize("mark", ["#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!"])
def test_excels_error_marks_are_empty_in_text_too(pool, write, mark):
    path = write(f"x,town,label\n{mark},Ayr,0\n1,{mark},1\n3,Ely,0\n2,Ely,{mark}\n")
    assert pool(path, missing="mean").X.tolist() == [[2, 1, 0], [1, 0, 0], [3, 0, 1]]


def test_dasks_index_is_left_out(pool, tmp_path):
    FRAME.rename_axis("__null_dask_index__").to_parquet(tmp_path / "part.0.parquet", index=True)
    assert pool(tmp_path).X.tolist() == X


def test_subfolders_that_name_no_column_get_a_warning(pool, tmp_path):
    for name in ("n", "s"):
        (tmp_path / name).mkdir()
        FRAME.to_csv(tmp_path / name / "part-0.csv", index=False)
    assert "subfolders 'n', 's'" in pool(tmp_path).warnings


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/x", "metadata/v1.metadata.json"])
def test_any_folder_in_or_around_a_table_with_a_log_is_refused(tmp_path, log):
    inner = tmp_path / "lake" / "table" / "year=2024" / "site=n"
    inner.mkdir(parents=True)
    FRAME.to_csv(inner / "part-0.csv", index=False)
    (inner.parents[1] / log).parent.mkdir()
    (inner.parents[1] / log).touch()
    for folder in (inner, *inner.parents[:3]):
        with pytest.raises(InputError, match="deleted rows"):
            read_table(folder)


def test_sheets_are_named_and_can_be_chosen(pool, write):
    path = write(xlsx([["Study 12"], ["One row a patient"]], rows_of(FRAME)), "data.xlsx")
    with pytest.raises(InputError, match="sheets are 'S1', 'S2': choose one with --sheet"):
        pool(path, label="label")
    with pytest.raises(InputError, match=r"too few for 4 workers.*--sheet with one of 'S2'"):
        pool(path, parts=4)
    got = pool(path, parts=2, file_format=FileFormat(sheet="s2"))
    assert (got.X.tolist(), got.warnings) == (X, "")
    with pytest.raises(InputError, match=r"no visible sheet 'S3'.*'S1', 'S2'") as caught:
        read_table(path, FileFormat(sheet="S3"))
    assert "S1" not in caught.value.redacted


def test_merged_cells_are_not_taken_for_empty_ones(pool, save):
    path = save(
        FRAME.assign(clinic=["n", *[None] * 11, "s", *[None] * 11]),
        "xlsx",
        merged=["D2:D13", "D14:D25"],
    )
    with pytest.raises(InputError, match=r"row 3, column 'clinic'.*merged.*22 such rows"):
        pool(path, parts=3, missing="mean")
    assert pool(path, drop="clinic").X.tolist() == X


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576"])
def test_a_stray_cell_far_from_the_data_is_named(save, cell):
    more = f'<row r="1048576"><c r="{cell}" t="inlineStr"><is><t> </t></is></c></row>'
    with pytest.raises(InputError, match=f"the cell {cell} lies far"):
        read_table(save(FRAME, "xlsx", more=more))


def test_a_damaged_binary_workbook(write):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("xl/_rels/workbook.bin.rels", "<Relationships/>")
        book.writestr("xl/workbook.bin", b"\x9c\x01\xff")
    with pytest.raises(InputError, match=r"data\.xlsb is not a whole workbook"):
        read_table(write(stream.getvalue(), "data.xlsb"))


def test_a_portable_file_is_named(save):
    with pytest.raises(InputError, match="SPSS portable file"):
        read_table(save(FRAME, "por"))


@pytest.mark.parametrize("catalogue", ["data.sas7bcat", "formats.sas7bcat.gz", None])
def test_a_compressed_sas_file_finds_its_catalogue(pool, save, tmp_path, monkeypatch, catalogue):
    """Nothing but SAS writes these two formats, so a transport file stands in for the data."""
    data = save(FRAME.assign(sex=[1, 2] * 12), "xpt", variable_format={"sex": "SEXF"})
    (path := tmp_path / "data.sas7bdat.gz").write_bytes(gzip.compress(data.read_bytes()))
    (tmp_path / (catalogue or "other.sas7bcat")).write_bytes(b"labels")
    columns, meta = pyreadstat.read_xport(data, output_format="dict")
    meta.variable_to_label = {"sex": "SEXF"}
    labels = SimpleNamespace(value_labels={"SEXF": {1.0: "m", 2.0: "f"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (columns, meta))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, labels))
    got = pool(path, file_format=FileFormat("sas7bdat"))
    assert got.schema.columns[-1].categories == (("f", "m") if catalogue else ())
    assert ("no catalogue" in got.warnings) == (not catalogue)
