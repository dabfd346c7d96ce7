"""The integers that are masked, against Python's own integers and exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsnag_common.coding import fixed_point
from rsnag_common.coding.fixed_point import PRIME, Layout, Rounding
from rsnag_common.messages import Scale

WIDTHS = st.sampled_from([2, 3, 5, 8, 13, 31, 33, 62, 64, 72, 304])
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(WIDTHS, st.sampled_from([0, 1, 7, 8, 70])), max_size=4), st.randoms())
def test_one_long_addition_adds_every_field_modulo_its_width(runs, dice):
    scales = [Scale(Rounding.NEAREST, 0, bits) for bits, _ in runs]
    layout = Layout(scales, [size for _, size in runs], 5)
    one, other = (
        [[dice.getrandbits(bits) for _ in range(count)] for count, bits in layout.runs]
        for _ in range(2)
    )
    packed = [layout.pack([np.array(run, object) for run in each]) for each in (one, other)]
    for combine, sign in ((layout.add, 1), (layout.subtract, -1)):
        expected = [
            [(a + sign * b) % 2**bits for a, b in zip(first, second, strict=True)]
            for first, second, (_, bits) in zip(one, other, layout.runs, strict=True)
        ]
        assert [run.tolist() for run in layout.unpack(combine(*packed))] == expected


@given(st.lists(FLOATS, min_size=3, max_size=8))
def test_any_floats_sum_exactly_in_the_whole_range(values):
    scale = Scale(Rounding.NEAREST, 4 * fixed_point.LEAST_EXPONENT, fixed_point.WHOLE_RANGE)
    total = sum(fixed_point.levels_of(np.array([value]), scale) for value in values)
    assert Fraction(total[0], 2**1074) == sum(map(Fraction, values))
    if abs(exact := sum(map(Fraction, values))) < 1e308:
        assert fixed_point.values_of(total, scale)[0] == pytest.approx(float(exact), rel=3e-16)


@given(st.lists(FLOATS, min_size=1, max_size=5), st.lists(FLOATS, min_size=1, max_size=5))
def test_summed_bounds_hold_for_every_value_and_for_the_sum(one, other):
    low, high = fixed_point.exponents_of(
        sum(map(fixed_point.bounds_of, map(np.array, (one, other))))
    )
    sizes = [[abs(Fraction(value)) for value in each] for each in (one, other)]
    assert max(sizes[0]) + max(sizes[1]) <= Fraction(2) ** high
    assert all(size >= Fraction(2) ** low for each in sizes for size in each if size)


@pytest.mark.parametrize("size", [3, 500])
def test_huge_values_that_cancel_need_few_bits_and_a_wrap_is_seen(size):
    dice, scale = np.random.default_rng(0), Scale(Rounding.NEAREST, 0, 6)
    sites = dice.integers(-(10**15), 10**15, (4, size)).astype(float)
    for miss, is_wrapped in ((31, False), (32, True), (2**40, True)):
        wanted = np.append(miss, dice.integers(-32, 32, size - 1)) + 1000
        sites[-1] = wanted - sites[:-1].sum(axis=0)
        levels = [fixed_point.levels_of(each, scale) for each in sites]
        residues = sum(fixed_point.unpack(fixed_point.pack(each, 6), size, 6) for each in levels)
        found = fixed_point.nearest(residues % 64, np.full(size, 1000), 6)
        checksum = (
            np.sum([fixed_point.checksum(each) for each in levels], axis=0) % PRIME
        ).tolist()
        assert (found.tolist() != wanted.tolist()) == is_wrapped
        assert (fixed_point.checksum(found) != checksum) == is_wrapped


def test_fifty_values_far_below_a_step_still_add_up():
    scale, values = Scale(Rounding.NEAREST, 0, 8), np.full(100, 0.13)
    levels = (
        fixed_point.levels_of(values, scale, fixed_point.dither(100, k, 50)) for k in range(50)
    )
    assert np.abs(sum(levels) - 6.5).max() <= 0.5


def test_a_rotation_keeps_the_vector_and_flattens_a_spike():
    spike = np.eye(1, 997, 5)[0]
    rotated = fixed_point.rotate(spike)
    assert np.abs(rotated).max() < 2 / 997**0.5
    assert fixed_point.unrotate(rotated, 997) == pytest.approx(spike, abs=1e-14)
