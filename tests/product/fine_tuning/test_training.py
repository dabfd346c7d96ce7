"""What fine-tuning computes, against plain PyTorch, and what it leaves in the module."""

import copy
import logging
import random

import numpy as np
import pytest

import rsnag

torch = pytest.importorskip("torch")
nn = torch.nn

from networks import TEST, TRAIN, network, same, site, sites  # noqa: E402

from rsnag.torch import FineTuning, apply, subspace  # noqa: E402
from rsnag.torch.network import Network  # noqa: E402
from rsnag.torch.recipe import draw_up  # noqa: E402


@pytest.mark.parametrize("rank", [120, None])
def test_skewed_sites_learn_and_all_end_with_the_module_that_was_scored(rank, tmp_path, caplog):
    caplog.set_level(logging.INFO, "rsnag")
    group = sites()
    result = rsnag.minimize(group, epochs=6, rank=rank, out=tmp_path)
    assert (result.status, result.report["warnings"]) == ("completed", [])
    assert [k for k in range(1, 8) if f"Finished epoch {k} of 6" in caplog.text] == [*range(1, 7)]

    fresh = apply(network(head_seed=9), tmp_path)
    assert all(same(each.module, fresh) for each in group)
    assert list(fresh.state_dict()) == list(network().state_dict())
    logits, scores = fresh(TEST[0]), result.report["evaluation"]
    assert scores["loss"] == pytest.approx(nn.functional.cross_entropy(logits, TEST[1]).item())
    assert scores["accuracy"] == pytest.approx((logits.argmax(1) == TEST[1]).sum().item() / 150)
    assert scores["accuracy"] > 0.8
    assert [each["rows"] for each in scores["by_site"].values()] == [50] * 3


def test_only_a_subspace_of_that_size_and_the_head_change_and_batch_norm_stays():
    before, group = network(), sites()
    result = rsnag.minimize(group, epochs=1, rank=18)
    assert len(result.x) == 18 + 16 * 3 + 3
    after = group[1].module
    change = {k: v - before.state_dict()[k] for k, v in after.state_dict().items()}
    assert {k for k, v in change.items() if v.any()} == {
        "0.weight",
        "4.weight",
        "7.weight",
        "7.bias",
    }
    for name in ("0.weight", "4.weight"):
        assert torch.linalg.matrix_rank(change[name].flatten(1), rtol=1e-4) == 3
    assert not any(part.training for part in after.modules())
    assert all(each.requires_grad and each.grad is None for each in after.parameters())


def test_dropout_is_on_and_batch_norm_uses_its_pretrained_statistics():
    module, seen = network(), set()
    for part in (module[1], module[6]):
        part.register_forward_hook(lambda part, *_: seen.add((type(part), part.training)))
    rsnag.minimize([site(0, module)], epochs=0.2)
    assert seen == {(nn.BatchNorm1d, False), (nn.Dropout, False), (nn.Dropout, True)}
    assert not torch.equal(module[1].weight, network()[1].weight)
    assert all(map(torch.equal, module.buffers(), network().buffers()))


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = nn.Conv1d(2, 4, 2, groups=2)
        self.attention = nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True)
        self.head = nn.Linear(4, 3)

    def forward(self, x):
        return self.head(self.attention(self.convolution(x)).mean(1))


@pytest.mark.parametrize("rank", [40, None])
def test_the_gradient_is_that_of_the_module_which_is_written(rank):
    torch.manual_seed(0)
    module = Mixed().double()
    recipe = draw_up(module, rank, 0.1, seed=0)
    weights, X = Network(module, recipe), TRAIN[0][:5].double()
    x, direction = np.random.default_rng(0).normal(size=(2, recipe.dimension))
    gradient = torch.zeros(recipe.dimension).double()
    with weights.borrowed(for_training=True):
        weights.load(weights.tensor(x))
        module(X).square().sum().backward()
        weights.gradient(into=gradient)

    def loss(point):
        with weights.borrowed(for_training=False):
            weights.write(point)
            return module(X).square().sum().item()

    rates = np.concatenate([np.full(np.prod(part.shape), part.rate) for part in recipe.parts])
    slope = (loss(x + 1e-6 * direction) - loss(x - 1e-6 * direction)) / 2e-6
    assert (gradient.numpy() * rates) @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("spectrum", [[9, 8, 7, 1, 1, 1], [1] * 6, [1, 0, 0, 0, 0, 0], [0] * 6])
def test_round_off_does_not_move_the_subspace(spectrum):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(8, 6).double(), full_matrices=False)
    weight = left * torch.tensor(spectrum) @ right
    U, V = subspace.bases(weight, (3, 3), seed=1)
    nudged = subspace.bases(weight * (1 + 1e-15 * torch.randn(8, 6).double()), (3, 3), seed=1)
    np.testing.assert_allclose(np.vstack([U, V]), np.vstack(nudged), atol=1e-7)
    np.testing.assert_allclose(V.T @ V, np.eye(3), atol=1e-12)
    assert (
        np.linalg.norm(U.T @ weight.numpy() @ V)
        == pytest.approx(np.linalg.norm(spectrum[:3]), rel=1e-3)
        or spectrum == [1] * 6
    )


def test_sites_count_by_their_rows():
    """The least-squares constant is the mean of all rows, not the mean of the sites' means."""
    module = nn.Linear(1, 1, bias=False)
    module.weight.data.zero_()
    data = [(torch.ones(n, 1), torch.full((n, 1), y)) for n, y in ((300, 1.0), (100, 5.0))]
    group = [FineTuning(module, each, loss=nn.MSELoss()) for each in data]
    rsnag.minimize(group, epochs=6, learning_rate=0.05, local_steps=1)
    assert module.weight.item() == pytest.approx(2.0, abs=0.02)


class Augmented(torch.utils.data.Dataset):
    def __init__(self):
        self.drawn = []

    def __len__(self):
        return 40

    def __getitem__(self, index):
        noise = random.random() + np.random.rand() + torch.rand(()).item()
        self.drawn.append((index, noise))
        return TRAIN[0][12 * index] + noise / 10, TRAIN[1][12 * index]


def test_augmentation_follows_the_seed_and_the_callers_streams_are_left_alone():
    def run(seed):
        data = Augmented()
        group = [site(0, data=data, test=None)]
        states = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        x = rsnag.minimize(group, epochs=2, seed=seed, local_steps=3).x
        assert states[0] == random.getstate()
        assert states[1:] == (np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
        return x, data.drawn[-120:-40]  # the last 40 are scored

    (x, drawn), (again, _), (other, _) = run(0), run(0), run(1)
    assert np.array_equal(x, again)
    assert not np.array_equal(x, other)
    orders = [[index for index, _ in epoch] for epoch in (drawn[:40], drawn[40:])]
    assert sorted(orders[0]) == sorted(orders[1]) == [*range(40)]
    assert orders[0] != orders[1]
    assert len({noise for _, noise in drawn}) == 80


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_module_keeps_its_dtype(dtype):
    module = network().to(dtype)
    result = rsnag.minimize([site(k, module) for k in range(3)], rank=120)
    assert {each.dtype for each in module.parameters()} == {dtype}
    assert result.report["evaluation"]["accuracy"] > 0.7


def test_a_second_run_goes_on_from_the_first():
    group = sites()
    first = rsnag.minimize(group, epochs=1, rank=60)
    tuned = copy.deepcopy(group[0].module)
    second = rsnag.minimize(group, epochs=1, rank=60)
    assert second.report["first_loss"] == pytest.approx(first.loss)
    assert not same(group[0].module, tuned)


@pytest.mark.parametrize("rank", [64, None])
def test_the_pretrained_weights_never_travel(rank):
    def wide():
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Flatten(), nn.Linear(10, 300), nn.Linear(300, 300), nn.Linear(300, 3)
        )

    result = rsnag.minimize([site(k, wide()) for k in range(2)], epochs=0.2, rank=rank)
    setup = result.traffic["by_phase"]["setup"]
    assert setup["bytes_up"] + setup["bytes_down"] < 4 * 4 * 903 < 300 * 300
