"""The product against the paper, transcribed here with whole matrices and no caches."""

import numpy as np
import pytest
from scipy.special import expit
from support import classification, fit, shards

import rsnag
from rsnag_common import rng
from rsnag_common.sketches import SKETCHES
from rsnag_worker.objectives.quadratic import Quadratic

ROUNDS = 70


def sketches(name, d, r, seed):
    seed = rng.word(seed, 1)
    while True:
        seed = rng.next_seed(seed)
        yield np.column_stack(list(SKETCHES[name](d, r, seed).columns()))


def algorithm_1(gradient, x, L, omega, ell, Ps):
    m, A, z = 1 / (2 * L * ell), 0.0, x
    for _, P in zip(range(ROUNDS), Ps, strict=False):
        a = (m + np.sqrt(m**2 + 2 * omega * m * A)) / omega
        y = A / (A + a) * x + a / (A + a) * z
        x = y - P @ P.T @ gradient(y) / (L * ell)
        z = z - a * P @ P.T @ gradient(y)
        A = A + a
    return x


def algorithm_2(gradient, x, L, mu, omega, ell, Ps):
    theta, z = np.sqrt(mu / (L * omega * ell)), x
    for _, P in zip(range(ROUNDS), Ps, strict=False):
        y = x / (1 + theta) + theta / (1 + theta) * z
        x = y - P @ P.T @ gradient(y) / (L * ell)
        z = (1 - theta) * z + theta * y - theta / mu * P @ P.T @ gradient(y)
    return x


class Logistic:
    def __init__(self, mu, density=1.0):
        self.X, self.y = classification(40, 12, density=density)
        self.A = self.X if density == 1 else self.X.toarray()
        self.mu, self.start = mu, np.zeros(12)
        smoothness = self.A.T @ self.A / (4 * 40) + mu * np.eye(12)
        self.L = np.linalg.norm(smoothness, 2)
        self.shape = np.trace(smoothness) / self.L, smoothness.diagonal().max() / self.L

    def gradient(self, x):
        return self.A.T @ (expit(self.A @ x) - self.y) / 40 + self.mu * x

    def run(self, cuts=3, **options):
        fixed = {"intercept": False, "constants": "exact", "tol": 0, "max_rounds": ROUNDS}
        return fit(shards(self.X, self.y, cuts), l2=self.mu, **fixed, **options).x


@pytest.mark.parametrize("density", [1.0, 0.3])
@pytest.mark.parametrize("rank", [1, 5])
@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("mu", [0.0, 0.02])
def test_rs_nag_is_algorithms_1_and_2(mu, name, rank, density):
    f = Logistic(mu, density)
    moments, Ps = SKETCHES[name].moments(12, rank, *f.shape), sketches(name, 12, rank, seed=4)
    if mu:
        expected = algorithm_2(f.gradient, f.start, f.L, mu, *moments, Ps)
    else:
        expected = algorithm_1(f.gradient, f.start, f.L, *moments, Ps)
    actual = f.run(method="rs-nag", sketch=name, rank=rank, seed=4)
    assert actual == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("mu", [0.0, 0.02])
@pytest.mark.parametrize(
    "options",
    [{"method": "nag"}]
    + [{"method": "rs-nag", "sketch": name, "rank": 12} for name in ("haar", "coordinate", "sign")],
)
def test_at_full_rank_it_is_two_sequence_nesterov(options, mu):
    f = Logistic(mu)
    x = y = f.start
    t, root = 1.0, np.sqrt(f.L / mu) if mu else None
    for _ in range(ROUNDS):
        t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
        beta = (root - 1) / (root + 1) if mu else (t - 1) / t_next
        x_next = y - f.gradient(y) / f.L
        x, y, t = x_next, x_next + beta * (x_next - x), t_next
    assert f.run(**options) == pytest.approx(x, abs=1e-10)


@pytest.mark.parametrize("mu", [0.0, 0.02])
def test_the_descent_methods_take_the_stated_steps(mu):
    f = Logistic(mu)
    omega, ell = SKETCHES["gaussian"].moments(12, 2, *f.shape)
    rate = 1 / (ell * f.L) if mu else 1 / (2 * omega * f.L)
    plain = sketched = f.start
    for _, P in zip(range(ROUNDS), sketches("gaussian", 12, 2, seed=0), strict=False):
        plain = plain - f.gradient(plain) / f.L
        sketched = sketched - rate * P @ P.T @ f.gradient(sketched)
    assert f.run(method="gd") == pytest.approx(plain, abs=1e-10)
    assert f.run(method="rs-gd", sketch="gaussian", rank=2) == pytest.approx(sketched, abs=1e-10)


@pytest.mark.parametrize("cuts", [5, [1, 3, 30, 33]])
@pytest.mark.parametrize("name", SKETCHES)
def test_how_the_rows_are_dealt_out_does_not_matter(name, cuts):
    f, options = Logistic(0.02, density=0.3), {"method": "rs-nag", "sketch": name, "rank": 2}
    assert f.run(cuts, **options) == pytest.approx(f.run(1, **options), abs=1e-9)


def test_a_seed_fixes_the_bits_and_another_seed_changes_them():
    f, options = Logistic(0.02), {"method": "rs-nag", "sketch": "haar", "rank": 2}
    assert np.array_equal(f.run(seed=1, **options), f.run(seed=1, **options))
    assert not np.allclose(f.run(seed=1, **options), f.run(seed=2, **options))


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_the_theorems_bound_the_mean_gap(mu, name):
    d, rounds = 16, 120
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    hessian = basis * np.append(1.0, np.linspace(mu, 0.06, d - 1)) @ basis.T
    known = rsnag.Smoothness(1.0, np.trace(hessian), hessian.diagonal().max(), mu)
    start = np.random.default_rng(1).normal(size=d)
    options = {"method": "rs-nag", "sketch": name, "rank": 1, "max_rounds": rounds, "tol": 0}
    runs = [
        rsnag.minimize([Quadratic(hessian, known)], start, seed=s, **options) for s in range(12)
    ]
    assert all(not run.report["fallbacks"] for run in runs)

    mean_gap = np.mean([[row.loss for row in run.history[1:100]] for run in runs], axis=0)
    N = np.arange(1, 100)
    omega, ell = SKETCHES[name].moments(d, 1, known.trace, known.max_diagonal)
    first_gap = start @ hessian @ start / 2
    if mu:
        bound = 2 * (1 - np.sqrt(mu / (omega * ell))) ** N * first_gap
    else:
        bound = 2 * omega * ell * (start @ start) / N**2
    assert np.all(mean_gap <= bound)
    assert bound[-1] < first_gap / 2, "the bound must say something by the end"
