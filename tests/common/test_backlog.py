import numpy as np
import pytest

from rsnag_common.methods.adaptive import backlog


@pytest.mark.parametrize("width", [0, 5, 23])
def test_updates_that_wait_give_what_they_would_have_at_once(monkeypatch, width):
    monkeypatch.setattr(backlog, "CHUNK", 7)
    rng = np.random.default_rng(0)
    waiting, expected = backlog.Backlog(3, width), np.zeros((3, width))
    for count in range(50):
        term = rng.normal(size=width)

        def update(columns, first, term=term):
            columns *= 0.9
            columns += term[first : first + columns.shape[1]]

        waiting.add(update, kept=count % 5)
        update(expected, 0)
        if count in (0, 3, 49):
            np.testing.assert_array_equal(waiting.settled(), expected)


def test_updates_wait_only_while_they_hold_little_memory():
    waiting, applied = backlog.Backlog(3, 10), []
    waiting.add(lambda columns, first: applied.append("first"), kept=30)
    assert not applied
    waiting.add(lambda columns, first: applied.append("second"), kept=30)
    assert applied == ["first", "second"]
