import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsnag_common import rng
from rsnag_common.errors import InputError
from rsnag_common.sketches import SKETCHES


def matrix(name, d, r, seed):
    return np.column_stack(list(SKETCHES[name](d, r, seed).columns()))


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("name", SKETCHES)
def test_the_three_moment_conditions_hold_and_are_tight(name, rank):
    d = 7
    factor = np.random.default_rng(0).normal(size=(d, 2))
    smoothness = factor @ factor.T
    L = np.linalg.norm(smoothness, 2)
    r_eff, delta = np.trace(smoothness) / L, smoothness.diagonal().max() / L
    omega, ell = SKETCHES[name].moments(d, rank, r_eff, delta)

    P = np.array([matrix(name, d, rank, seed) for seed in rng.words(1, 6000).tolist()])
    S = P @ P.transpose(0, 2, 1)
    assert np.abs(S.mean(axis=0) - np.eye(d)).max() < 0.1
    second = np.linalg.eigvalsh((S @ S).mean(axis=0))
    assert second == pytest.approx(np.full(d, omega), rel=0.15)
    third = np.linalg.norm((S @ smoothness @ S).mean(axis=0), 2)
    assert 0.6 * ell * L < third < 1.1 * ell * L


@given(st.sampled_from(list(SKETCHES)), st.integers(1, 40), st.data(), st.integers(0, 2**64 - 1))
def test_project_is_the_transpose_of_expand(name, d, data, seed):
    r = data.draw(st.integers(1, d))
    vector = np.arange(1.0, d + 1)
    projected = SKETCHES[name](d, r, seed).project(vector)
    assert projected == pytest.approx(matrix(name, d, r, seed).T @ vector, abs=1e-9)


@pytest.mark.parametrize("name", ["haar", "coordinate", "sign"])
@pytest.mark.parametrize("d", [1, 6])
def test_at_full_rank_nothing_is_lost(name, d):
    P = matrix(name, d, d, seed=3)
    assert pytest.approx(np.eye(d), abs=1e-12) == P @ P.T
    assert SKETCHES[name].moments(d, d, 1.0, 1.0) == pytest.approx((1, 1))


def test_the_integer_stream_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert rng.words(1234567, 3).tolist() == published
    assert [rng.word(1234567, k) for k in (1, 2, 3)] == published


PINNED = {
    "haar": [39.3931749449, -83.2166224556, -188.5625244957],
    "coordinate": [4.0824829046, 138.8044187577, 146.969384567],
    "gaussian": [35.8353624322, -72.4042103385, -189.1253446387],
    "sign": [120.0, 12.0, 37.0],
}


@pytest.mark.parametrize("name", SKETCHES)
def test_a_seed_gives_the_sketch_that_it_always_gave(name):
    """Sites on different releases, and old checkpoints, depend on this."""
    projected = SKETCHES[name](50, 3, 2026).project(np.arange(50.0))
    assert projected == pytest.approx(PINNED[name], rel=1e-9)


def test_subsets_are_uniform():
    counts = np.bincount(np.concatenate([rng.subset(seed, 40, 5) for seed in range(4000)]))
    assert np.abs(counts - 500).max() < 4 * np.sqrt(500)


@pytest.mark.parametrize("name", ["haar", "gaussian"])
def test_a_dense_sketch_too_large_for_memory_points_to_sign(name):
    with pytest.raises(InputError, match="--sketch sign"):
        SKETCHES[name].check(1_000_000, 5000)
