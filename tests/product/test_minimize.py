"""`rsnag.minimize` on objectives whose minimum is known in closed form."""

import asyncio
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support import TABLE_METHODS, LeastSquares, regression

import rsnag

A, b = regression(features=8)
HESSIAN = A.T @ A / len(b)


def sites(kind=LeastSquares):
    return [kind(A[:15], b[:15]), kind(A[15:], b[15:])]


def optimum(l2=0.0):
    return np.linalg.solve(HESSIAN + l2 * np.eye(8), A.T @ b / len(b))


@pytest.mark.parametrize(
    "method", ["auto", *(name for name in TABLE_METHODS if name not in ("adaptive", "working-set"))]
)
def test_every_method_finds_the_minimum_of_the_weighted_mean(method):
    result = rsnag.minimize(sites(), method=method, l2=0.2, tol=1e-12)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, optimum(0.2), atol=1e-4)
    pooled = LeastSquares(A, b).value_and_gradient(result.x)[0] + 0.1 * result.x @ result.x
    assert result.loss == pytest.approx(pooled)
    assert result.history[-1].bytes == result.traffic["bytes_up"] + result.traffic["bytes_down"]


def test_estimated_constants_bound_the_true_ones_closely():
    constants = rsnag.minimize([LeastSquares(A, b)], method="nag").report["constants"]
    assert 1 <= constants["L"] / np.linalg.norm(HESSIAN, 2) <= 1.6
    assert 1 <= constants["L"] * constants["r_eff"] / np.trace(HESSIAN) <= 2


def test_it_backs_off_from_constants_that_are_too_small():
    class Hopeful(LeastSquares):
        smoothness = rsnag.Smoothness(L=0.02)

    result = rsnag.minimize(sites(Hopeful), method="rs-nag", rank=4, l2=0.01, tol=1e-12)
    assert "the loss rose" in result.report["fallbacks"][0]["reason"]
    np.testing.assert_allclose(result.x, optimum(0.01), atol=1e-4)


def test_with_directional_derivatives_no_gradient_is_asked_for():
    class Forward(LeastSquares):
        smoothness = rsnag.Smoothness(L=5.0)
        value_and_gradient = None

        def value(self, x):
            return super().value_and_gradient(x)[0]

        def directional_derivatives(self, x, directions):
            residual = self.A @ x - self.b
            return [residual @ (self.A @ v) / self.rows for v in directions]

    result = rsnag.minimize(sites(Forward), rank=3, l2=0.2, tol=1e-12)
    np.testing.assert_allclose(result.x, optimum(0.2), atol=1e-4)


def test_a_callback_stops_the_run_and_it_resumes(tmp_path):
    options = {"method": "gd", "out": tmp_path}
    seen = []
    cut = rsnag.minimize(sites(), callback=lambda p: seen.append(p) or p.round == 3, **options)
    assert (cut.status, [p.round for p in seen]) == ("interrupted", [0, 1, 2, 3])
    assert cut.loss == seen[-1].loss
    resumed = rsnag.minimize(sites(), resume=True, **options)
    assert np.array_equal(resumed.x, rsnag.minimize(sites(), method="gd").x)


def test_it_starts_where_it_is_told_to():
    first = rsnag.minimize(sites(), np.ones(8), max_rounds=1).history[0]
    assert first.loss == pytest.approx(LeastSquares(A, b).value_and_gradient(np.ones(8))[0])


def test_it_runs_over_grpc_inside_an_event_loop_in_a_thread():
    async def cell():
        site = SimpleNamespace(dimension=1, value_and_gradient=lambda x: (x @ x - x[0], 2 * x - 1))
        return rsnag.minimize([site], backend="grpc")

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(asyncio.run, cell()).result().x == pytest.approx([0.5])


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "centres.py").write_text("def offset(x, centre):\n    return x - centre\n")
    (tmp_path / "script.py").write_text(
        "import rsnag\n"
        "from centres import offset\n"
        "print('start')\n"
        "class Bowl:\n"
        "    dimension = 1\n"
        "    def __init__(self, centre): self.centre = centre\n"
        "    def value_and_gradient(self, x):\n"
        "        return offset(x[0], self.centre) ** 2, 2 * offset(x, self.centre)\n"
        "print(rsnag.minimize([Bowl(1), Bowl(4)], backend='grpc').x.round(4))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("start\n[2.5]\n", "")


def objective(function, **members):
    return [SimpleNamespace(dimension=2, value_and_gradient=function, **members)]


def bowl(x):
    return (x - 1) @ (x - 1), 2 * (x - 1)


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        ([], {}, "nothing to minimise"),
        ([bowl], {}, "function is not an objective"),
        (objective(lambda x: 1.0), {}, "must return the pair"),
        (objective(lambda x: bowl(x)[::-1]), {}, "value first"),
        (objective(lambda x: (1.0, np.ones(3))), {}, r"shape \(3,\)"),
        (objective(lambda x: (np.nan, x * np.nan)), {}, "not finite"),
        (objective(bowl, smoothness=2.0), {}, "rsnag.Smoothness"),
        (objective(bowl, rows=0), {}, "positive integer"),
        (objective(bowl, directional_derivatives=lambda x, v: []), {"rank": 1}, "one number for"),
        (objective(bowl) + sites(), {}, "same model"),
        (objective(bowl), {"x0": [1.0]}, "2 finite numbers"),
        (objective(bowl), {"x0": "zero"}, "x0 must be"),
        (objective(bowl), {"max_round": 3}, "Did you mean 'max_rounds'"),
        (objective(bowl), {"workers": 3}, "for data files"),
        (objective(bowl), {"method": "adaptive"}, "adaptive"),
        (objective(bowl, lock=threading.Lock()), {"backend": "grpc"}, "cannot be sent"),
    ],
)
def test_bad_input_is_explained(objectives, options, message):
    with pytest.raises(rsnag.InputError, match=message):
        rsnag.minimize(objectives, **options)


def test_an_objectives_own_error_is_named_and_its_traceback_logged(caplog):
    caplog.set_level("DEBUG", "rsnag")
    with pytest.raises(rsnag.RunError, match="objective 0 failed: ZeroDivisionError"):
        rsnag.minimize(objective(lambda x: 1 / 0))
    assert "lambda x: 1 / 0" in caplog.text
