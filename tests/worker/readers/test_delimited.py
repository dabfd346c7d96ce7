import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsnag_common.errors import InputError
from rsnag_worker.readers import FileFormat, builder, read_table, records

HEADER = "size,city,mass,kind\n"
BODY = "1.5,Zürich,3750,a\n-2,Oslo,12,b\n0.25,Oslo,1200,a\n"
TEXT = HEADER + BODY
X = [[1.5, 0, 1, 3750], [-2, 1, 0, 12], [0.25, 1, 0, 1200]]
GERMAN = TEXT.replace(",", ";").replace(".", ",")

SAME_DATA = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "ctrl-z": TEXT + "\x1a",
    "no last line end": TEXT.rstrip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("3750", "3.750"),
    "thousands commas": TEXT.replace("3750", '"3,750"'),
    "quoted decimal commas": TEXT.replace("1.5", '"1,5"').replace("0.25", '"0,25"'),
    "separator hint": "sep=;\n" + GERMAN,
    "pipes": TEXT.replace(",", "|"),
    "aligned with spaces": TEXT.replace(",", "   "),
    "stray spaces": TEXT.replace(",", " , ").replace("Oslo", '"Oslo"', 1),
    "real minus sign": TEXT.replace("-", "−"),
    "letter case": TEXT.replace("kind", "KIND").replace("Oslo", "OSLO", 1).replace("0,a", "0,A", 1),
    "decomposed accent": TEXT.replace("ü", "u\u0308"),
    "empty rows": "\n" + TEXT.replace("\n", "\n,,,\n\n"),
    "title": "Describe\n\n" + TEXT,
    "long title": "Describe\nof towns\nMay\nfinal\nchecked\n" + TEXT,
    "padded title": "Describe,,,\nExported,2024-05-01,,\n,,,\n" + TEXT,
    "title with commas": "Describe, May, final\n" + TEXT,
    "header as a comment": "# " + TEXT,
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "trailing delimiters below the header": HEADER + BODY.replace("\n", ",\n"),
    "single quotes": TEXT.replace("Oslo", "'Oslo'")
    .replace("1.5", "'1.5'")
    .replace("size", "'size'"),
    "R's row names": '"size" "city" "mass" "kind"\n'
    + "".join(f'"{n}" {row.replace(",", " ")}\n' for n, row in enumerate(BODY.split(), 1)),
    "row names that are words": HEADER + "".join(f"r{n},{r}\n" for n, r in enumerate(BODY.split())),
    "index column": pd.read_csv(io.StringIO(TEXT)).to_csv(),
    "index column saved twice": pd.read_csv(io.StringIO(TEXT)).rename_axis("Unnamed: 0").to_csv(),
}


@pytest.mark.parametrize("content", SAME_DATA.values(), ids=SAME_DATA)
@pytest.mark.parametrize("parts", [1, 3])
def test_the_same_data_however_it_was_saved(pool, write, content, parts):
    got = pool(write(content), parts=parts, label="kind")
    assert (got.X.tolist(), got.y.tolist()) == (X, [0, 1, 0])


@pytest.mark.parametrize(
    ("content", "label"), [(BODY, "4"), (BODY, "-1"), ("Describe\n" + BODY, "4"), (TEXT, "4")]
)
def test_the_label_by_position(pool, write, content, label):
    assert pool(write(content), label=label).X.tolist() == X


@pytest.mark.parametrize("header", ["0,1,2,label", "2019,2020,2021,label", "a,b,7,label"])
def test_numbers_among_the_names(pool, write, header):
    assert pool(write(f"{header}\n5,3,1,0\n4,4,2,1\n")).X.tolist() == [[5, 3, 1], [4, 4, 2]]


@pytest.mark.parametrize(
    ("content", "cure", "options", "expected"),
    [
        (TEXT.encode("cp1252"), "line 2.*Zürich.*--encoding cp1252", {"encoding": "cp1252"}, X),
        ("x;y\n1,234;a\n2;b\n", "line 2, column 1.*--decimal", {"decimal": ","}, [[1.234], [2]]),
        ("x;y\n1.234;a\n2;b\n", "line 2, column 1.*--decimal", {"decimal": ","}, [[1234], [2]]),
        ('x,y\n"1,234",a\n2,b\n', "line 2, column 1.*--decimal", {"decimal": "."}, [[1234], [2]]),
        ("0,1,2\n5,3,1\n4,4,0\n", "line 1.*--header", {"header": True}, [[5, 3], [4, 4]]),
        ("0,1,2\n5,3,1\n", "line 1.*--no-header", {"header": False}, [[0, 1], [5, 3]]),
    ],
)
def test_what_is_ambiguous_names_its_cure(pool, write, content, cure, options, expected):
    with pytest.raises(InputError, match=cure):
        pool(write(content), label="-1")
    got = pool(write(content), label="-1", file_format=FileFormat(**options))
    assert got.X.tolist() == expected


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("oops,Oslo,1,a", "column 'size': 'oops' is not a number"),
        ("1_0,Oslo,1,a", "'1_0' is not a number"),
        ('"1,5",Oslo,1,a', "--decimal"),
        ("inf,Oslo,1,a", "infinite"),
        ("1,Oslo,1", "3 cells"),
        ("1,Oslo,1,a,b", "5 cells"),
        ('1,Oslo,1,"a\n2,Oslo,2,b', "quote"),
        ('1,Oslo,1,"a\n2,Oslo,2,"b"', "quote"),
        ("1,Os\0lo,1,a", "NUL"),
        (HEADER, "the header stands here again"),
    ],
)
def test_a_fault_is_reported_with_its_line_in_the_whole_file(pool, write, row, message):
    text = "Title\n" + TEXT + '\n2,"Two\nlines",3,b\n' + BODY + row + "\n"
    with pytest.raises(InputError, match=rf"data\.csv, line 12\b.*{message}"):
        pool(write(text), parts=2, label="kind")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("{}%", "bare number"), ("{} kg", "bare"), ("2024-01-{}", "a date"), ("p{}", "as in an id")],
)
def test_columns_that_only_seem_to_be_categories(pool, write, cell, message):
    path = write("v,w,label\n" + "".join(f"{cell.format(i)},{i},{i % 2}\n" for i in range(60)))
    with pytest.raises(InputError, match=f"column 'v'.*{message}.*--drop"):
        pool(path)
    assert pool(path, drop=("V",)).X.ravel().tolist() == list(range(60))


@pytest.mark.parametrize(
    ("content", "choices", "message"),
    [
        (TEXT, {}, "Pass --label with one of 'size'"),
        (BODY, {}, "--label 1"),
        (TEXT, {"label": "sort"}, "no column 'sort'"),
        (TEXT, {"label": "0"}, "no column '0'"),
        (TEXT, {"label": "kind", "drop": ("kind",)}, "is the label"),
        (TEXT, {"label": "kind", "drop": ("mas",)}, "no site has the column 'mas'"),
        (TEXT, {"label": "kind", "loss": "squared"}, "line 2: the label 'a' is not a number"),
        (SAME_DATA["index column"], {"label": "1"}, "index"),
        (TEXT.replace("mass", "Size"), {"label": "kind"}, "columns 1 and 3 are both named"),
        (TEXT.replace("mass", ""), {"label": "kind"}, "--drop 3"),
        ("a,b,y\n1,,0\n2,,1\n", {"missing": "drop"}, "emptiest is column 'b'"),
        ("a,b,y\n1,,0\n2,,1\n", {"missing": "mean"}, "'b' is empty"),
        ("y\n1\n0\n", {}, "no features"),
        (HEADER, {}, "no rows"),
    ],
)
def test_bad_choices_of_columns(pool, write, content, choices, message):
    with pytest.raises(InputError, match=message):
        pool(write(content), **choices)


finite = st.floats(allow_nan=False, allow_infinity=False, width=32)
towns = st.sampled_from(["a,b", 'say "x"', "c;d", "é|f", "two words"])
tables = st.lists(st.tuples(finite, towns, st.integers(-9999, 9999), finite), min_size=3)


@given(tables, st.sampled_from(",;\t|"), st.sampled_from(".,"), st.booleans(), st.data())
def test_what_pandas_writes_is_read_back(pool, write, rows, delimiter, decimal, index, data):
    frame = pd.DataFrame([*rows, (0.5, "a,b", 1, 0.5)], columns=["u", "town", "v", "target"])
    quoting = data.draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    text = frame.to_csv(sep=delimiter, decimal=decimal, index=index, quoting=quoting)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "_BATCH_CHARACTERS", data.draw(st.sampled_from([1, 99, 9999])))
        patch.setattr(builder, "_FEW_CELLS", data.draw(st.sampled_from([0, 9999])))
        got = pool(write(text), parts=data.draw(st.integers(1, 3)), loss="squared")
    expected = pd.concat([frame.u, pd.get_dummies(frame.town), frame.v], axis=1)
    np.testing.assert_array_equal(got.X, expected.to_numpy(float))
    np.testing.assert_array_equal(got.y, frame.target)


@settings(max_examples=400)
@given(st.text('012a,,;." \t\n\n#-', max_size=30), st.sampled_from(["error", "drop", "mean"]))
def test_noise_is_refused_or_gives_finite_numbers(pool, write, text, missing):
    try:
        got = pool(write(text), label="1", missing=missing)
    except InputError:
        return
    assert np.isfinite(got.X).all() and np.isfinite(got.y).all()


def test_single_quotes_hold_delimiters_but_apostrophes_do_not(pool, write):
    got = pool(write("t,y\n'a, b',0\n'it\\'s',1\nc,1\n"))
    assert got.schema.columns[0].categories == ("a, b", "c", "it's")
    got = pool(write("t,y\n's-Hertogenbosch,0\nO'Neil,1\n"))
    assert got.schema.columns[0].categories == ("'s-Hertogenbosch", "O'Neil")


def test_a_part_converts_only_its_own_rows(write, monkeypatch):
    converted, add = [], builder.TableBuilder._add_rows
    monkeypatch.setattr(
        builder.TableBuilder, "_add_rows", lambda *a: converted.append(len(a[1])) or add(*a)
    )
    split, reader = [], csv.reader
    monkeypatch.setattr(csv, "reader", lambda *a, **k: split.append(1) or reader(*a, **k))
    path = write("a,b,y\n" + '1.5,2,"yes"\n' * 40_000)
    assert len(read_table(path, part=(3, 8)).numbers) == sum(converted) == 5000
    assert len(split) < 2000  # those that show the dialect


def test_a_word_that_first_occurs_in_a_later_batch(pool, write, monkeypatch):
    monkeypatch.setattr(records, "_BATCH_CHARACTERS", 1)
    got = pool(write("a,b,y\n1,,0\n2,NA,1\n3,u,0\n4,true,1\n"), missing="mean")
    assert got.X.tolist() == [[1, 0, 0], [2, 0, 0], [3, 0, 1], [4, 1, 0]]


@pytest.mark.parametrize("parts", [1, 5])
def test_penguins_as_in_pandas(pool, data_dir, parts):
    path = data_dir / "penguins.csv"
    frame = pd.read_csv(path)
    cells, rows = frame.isna().sum().sum(), frame.isna().any(axis=1).sum()
    with pytest.raises(InputError, match=f"line 5, .*{cells} such cells in {rows} rows"):
        pool(path, parts=parts, label="species")
    numeric = frame.select_dtypes("number")
    for missing, kept in [("drop", frame.dropna()), ("mean", frame.fillna(numeric.mean()))]:
        got = pool(path, parts=parts, label="species", missing=missing)
        blocks = [pd.get_dummies(kept.island), kept[numeric.columns], pd.get_dummies(kept.sex)]
        np.testing.assert_allclose(got.X, pd.concat(blocks, axis=1).to_numpy(float), rtol=1e-13)
        assert [got.schema.classes[int(k)] for k in got.y] == kept.species.tolist()
