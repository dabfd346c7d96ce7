import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rsnag_common.errors import InputError
from rsnag_worker.readers import array_table

X = np.array([[1.5, 0, 2], [0, 0, 0], [0, -3, 0], [4, 0, 5]])
Y = np.array([1, 2, 2, 1])


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def sparse_npz(matrix, **changes):
    sparse.save_npz(stream := io.BytesIO(), matrix)
    return npz(**{**np.load(io.BytesIO(stream.getvalue())), "y": Y, **changes})


ARCHIVES = {
    "dense": npz(X=X, y=Y),
    "other names": npz(data=X.astype(np.float32), target=Y[:, None]),
    "text labels": npz(x=np.asfortranarray(X), y=np.array(["no", "yes", "yes", "no"])),
    "boolean labels": npz(X=X, y=Y == 2),
    "compressed again": gzip.compress(npz(X=X, y=Y)),
    **{kind: sparse_npz(sparse.coo_array(X).asformat(kind)) for kind in ("csr", "csc", "coo")},
}


@pytest.mark.parametrize("content", ARCHIVES.values(), ids=ARCHIVES)
def test_npz(pool, write, content):
    got = pool(write(content, "a.npz"), parts=3)
    assert (got.X.tolist(), got.y.tolist(), got.warnings) == (X.tolist(), [0, 1, 1, 0], "")


BAD_ARCHIVES = {
    "never unpickled": npz(X=X, y=Y.astype(object)),
    "no array X": npz(A=X, b=Y),
    "no labels": npz(X=X),
    "each of the 4 rows": npz(X=X, y=Y[:3]),
    "real numbers": npz(X=X + 1j, y=Y),
    "row 3, column 2: the value is missing": npz(X=np.where(X < 0, np.nan, X), y=Y),
    "damaged": sparse_npz(sparse.csr_array(X), indices=np.array([0, 2, 99, 0, 2])),
    "the limit": sparse_npz(sparse.csr_array(X), shape=np.array([4, 10**12])),
    "cut short": npz(X=X, y=Y)[:200],
}


@pytest.mark.parametrize("message", BAD_ARCHIVES)
def test_bad_npz(pool, write, message):
    with pytest.raises(InputError, match=message):
        pool(write(BAD_ARCHIVES[message], "a.npz"))


FRAME = pd.DataFrame(
    {
        "size": pd.array([1, None, 3, 4, 5, 6, 7], "Int64"),
        "mass": np.array([0.5, 1, np.nan, 2, 3, 4, 5], np.float32),
        "town": pd.Categorical(["b", "a", "b", None, "a", "c", "a"]),
        "smokes": [True, False, True, True, False, False, True],
        "seen": pd.date_range("2024-01-01", periods=7),
        "label": ["x", "y", "x", "y", None, "x", "y"],
    },
    index=[9, 4, 7, 1, 2, 3, 0],
)


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("parts", [1, 2])
def test_parquet_gives_what_csv_gives(pool, write, missing, parts):
    parquet = write(FRAME.to_parquet(row_group_size=3), "a.parquet")
    got = pool(parquet, parts=parts, missing=missing, drop=("seen",))
    expected = pool(write(FRAME.to_csv()), missing=missing, drop=("seen",))
    assert got.schema == expected.schema
    assert (got.X.tolist(), got.y.tolist()) == (expected.X.tolist(), expected.y.tolist())


def test_bad_parquet(pool, write):
    with pytest.raises(InputError, match=r"'seen'.*timestamp.*--drop"):
        pool(write(FRAME.to_parquet(), "a.parquet"), missing="drop")
    with pytest.raises(InputError, match="not a whole Parquet file"):
        pool(write(FRAME.to_parquet()[:-20], "a.parquet"))


def test_arrays_are_made_canonical_without_changing_the_original(pool):
    matrix = sparse.csr_matrix(([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 0], [0, 3, 4]), shape=(2, 2))
    table = pickle.loads(pickle.dumps(array_table(matrix, ["b", "a"], [2, 0])))
    got = pool(table)
    assert (got.X.tolist(), got.y.tolist()) == ([[2, 4], [4, 0]], [1, 0])
    assert got.shards[0].weights.tolist() == [2, 0]
    assert matrix.indices.tolist() == [1, 0, 1, 0]


def test_one_row_is_enough_for_regression(pool):
    assert pool(array_table([[2]], [3]), loss="squared").y.tolist() == [3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0, 1]), "matrix"),
        (([[1], [2, 3]], [0, 1]), "matrix"),
        ((np.zeros((0, 2)), []), "no rows"),
        (([[1], [np.inf]], [0, 1]), "row 2, column 1.*infinite"),
        (([[1], [2]], [0, 1], [1, -1]), "weights"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(InputError, match=message):
        array_table(*arguments)
