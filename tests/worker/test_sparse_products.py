"""Against dense products. These also guard the use of SciPy's private loops."""

import sys
import types

import numpy as np
import pytest
import scipy.sparse as sp

from rsnag_worker.objectives import design, sparse_products
from rsnag_worker.objectives.columns import ScatteredColumns, SparseColumns
from rsnag_worker.objectives.sparse_loops import PrivateLoops, PublicProducts, fastest_products
from rsnag_worker.objectives.sparse_products import SparseProducts


def table(rng, height=9, width=40):
    """Columns of ones and of other values, among them empty and full ones."""
    dense = 1.0 * (rng.random((height, width)) < rng.choice([0, 0.2, 0.5, 1], width))
    other = rng.random(width) < 0.15
    dense[:, other] *= rng.choice([1, -1, 2.5], (height, other.sum()))
    return dense


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("run_entries", [1, 12, 1000])
@pytest.mark.parametrize("loops", [fastest_products(), PublicProducts()], ids=["fastest", "public"])
def test_products_with_all_columns_and_with_some(monkeypatch, loops, run_entries, index_type):
    monkeypatch.setattr(sparse_products, "_LOOPS", loops)
    monkeypatch.setattr(sparse_products, "_RUN_ENTRIES", run_entries)
    rng = np.random.default_rng(0)
    for width in 0, 1, 2, *[40] * 10:
        dense = table(rng, width=width)
        matrix = sp.csc_array(dense)
        matrix.indices = matrix.indices.astype(index_type)
        matrix.indptr = matrix.indptr.astype(index_type)
        products = SparseProducts.of(matrix)
        for more in (), (3,):
            right, left = rng.normal(size=(*more, width)).T, rng.normal(size=(*more, 9)).T
            np.testing.assert_allclose(products.times(right), dense @ right, atol=1e-12)
            np.testing.assert_allclose(products.transposed_times(left), dense.T @ left, atol=1e-12)
        for share in 0, 0.3, 1:
            chosen = np.flatnonzero(rng.random(width) < share)
            copied = SparseColumns(SparseProducts.of(matrix[:, chosen]), 1)
            for some in ScatteredColumns(products, chosen), copied:
                residuals, part = rng.normal(size=9), dense[:, chosen]
                np.testing.assert_allclose(some.project(residuals), residuals @ part, atol=1e-12)
                for count in 1, 2:
                    vectors = rng.normal(size=(count, len(chosen)))
                    np.testing.assert_allclose(some.images(vectors), vectors @ part.T, atol=1e-12)


def test_an_operand_of_the_wrong_length_never_reaches_the_unchecked_loops():
    products = SparseProducts.of(sp.csc_array(np.eye(3, 5)))
    with pytest.raises(ValueError, match="needs 5"):
        products.times(np.ones(3))
    with pytest.raises(ValueError, match="needs 3"):
        products.transposed_times(np.ones(2))


def test_a_matrix_of_ones_is_laid_out_by_column_like_any_other():
    dense = 1.0 * (np.random.default_rng(0).random((20, 30)) < 0.2)
    found = design.by_column(sp.csr_array(dense))
    assert (found.format, found.dtype) == ("csc", np.float64)
    np.testing.assert_array_equal(found.toarray(), dense)


def overwriting(loop):
    def changed(*arguments):
        arguments[-1][...] = 0
        loop(*arguments)

    return changed


@pytest.mark.parametrize("name", ["csc_matvec", "csc_matvecs", "csr_matvec", "csr_matvecs"])
@pytest.mark.parametrize(
    "change",
    [
        lambda loop: None,
        lambda loop: lambda *arguments: loop(*arguments[:-1]),
        lambda loop: lambda *arguments: loop(*arguments[:-1], arguments[-1].copy()),
        overwriting,
    ],
    ids=["gone", "another signature", "not in place", "overwrites"],
)
def test_a_private_loop_that_has_changed_is_not_used(monkeypatch, name, change):
    loops = types.SimpleNamespace(**vars(sp._sparsetools))
    monkeypatch.setattr(sp, "_sparsetools", loops)
    assert type(fastest_products()) is PrivateLoops
    setattr(loops, name, change(getattr(loops, name)))
    assert type(fastest_products()) is PublicProducts


def test_the_private_module_may_be_missing(monkeypatch):
    monkeypatch.delattr(sp, "_sparsetools")
    monkeypatch.setitem(sys.modules, "scipy.sparse._sparsetools", None)
    assert type(fastest_products()) is PublicProducts
