"""PyArrow's way through a CSV file gives what the standard library's does, cell for cell."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsnag_common.errors import InputError
from rsnag_worker.readers import FileFormat, arrow_text, builder, read_table, records

NUMBERS = ["1", "-0", "0", "0.5", "-2.25", "1e3", "1E-400", ".5", "5.", "+3", "0,5", "1.234"]
NEAR_NUMBERS = [
    *("007", "00.5", "0e1", "1e400", "9007199254740993", "1_0", "0x10", "−4", "١٢", "1 234"),
    *("1,234", "1,234.5", "1.234,5", "2024-01-02", "12:30", "5%", "-", "1e", "e1", "--1"),
    *("inf", "-Infinity", "nan", "-nan", "NA", "n/a", "#N/A", "<NA>", "\\N", "null", ".", "?", ""),
]
WORDS = ["a", "b", "A1", "x y", "x  y", "é", "true", "O'Neil", "a\xa0", ".b", "#NULL!", "K1"]
ODD = ['5"', '"a"b', '"a""b"', '"a"b"c"', '"', '""', '"x\ny"', ' "a,b"', "\ufeff1", "\x1a", "\0"]
DRESSES = ["{}"] * 6 + ['"{}"'] * 3 + ["{} ", "\t{}", " {}", '" {} "']

plain = st.sampled_from(NUMBERS * 3 + NEAR_NUMBERS + WORDS) | st.floats().map(repr)
dressed = st.builds(str.format, st.sampled_from(DRESSES), plain)
cells = st.sampled_from([dressed] * 30 + [st.sampled_from(ODD)]).flatmap(lambda each: each)
other_rows = [[], ["", "", ""], ['""'] * 3, ["a", "b", "c"], ["1", "2"], [*"123", ""], [*"1234"]]
rows = st.lists(cells, min_size=3, max_size=3)
rows = st.sampled_from([rows] * 12 + [st.sampled_from(other_rows)]).flatmap(lambda each: each)


def outcome(path, options, part, **limits):
    """All that the table holds, or the message."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in limits.items():
            owner = next(m for m in (builder, records, arrow_text) if hasattr(m, name))
            patch.setattr(owner, name, value)
        try:
            table = read_table(path, options, part)
        except InputError as error:
            return str(error)
    text = {c: (t.codes.tolist(), t.words, t.spellings) for c, t in table.text.items()}
    lines = list(table.origin.numbers)
    return table.fingerprint, table.numbers.tobytes(), text, lines, table.faults


@settings(max_examples=150)
@given(
    st.lists(rows, min_size=2, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([None, (0, 2), (1, 2)]),
    st.sampled_from([1, 30, 10**6]),
)
def test_the_paths_agree(write, rows, delimiter, decimal, end, part, size):
    path = write(end.join(delimiter.join(row) for row in [["a", "b", "c"], *rows]))
    given = path, FileFormat(delimiter=delimiter, decimal=decimal, header=True), part
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records.Dialect, "_is_regular", lambda *_: False)
        expected = outcome(*given, _FEW_CELLS=10**9)
    fast = {"_FEW_CELLS": 0, "_FEW_TEXTS": 0, "_BATCH_CHARACTERS": size}
    assert outcome(*given, **fast) == expected
    assert outcome(*given, **fast, _MANY_COLUMNS=0) == expected


@pytest.mark.parametrize("decimal", ".,")
def test_the_paths_agree_on_each_cell_among_numbers(write, decimal):
    """There PyArrow parses the whole column as it splits it."""
    options = FileFormat(delimiter=";", decimal=decimal, header=True)
    for cell in (dress.format(text) for text in NUMBERS + NEAR_NUMBERS for dress in DRESSES[5::3]):
        path = write(f"a;b\n1;2\n{cell};3\n")
        expected = outcome(path, options, None, _FEW_CELLS=10**9)
        assert outcome(path, options, None, _FEW_CELLS=0) == expected, cell


@pytest.fixture(scope="module")
def large():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(9000, 3)), columns=["u", "v", "w"])
    frame.loc[random.random(9000) < 0.1, "v"] = np.nan
    return frame.assign(town=random.choice(["Ayr", 'a "b", c'], 9000))


def test_a_large_file_is_split_by_pyarrow_and_read_exactly(write, large, monkeypatch):
    monkeypatch.setattr(builder.TableBuilder, "add", None)
    table = read_table(write(large.to_csv(index=False, na_rep="NA").replace("\n", ",\n")))
    np.testing.assert_array_equal(table.numbers[:, :3], large[["u", "v", "w"]])
    assert np.array(table.text[3].words)[table.text[3].codes].tolist() == large.town.tolist()


def test_a_fault_deep_in_a_large_file_has_its_line(write, large):
    lines = ["A title", *large.to_csv(index=False).splitlines()]
    lines[7000] = "1,2"
    with pytest.raises(InputError, match="line 7001: this row has 2 cells"):
        read_table(write("\n".join(lines)))


def test_a_late_decimal_comma_is_found_below_whole_numbers(write, monkeypatch):
    monkeypatch.setattr(records, "_BATCH_CHARACTERS", 1000)
    for text in ("a,b\n" + "1,2\n" * 15_000 + '3,"0,5"\n', "a;b\n" + "1;2\n" * 15_000 + "3;0,5\n"):
        assert read_table(write(text)).numbers[-1].tolist() == [3, 0.5]


def test_pyarrow_is_imported_only_for_a_large_file_and_pandas_never(write, large):
    script = (
        "import sys; from rsnag_worker.readers import read_table\n"
        "for path in sys.argv[1:]:\n"
        "    read_table(path); print('pyarrow' in sys.modules, 'pandas' in sys.modules)"
    )
    paths = write(large[:50].to_csv()), write(large.to_csv())
    run = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert run.stdout.split() == ["False", "False", "True", "False"], run.stderr
