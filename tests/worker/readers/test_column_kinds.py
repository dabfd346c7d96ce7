"""A column's kind follows from all of its rows, and a refused column's values stay at the site."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_server.setup.agreement import agree
from rsnag_server.setup.column_kinds import opening, settle
from rsnag_worker.readers import read_table

ROWS = 200
RANDOM = np.random.RandomState(1)
DAYS = [
    datetime.date(2023, 1, 1) + datetime.timedelta(int(n)) for n in RANDOM.randint(9, size=ROWS)
]
AMOUNTS = RANDOM.randint(100, 140, ROWS)


def csv(values):
    frame = pd.DataFrame({"v": values, "age": np.arange(len(values)) % 7 + 0.5})
    return frame.assign(label=np.arange(len(values)) % 2).to_csv(index=False)


def deals(write, values):
    """The same rows as blocks of one file, and as files of their own, down to a few rows each."""
    for parts in (1, 3, 20):
        yield [write(csv(values))], parts
    for order in (np.array(values), np.sort(values)):
        yield [write(csv(rows)) for rows in np.array_split(order, 5)], None


REFUSED = {
    "sas dates": ([f"{day:%d%b%Y}".upper() for day in DAYS], "a date"),
    "dates in words": ([f"{day:%A, %B %d, %Y}" for day in DAYS], "a date"),
    "units": ([f"{n} mg/dL" for n in AMOUNTS], "a unit"),
    "ratios": ([f"{n}/{n - 40}" for n in AMOUNTS], "a unit"),
    "currencies": ([f"EUR {n}.50" for n in AMOUNTS], "a unit"),
    "a few shares": ([f"{n % 3}5.25%" for n in AMOUNTS], "a unit"),
    "ids": ([f"MRN{n:06}" for n in range(ROWS)], "as in an id"),
    "ids of which some recur": ([f"MRN{n % 170:06}" for n in range(ROWS)], "as in an id"),
    "ids among placeholders": (
        [f"MRN{n:06}" if n % 3 == 0 else "none" for n in range(ROWS)],
        "an id",
    ),
    "ids among numbers": (
        [f"PCX{n:06}" if n % 4 == 0 else f"{n}77777" for n in range(ROWS)],
        "number",
    ),
}


@pytest.mark.parametrize(("values", "cause"), REFUSED.values(), ids=REFUSED)
def test_text_that_is_no_category_stays_at_the_site_however_it_is_dealt(pool, write, values, cause):
    for files, parts in deals(write, values):
        sent = []
        with pytest.raises(InputError, match=f"column 'v'.*{cause}.*--categorical") as caught:
            pool(*files, parts=parts, sent=sent)
        assert "MRN" not in str(caught.value)
        assert not any(v.encode() in b"".join(sent) for v in values if v != "none")
    got = pool(write(csv(values)), parts=3, categorical=("v",))
    assert (
        got.X[:, :-1].sum(axis=0).tolist()
        == pd.Series(values).value_counts()[list(got.schema.columns[0].categories)].tolist()
    )


CATEGORIES = {
    "a panel": [f"B{n % 50:03}" for n in range(ROWS)],
    "diagnoses": [f"E{n}.9" for n in AMOUNTS - 90],
    "bands": [f"{n % 8}0-{n % 8}9" for n in AMOUNTS],
    "terms": [f"{36 + n % 2 * 24} months" for n in AMOUNTS],
    "grades with a number": ["1"] * 60 + ["a", "b"] * 70,
    "answers with booleans": ["true", "false"] * 60 + ["unsure"] * 80,
    "near months": ["market 1", "decile 2"] * 100,
}


@pytest.mark.parametrize("values", CATEGORIES.values(), ids=CATEGORIES)
def test_codes_that_recur_are_categories_however_they_are_dealt(pool, write, values):
    expected = pd.Series(values).value_counts().to_dict()
    for files, parts in deals(write, values):
        got = pool(*files, parts=parts)
        found = zip(got.schema.columns[0].categories, got.X.sum(axis=0), strict=False)
        assert dict(found) == expected


cells = st.sampled_from(
    ["1", "2", "3.5", "007", "a", "B", "3+", "5%", "true", "1 kg", "2024-01-02"]
)


@settings(max_examples=60)
@given(st.lists(cells, min_size=4, max_size=12), st.integers(2, 4))
def test_the_verdict_never_depends_on_the_parts(pool, write, values, parts):
    def verdict(parts):
        try:
            got = pool(path, parts=parts)
        except InputError:
            return None
        return got.schema, got.X.tolist()

    path = write(csv(values))
    assert verdict(1) == verdict(parts)


def test_two_codings_of_one_column_are_refused_even_if_few_sites_use_numbers(pool, write):
    words = [write(csv(["F", "M"] * n)) for n in (9, 10)]
    with pytest.raises(InputError, match="holds numbers at site-0 but text at site-1"):
        pool(write(csv([0, 1] * 5)), *words)


@pytest.mark.parametrize("parts", [1, 4])
def test_one_run_reports_every_problem_with_its_count(pool, write, parts):
    frame = pd.DataFrame(
        {
            "name": [f"Person {n}" for n in range(100)],
            "dose": ["high" if n % 10 == 9 else n for n in range(100)],
            "rate": [np.inf if n % 25 == 0 else 1 for n in range(100)],
            "cabin": [None if n % 20 < 3 else "c" for n in range(100)],
            "w": [-1 if n % 50 == 7 else 1 for n in range(100)],
            "label": np.arange(100) % 2,
        }
    )
    path = write(frame.to_csv(index=False) + "1,2\n3\n")
    with pytest.raises(InputError, match="6 problems") as caught:
        pool(path, parts=parts, weights="w")
    for part in [
        "column 'name': its values hardly recur",
        r"line 11, column 'dose': 'high' is not a number.*\(10 such rows",
        r"line 2, column 'rate'.*infinite.*\(4 such rows",
        "line 2, column 'cabin'.*15 such cells in 15 rows",
        r"line 9, column 'w': '-1'.*\(2 such rows",
        r"line 102: this row has 2 cells.*\(2 such rows",
    ]:
        caught.match(part)
    info = read_table(path, part=(0, 1)).describe(opening(Selection(weights="w")))
    assert len(info.details()) == 6
    for text in (caught.value.redacted, repr(info.redacted())):
        assert not any(secret in text for secret in ("high", "line ", "data.csv", "Person", "'-1'"))


def test_a_libsvm_file_reports_each_kind_of_bad_line(pool, write):
    path = write("1 1:x\n0 1:1\n1 2:1 2:3\n0 1:y\n", "a.svm")
    with pytest.raises(InputError, match=r"line 1: .*'1:x'.*\(2 such rows.*\n.*line 3: index 2"):
        pool(path, parts=2)


def test_levels_that_are_mostly_numbers_need_the_flag(pool, write):
    path = write(csv(["0", "1.0", "2", "1", "3+"] * 4))
    with pytest.raises(InputError, match=r"'3\+' is not a number.*--categorical"):
        pool(path)
    got = pool(path, parts=20, categorical=("V",))
    assert (got.schema.columns[0].categories, got.warnings) == (("0", "1", "2", "3+"), "")


def test_leading_zeros_get_a_warning_until_the_kind_is_named(pool, write):
    long = ["90071992547409921", "90071992547409922"]
    path = write(csv(["10001", "07450", "0745", "745", *long]))
    assert "Column 'v' has leading zeros" in pool(path, parts=3).warnings
    got = pool(path, numeric=("v",))
    assert (got.X[:4, 0].tolist(), got.warnings) == ([10001, 7450, 745, 745], "")
    got = pool(path, parts=3, categorical=("v",))
    assert got.schema.columns[0].categories == ("0745", "07450", "10001", "745", *long)


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("v", RANDOM.permutation(ROWS) + 1000, True),
        ("patient_id", np.arange(ROWS) // 3, True),
        ("Account No", RANDOM.randint(10**8, size=ROWS), True),
        ("paid", np.arange(ROWS) % 9, False),
        ("income", RANDOM.randint(10**6, size=ROWS), False),
    ],
)
def test_numbers_that_look_like_ids(pool, write, parts, name, values, warns):
    path = write(csv(values).replace("v", name, 1))
    assert (f"'{name}' looks like an id" in pool(path, parts=parts).warnings) == warns
    assert pool(path, parts=parts, numeric=(name,)).warnings == ""


def test_ratings_get_the_hint(pool, write):
    assert "--loss squared" in pool(write("a,y\n1,1\n2,2\n3,3\n4,4\n5,5\n")).warnings


def test_na_replaces_the_usual_marks(pool, write):
    path = write("region,x,label\nNA,1,0\nEU,-999.0,1\nunknown,3,0\nNA,,1\nEU,5,NA\n")
    got = pool(path, parts=2, na=("Unknown", "-999"), missing="mean", loss="softmax")
    assert got.schema.classes == ("0", "1", "NA")
    assert got.X.tolist() == [[0, 1, 1], [1, 0, 3], [0, 0, 3], [0, 1, 3], [1, 0, 5]]
    with pytest.raises(InputError, match="'NaN' is not a number"):
        pool(write("x,label\n1,0\nNaN,1\n2,1\n"), na=("",))
    with pytest.raises(InputError, match="--na cannot apply"):
        pool(write("1 1:-999\n0 1:2\n", "a.svm"), na=("-999",))


def test_the_missing_codes_of_stata_are_empty_among_numbers_alone(pool, write):
    path = write("x,ext,label\n.a,.c,0\n1,.py,1\n.Z,.py,1\n3,.rs,0\n")
    assert pool(path, parts=4, missing="mean", drop=("ext",)).X.ravel().tolist() == [2, 1, 2, 3]
    assert pool(path, parts=4, drop=("x",)).schema.columns[0].categories == (".c", ".py", ".rs")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"categorical": ("w",)}, "no site has the column 'w'"),
        ({"numeric": ("v",)}, "line 2, column 'v': 'a' is not a number"),
        ({"numeric": ("v",), "categorical": ("V",)}, "both"),
        ({"categorical": ("label",)}, "--loss softmax"),
    ],
)
def test_bad_kinds(pool, write, choices, message):
    with pytest.raises(InputError, match=message):
        pool(write(csv(["a", "b"])), **choices)


def test_too_many_categories_are_not_sent(pool, write):
    for choices in ({}, {"categorical": ("v",)}):
        sent = []
        with pytest.raises(InputError, match="more than 1,000 different values"):
            pool(write(csv([f"town{n // 4}" for n in range(6000)])), sent=sent, **choices)
        assert b"town" not in b"".join(sent)


def test_typed_numbers_fall_back_where_a_site_ignores_follow_ups(write):
    frame = pd.DataFrame({"v": pd.Categorical(["1", "2"] * 3), "label": [0, 1] * 3})
    table, selection = read_table(write(frame.to_parquet(), "a.parquet")), Selection()
    older = table.describe(Selection(numeric=("v",)))

    def ask(selections):
        return {"new": table.describe(selections["new"]), "old": older}

    schema = agree(settle(ask({"new": opening(selection)}), selection, ask), selection)
    assert table.encode(schema, selection).matrix.ravel().tolist() == [1, 2] * 3


def with_column(write, values):
    rows = (f"{value},{i % 7},{i % 2}\n" for i, value in enumerate(values))
    return write("c,x,label\n" + "".join(rows))


@pytest.mark.parametrize(
    "form",
    [
        "2023-{:02}",
        "{:02}/2023",
        "2023年{}月1日",
        "{}. März 2023",
        "{} de marzo de 2023",
        "Q{} 2019",
        "2019Q{}",
        "Jan-2{}",
        "{}.5mg",
        "2023-W1{}",
        "36.{}°C",
        "{}.5 mg",
        "USD {}0",
        "Rs.{}00",
        "{}9 EUR",
    ],
)
def test_a_few_recurring_periods_or_amounts_are_categories_with_a_warning(pool, write, form):
    path = with_column(write, [form.format(1 + i % 4) for i in range(60)])
    for parts in (1, 7):
        got = pool(path, parts=parts)
        assert got.X[:, :4].sum(axis=0).tolist() == [15] * 4
        assert "Column 'c' was taken as categories" in got.warnings
    got = pool(path, categorical="c")
    assert len(got.schema.columns[0].categories) == 4 and not got.warnings


@pytest.mark.parametrize("form", ["2023-01-0{}", "{}/1/2023", "12:0{}", "{}5%", "${}0"])
def test_plain_dates_and_signed_numbers_are_refused_however_few(pool, write, form):
    path = with_column(write, [form.format(1 + i % 4) for i in range(60)])
    for parts in (1, 7):
        with pytest.raises(InputError, match=r"column 'c'.*--categorical"):
            pool(path, parts=parts)


def test_many_periods_are_categories_only_if_they_recur(pool, write):
    quarters = [f"Q{1 + i % 4} {1990 + i // 4}" for i in range(40)]
    assert len(pool(with_column(write, quarters * 5), parts=3).schema.columns[0].categories) == 40
    with pytest.raises(InputError, match="hardly recur"):
        pool(with_column(write, quarters))


@pytest.mark.parametrize(
    "form", ["19{}0-1999", "19{}0-59", "{}0-2000", "A{}-2001", "{}A", "E1{}.9"]
)
def test_bands_and_codes_that_resemble_dates_are_categories(pool, write, form):
    path = with_column(write, [form.format(2 + i % 4) for i in range(60)])
    assert len(pool(path).schema.columns[0].categories) == 4


def test_whole_amounts_with_one_unit_get_a_warning_until_their_kind_is_named(pool, write):
    path = with_column(write, [f"{5 * (1 + i % 4)}mg" for i in range(60)])
    assert "write the bare numbers" in pool(path).warnings
    assert not pool(path, categorical="c").warnings


def test_ids_that_occur_twice_or_are_drawn_at_random_get_a_warning(pool, write):
    drawn = np.random.default_rng(0).integers(10**8, 10**9, 200)
    for values in (drawn, [f"P{i // 2}" for i in range(200)]):
        for parts in (1, 7):
            assert "looks like an id" in pool(with_column(write, values), parts=parts).warnings
    assert not pool(with_column(write, 16 * 10**8 + drawn // 10)).warnings  # Unix seconds


def test_a_part_without_a_complete_row_asks_for_fewer_workers(pool, write):
    path = with_column(write, [""] * 10 + [1, 2] * 10)
    with pytest.raises(InputError, match="fewer --workers"):
        pool(path, parts=3, missing="drop")
    assert len(pool(path, parts=2, missing="drop").y) == 20
