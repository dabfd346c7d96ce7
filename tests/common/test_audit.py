import numpy as np
import pytest

from rsnag_common import rng
from rsnag_common.problem import audit


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_a_sparse_table_has_the_checksum_of_the_one_that_it_stands_for(monkeypatch, share):
    monkeypatch.setattr(audit, "_CHUNK", 100)
    random = np.random.default_rng(0)
    rows, held = random.normal(size=(3, 333)), random.random(333) < share
    whole, kept = rows * held, np.flatnonzero(held)
    expected = np.array([rng.signs(rng.word(7, k), whole.size) @ whole.ravel() for k in (1, 2)])
    for table in whole, audit.Sparse(rows, kept, 333), audit.Sparse(rows[:, kept], kept, 333):
        np.testing.assert_allclose(audit.checksum({"x": table}, 7), expected, atol=1e-11)
        assert not audit.has_drifted(expected, {"x": table}, 7)
        assert audit.has_drifted(expected + 1e-6, {"x": table}, 7)
