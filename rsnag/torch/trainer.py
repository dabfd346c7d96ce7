"""The steps that a site takes in a round of fine-tuning, and its scores."""

import math
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from rsnag.torch.batches import Batch, Batcher
from rsnag.torch.criterion import Criterion, LossWatcher, in_mode, require_gradient
from rsnag.torch.network import Network
from rsnag.torch.recipe import Recipe
from rsnag.torch.weighing import Scales
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.coding.floats import Overflow
from rsnag_common.errors import InputError, RsnagError, RunError
from rsnag_common.messages import FinalScores
from rsnag_common.problem.trainer import LocalRun, Trainer

_SAMPLED_ROWS = 64
_DIVERGED = 100
"""A round's loss above this many times the first, or than 1 if that is more, ends the run."""
_BETA1 = 0.6
_OWN_SHARE = 0.1
"""The second moment is at least this share of the round's own, which bounds a step."""

TURN = threading.RLock()
"""Sites in one process share its random streams, and may share a module."""


class TorchTrainer(Trainer):
    def __init__(self, criterion: Criterion, data: Batcher, recipe: Recipe) -> None:
        self.dimension = recipe.dimension
        self._criterion, self._data, self._seed = criterion, data, recipe.seed
        self._sizes = [math.prod(part.shape) for part in recipe.parts]
        self._network = Network(criterion.module, recipe)
        start = np.zeros(self.dimension)
        with self._scoring(start), _rejection("a batch"):
            self._scales = Scales(criterion, data, min(max(data.batch_size, 4), 16))
        self._first_loss = self._sampled_loss(start)

    def train(
        self, x: Vector, first: int, rates: Sequence[float], moments: Vector | None, seed: int
    ) -> LocalRun:
        network, module = self._network, self._criterion.module
        point = network.tensor(x)
        adam = _BlockAdam(point, self._sizes, moments)
        losses = []
        # Sites of different sizes draw different masks for dropout.
        with seeded(rng.word(seed, self._data.rows)), network.borrowed(True), _training(module):
            for rows, rate in zip(self._batches(first, len(rates)), rates, strict=True):
                network.load(point)
                with _rejection(f"the batch of rows {_listed(rows)}"):
                    loss = self._backward(self._data.take(rows), len(rows))
                if loss is not None:
                    losses.append(loss)
                    network.gradient(into=adam.gradient)
                    adam.step(rate)
        mean = float(np.mean(losses)) if losses else 0.0
        change = (point - network.tensor(x)).cpu().double().numpy()
        if not (
            abs(mean) < _DIVERGED * max(abs(self._first_loss), 1) and np.isfinite(change).all()
        ):
            raise Overflow
        return LocalRun(change, adam.own_moments(), mean)

    def loss(self, point: Vector) -> float:
        return self._sampled_loss(point) if point.any() else self._first_loss

    def _sampled_loss(self, x: Vector) -> float:
        scores = self.scores(x, self._data, self._data.spread(_SAMPLED_ROWS))
        return scores.loss / scores.weight if scores.weight else 0.0

    def scores(self, x: Vector, data: Batcher, rows: Sequence[int]) -> FinalScores:
        """Sums over these rows, for the module as `write` would leave it, in eval mode."""
        size, found = data.batch_size, []
        with self._scoring(x):
            for first in range(0, len(rows), size):
                batch = rows[first : first + size]
                with _rejection(f"the batch of rows {_listed(batch)}"):
                    each = self._scales.weigh(data.take(batch), len(batch))
                if not math.isfinite(each.total):
                    raise _not_finite(batch, has_moved=bool(x.any()))
                found.append((each.weight, each.total, each.seen.classified, each.seen.correct))
        weight, loss, classified, correct = np.sum(found, axis=0).tolist()
        return FinalScores(len(rows), weight, loss, int(classified), int(correct))

    @contextmanager
    def _scoring(self, x: Vector) -> Iterator[None]:
        network, module = self._network, self._criterion.module
        with seeded(self._seed), network.borrowed(False), in_mode(module, False), torch.no_grad():
            network.write(x)
            yield

    def _batches(self, first: int, count: int) -> Iterator[list[int]]:
        """The site goes through its rows again and again, each time in a new seeded order."""
        rows, size = self._data.rows, min(self._data.batch_size, self._data.rows)
        start, end = first * size, (first + count) * size
        passes = range(start // rows, (end - 1) // rows + 1)
        order = np.concatenate([rng.permutation(rng.word(self._seed, k), rows) for k in passes])
        yield from order[start % rows :][: end - start].reshape(count, size).tolist()

    def _backward(self, batch: Batch, rows: int) -> float | None:
        """The batch's loss. None if no target in it counts, so that its mean is 0/0."""
        loss = self._criterion({}, batch).mean()
        if self._criterion.is_summed:
            loss = loss / rows
        if not math.isfinite(value := loss.item()):
            with LossWatcher() as seen, torch.no_grad():
                again = self._criterion({}, batch)
            if seen.divisor(again, rows, by_hand=True):
                raise Overflow
            return None
        require_gradient(loss)
        torch.autograd.backward(loss)
        return value


class _BlockAdam:
    """Adam with one second moment for each tensor, which begins each round from the pooled one."""

    def __init__(self, point: Tensor, sizes: list[int], pooled: Vector | None) -> None:
        self.gradient = torch.zeros_like(point)
        self._mean = torch.zeros_like(point)
        self._blocks = [each.split_with_sizes(sizes) for each in (point, self.gradient, self._mean)]
        self._sizes = np.maximum(sizes, 1)
        self._pooled = pooled
        self._squares = np.zeros(len(sizes))
        self._steps = 0

    def own_moments(self) -> Vector:
        return self._squares / max(self._steps, 1)

    def step(self, rate: float) -> None:
        points, gradients, means = self._blocks
        self._steps += 1
        self._mean.lerp_(self.gradient, 1 - _BETA1)
        norms = np.array(torch.stack([each.norm() for each in gradients]).tolist())
        self._squares += norms**2 / self._sizes
        moments = self.own_moments()
        if self._pooled is not None:
            moments = np.maximum(self._pooled, _OWN_SHARE * moments)
        factors = rate / (1 - _BETA1**self._steps) / (np.sqrt(moments) + 1e-12)
        for point, mean, factor in zip(points, means, factors.tolist(), strict=True):
            point.sub_(mean, alpha=factor)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the global streams that dropout and augmentation draw from, and puts them back."""
    uses_cuda = torch.cuda.is_initialized()  # type: ignore[no-untyped-call]
    devices = range(torch.cuda.device_count() if uses_cuda else 0)
    with TURN, torch.random.fork_rng(devices):
        states = random.getstate(), np.random.get_state()
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def _training(module: nn.Module) -> Iterator[None]:
    """Dropout is on. Batch norm keeps its pretrained statistics, since a site's own are skewed."""
    with in_mode(module, training=True), torch.enable_grad():
        for part in module.modules():
            if getattr(part, "running_mean", None) is not None:
                part.training = False
        yield


@contextmanager
def _rejection(what: str) -> Iterator[None]:
    try:
        yield
    except (RsnagError, Overflow):
        raise
    except Exception as error:
        raise InputError(
            f"the module or its loss rejected {what} ({type(error).__name__}: {error}). Check "
            "that a batch has the module's arguments, and that the labels are in its range.",
            redacted="the module or its loss rejected a batch.",
        ) from error


def _not_finite(rows: Sequence[int], has_moved: bool) -> RsnagError:
    text = f"the loss of the rows {_listed(rows)} is not finite"
    if has_moved:
        return RunError(f"{text}. Check them for NaN, and if the run diverged, lower its rate.")
    return InputError(f"{text}. Check them for NaN.", redacted="its loss is not finite.")


def _listed(rows: Sequence[int]) -> str:
    return ", ".join(map(str, rows[:32])) + ", …" * (len(rows) > 32)
