"""TorchObjective, against NumPy, scikit-learn and plain autograd."""

import copy
import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from support import RSNAG, classification, free_address, report_in

import rsnag

torch = pytest.importorskip("torch")
nn, TorchObjective = torch.nn, rsnag.torch.TorchObjective


@pytest.fixture(autouse=True)
def seeded_and_single_threaded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0]


class Branching(nn.Linear):
    def forward(self, x):
        out = super().forward(x)
        return out.tanh() if out.abs().sum() > 0 else out


class Tied(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
        self[2].weight = self[0].weight
        self.register_parameter("unused", nn.Parameter(torch.ones(2)))


MODULES = {
    "dropout and batch norm": lambda: nn.Sequential(
        nn.Conv1d(3, 3, 3, padding=1), nn.BatchNorm1d(3), nn.Dropout(), nn.GELU(), nn.Linear(4, 4)
    ),
    "attention": lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
    "recurrent": lambda: Recurrent(4, 4, batch_first=True),
    "branching": lambda: Branching(4, 4),
    "tied and unused": Tied,
}


@pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
def test_both_oracles_agree_with_plain_autograd_and_leave_the_module_alone(make):
    module, X, y = make(), torch.randn(10, 3, 4), torch.randn(10, 3, 4)
    plain = copy.deepcopy(module).eval()
    loss = nn.functional.mse_loss(plain(X), y)
    pieces = torch.autograd.grad(loss, list(plain.parameters()), materialize_grads=True)
    expected = torch.cat([piece.flatten() for piece in pieces]).numpy()

    site = TorchObjective(module, nn.MSELoss(), X, y, batch_size=4, oracle="forward")
    x, directions = site.start(), np.random.default_rng(0).normal(size=(2, site.dimension))
    value, gradient = site.value_and_gradient(x)
    assert [value, site.value(x)] == pytest.approx([loss.item()] * 2, rel=1e-5)
    np.testing.assert_allclose(gradient, expected, atol=1e-5)
    slopes = site.directional_derivatives(x, iter(directions))
    np.testing.assert_allclose(slopes, directions @ expected, atol=1e-4)

    exact, v = TorchObjective(plain.double(), nn.MSELoss(), X, y), 1e-6 * directions[0]
    bend = (exact.value_and_gradient(x + v)[1] - exact.value_and_gradient(x - v)[1]) / 2e-6
    np.testing.assert_allclose(site.hessian_vector(x, directions[0]), bend, atol=1e-3)

    assert all(part.training for part in module.modules())
    assert all(parameter.grad is None for parameter in module.parameters())
    for name, tensor in module.state_dict().items():
        assert torch.equal(tensor, plain.state_dict()[name].to(tensor))


@pytest.mark.parametrize(
    ("oracle", "options"),
    [("backward", {}), ("backward", {"method": "rs-nag", "rank": 2}), ("forward", {"rank": 2})],
)
def test_a_logistic_module_reaches_the_optimum_of_the_numpy_model(oracle, options):
    X, y = classification(features=4)
    module, loss = nn.Linear(4, 1, bias=False).double(), nn.BCEWithLogitsLoss()
    parts = zip(np.split(X, [20]), np.split(y[:, None], [20]), strict=True)
    sites = [TorchObjective(module, loss, part, oracle=oracle) for part in parts]
    assert rsnag.minimize(sites, C=0.1, tol=1e-12, **options).status == "converged"
    expected = rsnag.LogisticRegression(C=0.1, fit_intercept=False).fit(X, y).coef_
    np.testing.assert_allclose(module.weight.detach(), expected, atol=1e-5)


def test_tensors_datasets_batches_and_reductions_give_one_objective():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return zip(X, y, strict=True)

    module, X, y = nn.Linear(3, 2), torch.randn(11, 3), torch.arange(22)[::2] % 4 // 2
    whole = TorchObjective(module, nn.CrossEntropyLoss(), X, y)
    random_state = torch.get_rng_state()
    for loss, data in [
        (nn.CrossEntropyLoss(reduction="sum"), (X.numpy(), y.numpy())),
        (nn.CrossEntropyLoss(reduction="none"), torch.utils.data.TensorDataset(X, y)),
        (nn.functional.cross_entropy, Stream()),
    ]:
        other = TorchObjective(module, loss, data, batch_size=5)
        assert (other.rows, other.fingerprint) == (11, whole.fingerprint)
        results = (np.append(*site.value_and_gradient(whole.start())) for site in (whole, other))
        np.testing.assert_allclose(*results, atol=1e-6)
    assert torch.equal(random_state, torch.get_rng_state())
    assert TorchObjective(nn.Linear(3, 2), loss, X, y).fingerprint == whole.fingerprint
    assert TorchObjective(module, loss, X, 1 - y).fingerprint != whole.fingerprint


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_frozen_parameters_and_the_dtype_stay(dtype):
    module = nn.Sequential(nn.Embedding(5, 3, sparse=True), nn.Linear(3, 1)).to(dtype)
    frozen = module[1].weight.requires_grad_(False).clone()
    site = TorchObjective(module, nn.MSELoss(), torch.arange(5), np.arange(5.0)[:, None])
    result = rsnag.minimize([site], max_rounds=20)
    assert site.dimension == 16
    assert torch.equal(module[1].weight, frozen)
    assert {parameter.dtype for parameter in module.parameters()} == {dtype}
    assert site.value(site.start()) < result.history[0].loss / 100


def test_an_operator_with_one_backward_derivative_alone():
    def loss(output, target):
        return torch.cdist(output, target).diagonal().square().mean()

    X = torch.randn(8, 2)
    arguments = nn.Linear(2, 2).double(), loss, X, 2 * X
    with pytest.raises(rsnag.InputError, match="Use oracle='backward'"):
        rsnag.minimize([TorchObjective(*arguments, oracle="forward")], rank=1)
    site = TorchObjective(*arguments)
    with pytest.raises(NotImplementedError):
        site.hessian_vector(site.start(), site.start())
    result = rsnag.minimize([site], method="nag")
    np.testing.assert_allclose(result.x, [2, 0, 0, 2, 0, 0], atol=1e-4)


def test_bad_input_is_explained():
    module, loss, X = nn.Linear(2, 2), nn.MSELoss(), torch.ones(4, 2)
    for arguments, options, message in [
        ((module, loss, X), {}, "inputs and targets"),
        ((module, loss, X, X[:3]), {}, "same number of rows"),
        ((module, loss, X[:0], X[:0]), {}, "no rows"),
        ((module, loss, X, ["a"] * 4), {}, "tensors or arrays"),
        ((module, loss, X.to_sparse(), X), {}, "Sparse"),
        ((module, loss, torch.utils.data.DataLoader(X)), {}, r"pass its `\.dataset`"),
        ((nn.ReLU(), loss, X, X), {}, "no parameter"),
        ((nn.LazyLinear(2), loss, X, X), {}, "no shape yet"),
        ((module, lambda out, y: out.detach().sum(), X, X), {}, "does not depend"),
        ((module, loss, X, X), {"oracle": "both"}, "'backward' or 'forward'"),
        ((module, loss, X, X), {"batch_size": 0}, "positive"),
    ]:
        with pytest.raises(rsnag.InputError, match=message):
            rsnag.minimize([TorchObjective(*arguments, **options)])


def test_sketches_train_a_network_on_digits():
    X, y = load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X / 16, y, random_state=0)
    network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10)).double()
    site = TorchObjective(network, nn.CrossEntropyLoss(), X, y, batch_size=len(y))
    rsnag.minimize([site], method="rs-nag", sketch="sign", rank=256, max_rounds=400)
    assert np.mean(network(torch.tensor(X_test)).argmax(dim=1).numpy() == y_test) >= 0.95


def test_a_million_parameters_take_a_few_vectors_of_memory():
    module, X = nn.Linear(1000, 1000), torch.randn(8, 1000)
    site = TorchObjective(module, nn.MSELoss(), X, torch.zeros(8, 1000))
    tracemalloc.start()
    try:
        options = {"method": "rs-nag", "sketch": "sign", "rank": 50_000, "max_rounds": 5}
        result = rsnag.minimize([site], **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert site.dimension > 10**6
    assert result.loss < 0.95 * result.history[0].loss
    assert peak < 40 * 8 * site.dimension  # a stored sketch would be 50,000 such vectors


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_the_forward_oracle_stores_no_activations():
    script = Path(__file__).with_name("oracle_memory.py")
    peaks = json.loads(subprocess.check_output([sys.executable, script]))
    assert peaks["forward"] < peaks["backward"] / 3


def test_a_site_runs_its_own_objective(spawn, tmp_path, monkeypatch):
    (tmp_path / "clinic.py").write_text(
        "import torch\n"
        "from rsnag.torch import TorchObjective\n"
        "def objective():\n"
        "    X = torch.linspace(-1, 1, 9)[:, None]\n"
        "    module = torch.nn.Linear(1, 1).double()\n"
        "    return TorchObjective(module, torch.nn.MSELoss(), X, 3 * X + 2)\n"
    )
    monkeypatch.chdir(tmp_path)
    address = free_address()
    serve = spawn(*RSNAG, "serve", "--workers", 1, "--listen", address, "--out", "run")
    work = spawn(*RSNAG, "work", "--objective", "clinic:objective", "--connect", address)
    assert (work.finish(), serve.finish()) == (0, 0)
    assert report_in("run")["status"] == "converged"
    with np.load("run/model.npz") as saved:
        np.testing.assert_allclose(saved["coef"][0], [3, 2], atol=1e-4)


WEIGHTS = torch.tensor([1.0, 8.0, 0.0]).double()


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(weight=WEIGHTS),
        nn.CrossEntropyLoss(),
        lambda out, target: nn.functional.nll_loss(out.log_softmax(1), target, WEIGHTS),
    ],
)
def test_class_weights_and_ignored_rows_count_as_if_pooled(loss):
    torch.manual_seed(0)
    X, y = torch.randn(90, 3).double(), torch.arange(90) // 30
    y[:12] = y[40:45] = -100
    module = nn.Linear(3, 3).double()
    parts = [slice(0, 10), slice(10, 50), slice(50, 90)]
    sites = [TorchObjective(module, loss, X[p], y[p], batch_size=7) for p in parts]
    result = rsnag.minimize(sites, l2=0.1, tol=1e-12)
    pooled = loss(module(X), y) + 0.05 * sum((p**2).sum() for p in module.parameters())
    pooled.backward()
    assert result.loss == pytest.approx(pooled.item(), rel=1e-12)
    assert module.weight.grad.abs().max() < 1e-5


def test_an_unscaled_input_does_not_end_the_run_early():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(100, 2)), rng.normal(5e4, 1e4, 100)]
    y = X[:, :2] @ [1, 2] + 0.1 * rng.normal(size=100)
    module = nn.Linear(3, 1).double()
    result = rsnag.minimize([TorchObjective(module, nn.MSELoss(), X, y[:, None])])
    assert result.status == "converged"
    assert result.loss == pytest.approx(np.linalg.lstsq(np.c_[X, np.ones(100)], y)[1][0] / 100)
