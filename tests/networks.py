"""Tiny networks and skewed sites for the tests of fine-tuning, built offline."""

import torch
from torch import nn

from rsnag.torch import FineTuning


def network(head_seed=0):
    """A convolution, batch norm, dropout and two linear layers, as if pretrained."""
    torch.manual_seed(0)
    module = nn.Sequential(
        nn.Conv1d(2, 6, 3),
        nn.BatchNorm1d(6),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(18, 16),
        nn.Tanh(),
        nn.Dropout(0.1),
    )
    module[1].running_mean.normal_(0, 0.1)
    torch.manual_seed(100 + head_seed)
    return module.append(nn.Linear(16, 3)).eval()


def rows(count, seed):
    """Sorted by class, so that each run of them is skewed."""
    X = torch.randn(count, 2, 5, generator=torch.Generator().manual_seed(seed))
    y = torch.stack([X[:, 0, :2].sum(1), X[:, 1, 1:3].sum(1), X[:, 0, 3:].sum(1)]).argmax(0)
    order = y.argsort(stable=True)
    return X[order], y[order]


TRAIN, TEST = rows(480, 1), rows(150, 2)
PARTS = slice(0, 200), slice(200, 290), slice(290, 480)


def site(k, module=None, **options):
    """Each has a head of its own, as `from_pretrained` would give it."""
    data = torch.utils.data.TensorDataset(*(column[PARTS[k]] for column in TRAIN))
    test = tuple(column[k::3] for column in TEST)
    options = {"loss": nn.CrossEntropyLoss(), "test": test, **options}
    return FineTuning(
        network(k) if module is None else module, options.pop("data", data), **options
    )


def sites():
    return [site(k) for k in range(3)]


def same(first, second):
    pairs = zip(first.state_dict().items(), second.state_dict().items(), strict=True)
    return all(a == b and torch.equal(one, other) for (a, one), (b, other) in pairs)
