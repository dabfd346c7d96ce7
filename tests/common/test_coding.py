import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rsnag_common.coding import differences, floats, quantiser, support
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload
from rsnag_common.methods.adaptive import subspace
from rsnag_common.methods.adaptive.sampler import BlockSampler, Pacing
from rsnag_common.problem.task import Plan, Problem

vectors = arrays(np.float64, st.integers(0, 300), elements=st.floats(-1e100, 1e100))
narrow = st.sampled_from([4, 8])


def problem(dimension, outputs=1, intercepts=0):
    return Problem(dimension, outputs, intercepts, 1e-9, 1e-9, 1.0, 1.0, 1.0, "logistic")


@given(vectors, narrow, st.integers(1, 3))
def test_any_part_arrives_as_the_sender_rounded_it(values, bits, stride):
    rounded, chosen = differences.Rounded(values, bits), np.arange(0, len(values), stride)
    arrived = differences.unpack(rounded.pack(chosen), len(chosen), bits)
    assert np.array_equal(arrived, rounded.values[chosen])


@given(vectors.filter(len), narrow)
def test_the_error_is_a_fraction_of_the_root_mean_square(values, bits):
    error = np.abs(differences.Rounded(values, bits).values - values).max()
    spread = np.hypot.reduce(np.abs(values)) / np.sqrt(len(values))
    assert error <= {4: 0.2, 8: 0.012}[bits] * spread + 1e-300


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("law", ["standard_normal", "random", "standard_cauchy", "laplace"])
def test_values_take_no_more_than_their_width(bits, law):
    values = getattr(np.random.default_rng(0), law)(size=5000)
    assert len(differences.Rounded(values, bits).pack().values) <= 5000 * bits / 8


def test_the_wire_form_is_pinned():
    # The step is 2^(-4/4); the symbols are 0, 1, 4 and the escape, whose excess is 5.
    data = b"\xf8\xff" + b"\x01\x4f" + b"\x05\x00\x00\x00"
    assert quantiser.decode(data, 4, 4).tolist() == [0, -0.5, 1, 5]


@given(st.binary(max_size=40), st.integers(0, 40), narrow)
def test_arbitrary_bytes_are_refused_or_give_finite_values(data, count, bits):
    with contextlib.suppress(ProtocolError):
        values = differences.unpack(Payload(data, count), count, bits)
        assert len(values) == count
        assert np.isfinite(values).all()


def test_damaged_and_oversized_messages_are_refused():
    payload = differences.Rounded(np.random.default_rng(0).laplace(size=900), 4).pack()
    for data in (payload.values[:-3], payload.values + b"\0", b""):
        with pytest.raises(ProtocolError):
            differences.unpack(Payload(data, 900), 900, 4)
    with pytest.raises(ProtocolError, match="wrong size"):
        quantiser.inflate(quantiser.deflate(bytes(10**6)), 1000)
    with pytest.raises(floats.Overflow):
        differences.Rounded(np.array([1.0, np.inf]), 4)


@pytest.mark.parametrize("bits", [4, 8, 32])
def test_differences_carry_a_steady_vector_to_full_precision(bits):
    values, last = np.random.default_rng(0).standard_cauchy(200), np.zeros(200)
    for _ in range(20):
        payload, sent = differences.pack_change(values, last, bits)
        last = differences.unpack_change(payload, last, bits)
        assert np.array_equal(sent, last)
    np.testing.assert_allclose(last, values, rtol=1e-12)


@given(arrays(bool, st.integers(1, 100)), st.integers(1, 3))
def test_held_features_and_their_curvature_arrive(features, outputs):
    held, shape = np.repeat(features, outputs), problem(len(features) * outputs, outputs)
    assert np.array_equal(support.unpack(support.pack(held, shape), shape), held)
    diagonal = np.repeat(np.geomspace(1e-20, 1e20, len(features)), outputs)
    arrived = support.unpack_diagonal(support.pack_diagonal(diagonal, held, shape), held, shape)
    assert np.all(np.abs(np.log2(arrived[held] / diagonal[held])) <= 0.5 + 1e-9)
    assert not arrived[~held].any()


def sampler_for(diagonal, rank):
    shape = problem(len(diagonal))
    pacing = Pacing.of(shape, diagonal, Plan("adaptive", "coordinate", rank, 4))
    return BlockSampler(shape, np.arange(len(diagonal)), diagonal, pacing)


def test_the_schedule_samples_by_the_root_of_curvature_and_misses_nothing():
    diagonal = np.repeat([1.0, 16.0], [900, 100])
    sampler = sampler_for(diagonal, rank=100)
    blocks = [sampler.block(7, step).features for step in range(240)]
    visits = np.bincount(np.concatenate(blocks))
    assert visits.sum() / 240 == pytest.approx(100, rel=0.1)
    assert visits[900:].mean() / visits[:900].mean() == pytest.approx(4, rel=0.2)
    assert len(np.unique(np.concatenate(blocks[:20]))) == 1000


def test_a_site_finds_its_part_of_each_block_from_its_own_features():
    rng = np.random.default_rng(0)
    diagonal, held = 2.0 ** rng.integers(-9, 9, 500), rng.random(500) < 0.3
    whole = sampler_for(diagonal, rank=50)
    part = BlockSampler(problem(500), np.flatnonzero(held), diagonal[held], whole.pacing)
    for step in [*range(30), 5, 400, 4]:
        block = whole.block(3, step).features
        assert np.array_equal(part.block(3, step).features, block[held[block]])


def test_the_newton_step_survives_the_wire_with_awkward_directions():
    rng = np.random.default_rng(0)
    columns, goal = rng.normal(size=(50, 5)), rng.normal(size=50)
    columns[:, 1] = columns[:, 0] + 1e-3 * columns[:, 1]
    columns *= [1, 1, 1e-12, 1e12, 0]
    model = subspace.unpack_model(subspace.pack_model(-columns.T @ goal, columns.T @ columns), 5)
    basis = np.linalg.qr(columns[:, :4])[0]
    np.testing.assert_allclose(
        columns @ subspace.minimiser(*model), basis @ basis.T @ goal, atol=1e-3
    )
