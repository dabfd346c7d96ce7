import gzip
import io
import types

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rsnag.split import split_file
from rsnag_common.errors import InputError
from rsnag_worker.readers import FileFormat, array_table, read_table
from rsnag_worker.readers.formats import FORMATS

FRAME = pd.DataFrame({"a": [0.5, *np.arange(1, 11) + 0.125], "y": np.arange(11) % 2})
LIBSVM = "# note\n" + "".join(f"{y} {1 + y}:{a}\n" for a, y in FRAME.itertuples(index=False))
MATRIX = sparse.csr_array(FRAME[["a"]].to_numpy())


def npz(**arrays):
    np.savez(stream := io.BytesIO(), y=FRAME.y.to_numpy(), **arrays)
    return stream.getvalue()


FILES = {
    "d.svm": LIBSVM,
    "d.svm.gz": gzip.compress(LIBSVM.encode()),
    "d.csv": ("Title\n" + FRAME.to_csv(sep=";", decimal=",")).encode("utf-16"),
    "d.tsv": FRAME.to_csv(sep="\t", decimal=",", index=False),
    "d.parquet": FRAME.to_parquet(),
    "d.parquet.gz": gzip.compress(FRAME.to_parquet()),
    "d.npz": npz(X=MATRIX.toarray()),
    "d.npz.gz": gzip.compress(npz(X=MATRIX.toarray())),
    "s.npz": npz(data=MATRIX.data, indices=MATRIX.indices, indptr=MATRIX.indptr, shape=(11, 1)),
}


@pytest.mark.parametrize("name", FILES)
def test_shards_read_as_the_parts_of_the_file_do(pool, write, tmp_path, name):
    data = write(FILES[name], name)
    result = split_file(data, 3, tmp_path / "shards")
    assert [path.name for path in result.files] == [name.replace(".", f"-{n}.", 1) for n in "123"]
    got, expected = pool(*result.files), pool(data, parts=3)
    assert got.infos == expected.infos and result.rows == (4, 4, 3)
    assert (got.X.tolist(), got.y.tolist()) == (expected.X.tolist(), expected.y.tolist())


def test_a_shuffle_is_seeded_and_keeps_every_row(pool, write, tmp_path):
    def rows(folder, seed):
        files = split_file(write(LIBSVM, "d.svm"), 2, tmp_path / folder, shuffle_seed=seed).files
        got = pool(*files)
        return np.column_stack([got.X, got.y]).tolist()

    plain, first, again, other = rows("a", None), rows("b", 1), rows("c", 1), rows("d", 2)
    assert plain != first == again != other
    assert sorted(first) == sorted(plain)


def test_a_refusal_writes_nothing(write, tmp_path):
    (tmp_path / "d-2.svm").write_text("mine")
    for content, shards, message in [
        (LIBSVM, 2, "exists already"),
        (LIBSVM, 12, "11 rows"),
        (LIBSVM, 0, "from 1"),
        (LIBSVM + "1 x\n", 1, "line 13"),
    ]:
        with pytest.raises(InputError, match=message):
            split_file(write(content, "d.svm"), shards, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def added_format(monkeypatch, tmp_path, table):
    """A file in a format that has only what the recipe in extending.md gives it."""
    reader = types.SimpleNamespace(recognise=lambda file: True, read=lambda file, part: table)
    monkeypatch.setitem(FORMATS, "new", reader)
    (path := tmp_path / "data.new").write_bytes(b"\x00new")
    return split_file(path, 2, tmp_path / "out", file_format=FileFormat(format="new"))


@pytest.mark.parametrize("y", [[1.5, 2.0, 3.0, 4.0], ["ill", "well", "7", "ill"]])
def test_an_added_format_of_matrices_is_split_into_npz(monkeypatch, tmp_path, y):
    X = np.arange(8.0).reshape(4, 2)
    shards = [
        np.load(file) for file in added_format(monkeypatch, tmp_path, array_table(X, y)).files
    ]
    assert np.array_equal(np.vstack([shard["X"] for shard in shards]), X)
    assert [label for shard in shards for label in shard["y"]] == y


def test_an_added_format_of_named_columns_is_split_into_parquet(monkeypatch, tmp_path):
    (tmp_path / "same.csv").write_text("dose,ward\n1,east\n2.5,west\n3,east\n")
    files = added_format(monkeypatch, tmp_path, read_table(tmp_path / "same.csv")).files
    found = pd.concat(map(pd.read_parquet, files)).to_dict("list")
    assert found == {"dose": [1, 2.5, 3], "ward": ["east", "west", "east"]}


def test_split_never_drops_what_an_added_format_holds(monkeypatch, tmp_path):
    with pytest.raises(InputError, match="no `rows` function"):
        added_format(monkeypatch, tmp_path, array_table(np.eye(2), [0, 1], weights=[1, 2]))
