"""The baselines that are plain PyTorch: one loop over some rows, and FedAvg of several."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from rsnag.bench.finetune.tasks import HeadedEncoder, Rows, TuningTask

_HEAD_RATE = 0.004


class PlainLoop:
    """Adam with a linear warm-up and decay. It keeps its moments from one call to the next."""

    def __init__(
        self,
        module: HeadedEncoder,
        task: TuningTask,
        rows: Rows,
        size: int,
        steps: int,
        rate: float,
    ) -> None:
        self._module = module
        body = [each for each in module.encoder.parameters() if each.requires_grad]
        head = {"params": module.head.parameters(), "lr": max(rate, _HEAD_RATE)}
        groups: Any = [{"params": body}, head]
        self._adam = torch.optim.Adam(groups, rate)
        self._schedule = torch.optim.lr_scheduler.LambdaLR(
            self._adam, lambda step: min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps))
        )
        data: Any = rows
        loader = DataLoader(data, size, shuffle=True, collate_fn=task.collate, drop_last=True)
        self._batches: Iterator[Any] = itertools.chain.from_iterable(itertools.repeat(loader))

    def take(self, steps: int) -> None:
        self._module.train()
        for batch in itertools.islice(self._batches, steps):
            self._adam.zero_grad()
            self._module(**batch).backward()
            self._adam.step()
            self._schedule.step()


def fedavg(
    module: HeadedEncoder, task: TuningTask, steps: int, local_steps: int, rate: float
) -> int:
    """Returns a site's bytes: its trained values as float32, both ways, without any headers."""
    trained = [each for each in module.parameters() if each.requires_grad]
    loops = [PlainLoop(module, task, rows, 8, steps, rate) for rows in task.sites]
    total, sent = sum(map(len, task.sites)), 0
    x = nn.utils.parameters_to_vector(trained).detach()
    for first in range(0, steps, local_steps):
        mean = torch.zeros_like(x)
        for loop, rows in zip(loops, task.sites, strict=True):
            nn.utils.vector_to_parameters(x.clone(), trained)
            loop.take(min(local_steps, steps - first))
            mean += len(rows) / total * nn.utils.parameters_to_vector(trained).detach()
        x = mean
        sent += 2 * 4 * len(x)
    nn.utils.vector_to_parameters(x, trained)
    return sent


@torch.no_grad()
def features(
    module: HeadedEncoder, task: TuningTask, rows: Rows
) -> tuple[torch.Tensor, torch.Tensor]:
    """What the head sees of these rows, and their labels."""
    module.eval()
    batches = [dict(task.collate(rows[first : first + 32])) for first in range(0, len(rows), 32)]
    labels = torch.cat([batch.pop("labels") for batch in batches])
    return torch.cat([module.features(**batch) for batch in batches]), labels


def scores(module: HeadedEncoder, task: TuningTask) -> tuple[float, float]:
    """The accuracy and the loss on the test rows."""
    inputs, labels = features(module, task, task.test)
    logits = module.head(inputs).detach()
    accuracy = (logits.argmax(1) == labels).float().mean()
    return accuracy.item(), nn.functional.cross_entropy(logits, labels).item()
