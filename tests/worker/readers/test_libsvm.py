import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_server.setup.agreement import agree
from rsnag_worker.readers import libsvm, read_table

TEXT = "+1 1:0.5 3:-2\n-1 2:1e3\n1.0\n"
X = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0]]

finite = st.floats(allow_nan=False, allow_infinity=False)
rows = st.lists(st.tuples(finite, st.dictionaries(st.integers(0, 1200), finite)), min_size=1)


@given(rows, st.sampled_from([" ", "\t", "  "]), st.sampled_from(["\n", "\r\n", "\r"]), st.data())
def test_untidy_text_reads_as_scikit_learn_reads_the_tidy(pool, write, rows, gap, end, data):
    rows = [*rows, (0.0, {1200: 1.0})]
    tidy = untidy = ""
    for label, pairs in rows:
        tidy += f"{label!r} " + " ".join(f"{i}:{v!r}" for i, v in sorted(pairs.items())) + "\n"
        qid = data.draw(st.sampled_from([[], ["qid:7"]]))
        tail = data.draw(st.sampled_from(["", " ", " # 9:9", f"{end}{end}# note"]))
        words = [f"{label:+.17e}", *qid, *(f"{i}:{v!r}" for i, v in pairs.items())]
        untidy += gap.join(words) + tail + end
    expected, y = load_svmlight_file(io.BytesIO(tidy.encode()), zero_based=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(libsvm, "_CHUNK", data.draw(st.sampled_from([1, 40, 4000])))
        parts = data.draw(st.integers(1, min(len(rows), 4)))
        got = pool(write(untidy, "a.svm"), parts=parts, loss="squared", index_base=0)
    np.testing.assert_array_equal(got.X, expected.toarray())
    np.testing.assert_array_equal(got.y, y)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"0123::  .-e_#\n\0x", " 4:5", "\n1 "]), max_size=12))
def test_noise_is_refused_or_read_as_a_plain_parser_reads_it(pool, write, pieces):
    text = "1 0:1\n1 " + "".join(pieces)
    try:
        got = pool(write(text, "a.svm"), loss="squared")
    except InputError as error:
        assert "line" in str(error) and "UTF-8" not in str(error)
        return
    lines = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    assert got.y.tolist() == [float(words[0]) for words in lines]
    for row, words in zip(got.X, lines, strict=True):
        pairs = {int(i): float(v) for i, v in (word.split(":") for word in words[1:])}
        assert {i: row[i] for i in np.flatnonzero(row)} == {i: v for i, v in pairs.items() if v}


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.svm", data)
    return stream.getvalue()


def zstd(data):
    return pyarrow.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, zstd])
def test_compression_is_told_by_content_and_a_cut_file_is_refused(pool, write, pack):
    packed = pack(TEXT.encode())
    assert pool(write(packed, "data")).X.tolist() == X
    with pytest.raises(InputError, match="cut short"):
        pool(write(packed[:-9], "data"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_encodings(pool, write, encoding):
    got = pool(write(TEXT.encode(encoding), "data.txt"))
    assert (got.X.tolist(), got.y.tolist(), got.schema.classes) == (X, [1, 0, 1], ("-1", "1"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "above the limit"),
        ("1 " + "9" * 5000 + ":1", "above the limit"),
        ("1 2:1 2:3", "index 2 occurs twice"),
        ("1 -2:1", "not index:value"),
        ("1 2.5:1", "not index:value"),
        ("1 2", "not index:value"),
        ("1 2:", "not a number"),
        ("1 2:1,5", "not a number"),
        ("1 2:1_0", "not a number"),
        ("1 2:nan", "index 2: the value is missing"),
        ("1 2:1e999", "infinite"),
        ("inf 2:1", "infinite"),
        ("2:1", "the label: the value is missing"),
        ("1,2 2:1", "not a label"),
        ("one 2:1", "'one' is not a number"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_reported_with_its_line_in_the_whole_file(pool, write, line, message):
    path = write(f"# note\n1 1:1\n\n-1 1:2\n1 1:3\n{line}\n", "a.svm")
    with pytest.raises(InputError, match=rf"a\.svm, line 6\b.*{message}"):
        pool(path, parts=2)


def test_files_that_hold_nothing_to_read(write, tmp_path):
    for path, message in [
        (tmp_path / "absent.svm", "no such file"),
        (tmp_path, "is a folder"),
        (write("", "a.svm"), "is empty"),
        (write("# a comment\n\n", "a.svm"), "no rows"),
        (write(bytes(range(256)), "a.bin"), "none of the formats"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path)
    with pytest.raises(InputError, match="3 rows, too few for 4 workers"):
        read_table(write(TEXT, "a.svm"), part=(0, 4))


def test_the_fingerprint_follows_the_content_and_the_part(write):
    def fingerprint(text, name="a.svm", part=None):
        return read_table(write(text, name), part=part).fingerprint

    assert len(fingerprint(TEXT)) == 16
    assert fingerprint(TEXT) == fingerprint(gzip.compress(TEXT.encode()), "renamed.gz")
    changes = [("0.5", "0.6"), ("2:", "3:"), ("1.0", "-1")]
    assert len({fingerprint(TEXT), *(fingerprint(TEXT.replace(*c)) for c in changes)}) == 4
    assert fingerprint(TEXT * 2, part=(0, 2)) != fingerprint(TEXT * 2, part=(1, 2))


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("dna", "softmax"),
        ("cpusmall", "squared"),
        ("housing_scale", "squared"),
        ("splice", "logistic"),
    ],
)
def test_public_sets_read_as_in_scikit_learn(pool, data_dir, name, loss):
    expected, y = load_svmlight_file(data_dir / f"{name}.svm.gz")
    got = pool(data_dir / f"{name}.svm.gz", parts=3)
    assert got.schema.loss == loss
    np.testing.assert_array_equal(got.X, expected.toarray())
    np.testing.assert_array_equal(got.y, y if loss == "squared" else np.unique_inverse(y)[1])


def test_peak_memory_stays_within_three_times_the_shard(write):
    line = "".join(f" {7 * index + 1}:0.12345" for index in range(100))
    path = write(f"1{line}\n-1{line}\n" * 2000, "a.svm")
    tracemalloc.start()
    table = read_table(path, part=(1, 2))
    shard = table.encode(agree({"a": table.describe(Selection())}, Selection()), Selection())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (shard.matrix.data.nbytes + shard.matrix.indices.nbytes)


def test_reading_text_imports_no_heavy_package(write):
    script = (
        "import sys; from rsnag_worker.readers import read_table;"
        "[read_table(path) for path in sys.argv[1:]];"
        "print([name for name in ('sklearn', 'pandas', 'pyarrow') if name in sys.modules])"
    )
    files = [write(TEXT, "a.svm"), write("a,y\n1,2\n")]
    assert subprocess.check_output([sys.executable, "-c", script, *files]).strip() == b"[]"
