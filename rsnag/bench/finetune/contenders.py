"""Each way to fine-tune that the benchmark compares. All see each row about three times."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import peft
import torch

from rsnag.bench.finetune import plain
from rsnag.bench.finetune.tasks import HeadedEncoder, TuningTask
from rsnag.bench.harness import Measurement, Row, measure
from rsnag.bench.harness.timing import best_of, cpu_seconds
from rsnag.results.reports import total
from rsnag.torch import FineTuning
from rsnag_worker.sources import ObjectiveSource

_EPOCHS = 3
_BATCH = 8
_RANK = 8192
_POOLED_RATE = 1e-4
_LORA_RATE = 0.003
_HEAD_RATES = (0.003, 0.01, 0.03)


class Tuned(NamedTuple):
    values: int
    site_bytes: int | None
    accuracy: float
    loss: float


def pooled(task: TuningTask, seed: int, rate: float | None) -> Tuned:
    """The whole network on all the rows, in batches as large as all the sites' together."""
    module, rows = _built(task, seed), [row for site in task.sites for row in site]
    size, steps = _BATCH * len(task.sites), _steps(task)
    plain.PlainLoop(module, task, rows, size, steps, rate or _POOLED_RATE).take(steps)
    return Tuned(_trained(module), None, *plain.scores(module, task))


def head(task: TuningTask, seed: int, rate: float | None) -> Tuned:
    """Through rsnag, on features that are computed once. The best of a few rates."""
    module = _built(task, seed)
    test, *parts = (plain.features(module, task, rows) for rows in (task.test, *task.sites))

    def tuned(rate: float) -> Tuned:
        layer, loss = torch.nn.Linear(*module.head.weight.shape[::-1]), torch.nn.CrossEntropyLoss()
        sites = [FineTuning(layer, part, _BATCH, loss=loss, test=test) for part in parts]
        return _tuned(_measured(sites, seed=seed, learning_rate=rate))

    return max(map(tuned, [rate] if rate else _HEAD_RATES), key=lambda each: each.accuracy)


def fedavg_lora(task: TuningTask, seed: int, rate: float | None) -> Tuned:
    module = _with_lora(_built(task, seed), rank=4)
    sent = plain.fedavg(module, task, _steps(task), 10, rate or _LORA_RATE)
    return Tuned(_trained(module), sent, *plain.scores(module, task))


def lora(task: TuningTask, seed: int, rate: float | None) -> Tuned:
    """Of rank 1, which has about as many values as the subspace."""
    sites = _sites(_with_lora(_built(task, seed), rank=1), task)
    return _tuned(_measured(sites, seed=seed, learning_rate=rate))


def subspace(task: TuningTask, seed: int, rate: float | None, **options: Any) -> Tuned:
    sites = _sites(_narrowed(_built(task, seed)), task)
    return _tuned(_measured(sites, rank=_RANK, seed=seed, learning_rate=rate, **options))


CONTENDERS: dict[str, Callable[[TuningTask, int, float | None], Tuned]] = {
    "pooled": pooled,
    "head": head,
    "fedavg-lora": fedavg_lora,
    "lora": lora,
    "subspace": subspace,
    "masked": functools.partial(subspace, secure_aggregation=True),
}


def cpu_rows(task: TuningTask) -> list[Row]:
    """One epoch at one site, with set-up, against a plain loop that takes as many batches."""
    rows, steps = task.sites[0], round(len(task.sites[0]) / _BATCH)

    def compared(name: str, module: HeadedEncoder, rank: int | None, rate: float) -> Row:
        def through_rsnag() -> float:
            began = time.process_time()
            site = FineTuning(module, rows, _BATCH, task.collate)
            _measured([site], rank=rank, epochs=1, local_steps=6)
            return time.process_time() - began

        loop = plain.PlainLoop(module, task, rows, _BATCH, steps, rate)
        ours, theirs = best_of(1, through_rsnag, lambda: cpu_seconds(lambda: loop.take(steps)))
        return {"trained": name, "rsnag s": ours, "plain loop s": theirs, "ratio": ours / theirs}

    return [
        compared("lora", _with_lora(_built(task, 0), rank=1), None, _LORA_RATE),
        compared("subspace, against all weights", _built(task, 0), _RANK, _POOLED_RATE),
    ]


def _built(task: TuningTask, seed: int) -> HeadedEncoder:
    torch.manual_seed(seed)
    return task.build()


def _narrowed(module: HeadedEncoder) -> HeadedEncoder:
    """Weights that no optimiser holds are cast once, and not by autocast in every step."""
    if module.is_narrow:
        module.encoder.bfloat16()
    return module


def _with_lora(module: HeadedEncoder, rank: int) -> HeadedEncoder:
    config = peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=["query", "value"])
    peft.inject_adapter_in_model(config, _narrowed(module).encoder)
    for each in module.parameters():
        if each.requires_grad:
            each.data = each.data.float()
    return module


def _steps(task: TuningTask) -> int:
    return round(_EPOCHS * sum(map(len, task.sites)) / len(task.sites) / _BATCH)


def _trained(module: HeadedEncoder) -> int:
    return sum(each.numel() for each in module.parameters() if each.requires_grad)


def _sites(module: HeadedEncoder, task: TuningTask) -> list[FineTuning]:
    count = len(task.sites)
    return [
        FineTuning(module, rows, _BATCH, task.collate, test=task.test[index::count])
        for index, rows in enumerate(task.sites)
    ]


def _measured(sites: Sequence[FineTuning], **options: Any) -> Measurement:
    return measure([ObjectiveSource(f"site {k}", site) for k, site in enumerate(sites)], **options)


def _tuned(run: Measurement) -> Tuned:
    scores, sites = run.report["evaluation"], run.report["communication"]["by_worker"].values()
    busiest = max(total(site, "bytes") for site in sites)
    return Tuned(run.report["parameters"], busiest, scores["accuracy"], scores["loss"])
