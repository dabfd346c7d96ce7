import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import approx_fprime
from support import classification

from rsnag_common.losses import LOSSES
from rsnag_common.problem.lanczos import operator_norm
from rsnag_common.sketches import SKETCHES
from rsnag_worker.objectives import design
from rsnag_worker.objectives.linear import LinearObjective


def objective(loss, density):
    X, y = classification(30, 9, classes=3 if loss == "softmax" else 2, density=density)
    weights = np.linspace(1, 2, 30) / 45
    bound = min(LOSSES[loss].curvature_bound, 30.0)  # Poisson has none, but stays below this here
    outputs = LOSSES[loss].outputs(3)
    return LinearObjective(design.by_column(X), y, weights, LOSSES[loss], outputs, None, bound)


everywhere = pytest.mark.parametrize(
    ("loss", "density"), [(loss, density) for loss in LOSSES for density in (1.0, 0.3)]
)


@everywhere
def test_the_gradient_matches_differences_and_the_hessian_is_bounded(loss, density):
    f = objective(loss, density)
    x = np.random.default_rng(0).normal(size=f.dimension) / 3
    numerical = approx_fprime(x, lambda v: f.loss(f.lift(v)))
    assert f.gradient(f.lift(x)) == pytest.approx(numerical, abs=1e-6)

    hessian = approx_fprime(x, lambda v: f.gradient(f.lift(v)))
    smoothness = np.array([f.multiply(e) for e in np.eye(f.dimension)])
    assert np.linalg.eigvalsh(smoothness - hessian).min() > -1e-6
    assert f.diagonal() == pytest.approx(smoothness.diagonal())
    assert 1 <= f.curvature().norm / np.linalg.norm(smoothness, 2) < 1.001


@everywhere
@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("name", SKETCHES)
def test_every_shortcut_gives_the_projected_gradient(loss, density, name, rank):
    f = objective(loss, density)
    point, values = f.lift(np.linspace(-1, 1, f.dimension)), np.arange(1.0, rank + 1)
    view, sketch = f.view(SKETCHES[name], rank, 11), SKETCHES[name](f.dimension, rank, 11)
    assert view.project(point) == pytest.approx(sketch.project(f.gradient(point)), abs=1e-12)
    assert view.lift(values) == pytest.approx(f.lift(sketch.expand(values)), abs=1e-12)


@pytest.mark.parametrize("rank", [1, 3])
def test_a_coordinate_round_reads_only_its_own_columns(rank):
    f = objective("logistic", 0.3)
    point = f.lift(np.ones(9))
    chosen = SKETCHES["coordinate"](9, rank, 2).indices
    for column in np.setdiff1d(np.arange(9), chosen):
        f.matrix.data[f.matrix.indptr[column] : f.matrix.indptr[column + 1]] = np.nan
    view = f.view(SKETCHES["coordinate"], rank, 2)
    assert np.isfinite(view.project(point)).all()
    assert np.isfinite(view.lift(np.ones(rank))).all()
    assert np.isnan(f.gradient(point)).any()


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_huge_margins_do_not_overflow(loss):
    f = objective(loss, 1.0)
    point = f.lift(1e6 * np.linspace(-1, 1, f.dimension))
    with np.errstate(over="ignore"):
        assert np.isfinite([f.loss(point), *f.gradient(point)]).all()


@pytest.mark.parametrize("layout", [np.asfortranarray, sp.csc_array])
def test_moments_survive_a_large_offset(layout):
    X = classification(50, 4, density=0.3)[0].toarray()
    X[:, 0] += 1e9
    means, variances = design.moments(layout(X), np.full(50, 1 / 50))
    assert means == pytest.approx(X.mean(axis=0))
    assert variances == pytest.approx(X.var(axis=0), rel=1e-6)


@pytest.mark.parametrize("spectrum", [[0.0], [2.0], [0, 0, 0], [-5, 1, 2], np.linspace(0, 1, 60)])
def test_lanczos_finds_the_norm(spectrum):
    spectrum = np.asarray(spectrum, float)
    found = operator_norm(lambda v: spectrum * v, len(spectrum), 1e-8)
    assert found == pytest.approx(np.abs(spectrum).max(), rel=1e-10)


@pytest.mark.parametrize("weights", [np.full(30, 1 / 30), np.linspace(0, 1, 30)])
def test_mean_squares_with_empty_columns(monkeypatch, weights):
    monkeypatch.setattr(design, "_CHUNK_ENTRIES", 5)
    X = classification(30, 40, density=0.05)[0].toarray() * (np.arange(40) % 13 > 3)
    for layout in (np.asfortranarray, sp.csc_array):
        assert design.mean_squares(layout(X), weights) == pytest.approx(weights @ X**2)


@everywhere
def test_the_expansion_matches_differences_of_the_gradient(loss, density):
    f, rng = objective(loss, density), np.random.default_rng(0)
    x, directions = rng.normal(size=f.dimension) / 3, rng.normal(size=(3, f.dimension))
    images = np.array([f.lift(each)[f.dimension :] for each in (x, *directions)])
    gradient, hessian = f.evaluate(images[0]).expansion(images[1:])

    def along(steps):
        return directions @ f.gradient(f.lift(x + steps @ directions))

    assert gradient == pytest.approx(along(np.zeros(3)))
    assert hessian == pytest.approx(approx_fprime(np.zeros(3), along), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("size", [1.0, 50.0, 1e4])
@pytest.mark.parametrize("name", LOSSES)
def test_a_losss_terms_are_its_value_and_derivatives(name, size):
    f = objective(name, 1.0)
    margins, loss = f.margins(f.lift(size * np.linspace(-1, 1, f.dimension))), f.function
    with np.errstate(over="ignore"):
        parts = [
            part(margins, f.targets) for part in (loss.values, loss.derivatives, loss.curvatures)
        ]
        for together, alone in zip(loss.terms(margins, f.targets), parts, strict=True):
            np.testing.assert_allclose(together, alone, rtol=1e-12)


def test_a_well_fitted_row_keeps_the_digits_of_its_softmax_loss():
    loss, margins, targets = LOSSES["softmax"], np.array([[0.0, 40.0, 0.0]]), np.ones(1)
    for values in (loss.values(margins, targets), loss.terms(margins, targets).values):
        np.testing.assert_allclose(values, 2 * np.exp(-40), rtol=1e-12)
