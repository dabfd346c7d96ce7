"""A pretrained module and one site's rows, to be fine-tuned by `rsnag.minimize`."""

import os
import weakref
from typing import Any

import numpy as np
from torch import Tensor, nn

from rsnag.results.model import Model
from rsnag.torch.batches import Batcher, Collate, fingerprint_of
from rsnag.torch.criterion import Criterion, LossFunction
from rsnag.torch.network import Network
from rsnag.torch.recipe import Recipe, draw_up, tensors_of
from rsnag.torch.trainer import TURN, TorchTrainer, seeded
from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.problem.trainer import Trainer
from rsnag_worker.fine_tuning import FineTuningSite

_HASHED_ROWS = 1024

_pretrained: weakref.WeakKeyDictionary[nn.Module, dict[str, Tensor]] = weakref.WeakKeyDictionary()
"""What the last result replaced in each module, so that its run can still be resumed."""


class FineTuning(FineTuningSite):
    """One site: `rsnag.minimize([site, ...], epochs=3, rank=8192)` fine-tunes the module.

    `dataset` and `test` are Datasets or lists of tuples or dicts, which `collate_fn` joins into
    batches. With `loss=None`, a batch is a dict of the module's keyword arguments, and the module
    returns its own `.loss`. Otherwise the loss is `loss(module(inputs), targets)`, a batch's mean.
    The rows of `test` are only scored, at the end.

    Every site must load the same pretrained weights. The module is left as it is until the run
    ends, and then holds the result as ordinary weights.
    """

    def __init__(
        self,
        module: nn.Module,
        dataset: Any,
        batch_size: int = 8,
        collate_fn: Collate | None = None,
        loss: LossFunction | None = None,
        test: Any = None,
    ) -> None:
        self.module = module
        self._criterion = Criterion(module, loss)
        self._data = Batcher(dataset, batch_size, collate_fn)
        self._test = None if test is None else Batcher(test, batch_size, collate_fn, "`test`")
        if self._data.is_stream or (self._test is not None and self._test.is_stream):
            raise InputError(
                "Fine-tuning draws rows by their number, which an IterableDataset cannot give. "
                "Pass a Dataset with __getitem__ and __len__, or a list."
            )
        self.rows = self._data.rows
        self.test_rows = 0 if self._test is None else self._test.rows
        self.batch_size = min(self._data.batch_size, self.rows)
        self.trainable = sum(each.numel() for each in self._criterion.trainable.values())

    @property
    def fingerprint(self) -> bytes:
        rows, size = self._data.spread(_HASHED_ROWS), self.batch_size
        with seeded(0):
            batches = (self._data.take(rows[k : k + size]) for k in range(0, len(rows), size))
            return f"{self.rows} {size} ".encode() + fingerprint_of(batches)

    def propose(self, request: m.Propose) -> m.Proposal:
        with TURN:
            recipe = draw_up(self.module, request.rank, request.learning_rate, request.seed)
        return m.Proposal(recipe.pack(), recipe.dimension, len(recipe.parts))

    def trainer(self, recipe: bytes) -> TorchTrainer:
        with TURN:
            trainer = TorchTrainer(self._criterion, self._data, self._rewound(recipe))
        if self._test is not None:  # a fault in it should not wait for the end
            trainer.scores(np.zeros(trainer.dimension), self._test, self._test.spread(2))
        return trainer

    def scores(self, trainer: Trainer, x: Vector) -> m.FinalScores:
        assert isinstance(trainer, TorchTrainer)
        if self._test is None:
            return m.FinalScores()
        return trainer.scores(x, self._test, range(self._test.rows))

    def finish(self, model: m.FittedModel) -> None:
        """Write the result into the module. Override it to do more then, such as save it."""
        with TURN:
            recipe = self._rewound(model.recipe)
            tensors = tensors_of(self.module)
            _pretrained[self.module] = {part.name: tensors[part.name].data for part in recipe.parts}
            Network(self.module, recipe).write(model.coef)

    def _rewound(self, packed: bytes) -> Recipe:
        """The recipe, with the module's last result undone if only that keeps it from fitting."""
        recipe, tensors = Recipe.unpack(packed), tensors_of(self.module)
        earlier = _pretrained.get(self.module, {})
        if earlier and recipe.mismatch(tensors) and not recipe.mismatch(tensors | earlier):
            for name, data in earlier.items():
                tensors[name].data = data
        return recipe


def apply(module: nn.Module, model: str | os.PathLike[str]) -> nn.Module:
    """Give a fresh copy of the pretrained network the result in a run's folder or model.npz."""
    stored = Model.load(model)
    if not stored.recipe:
        raise InputError(f"{model} is not the result of fine-tuning.")
    recipe, x = Recipe.unpack(stored.recipe), np.ravel(stored.coef)
    if len(x) != recipe.dimension:
        raise InputError(f"the model {model} is damaged. Copy it or fit it again")
    Network(module, recipe).write(x)
    return module
