import gzip
import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rsnag.split import split_file
from rsnag_common.errors import InputError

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
