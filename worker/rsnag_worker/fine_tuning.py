"""A site that fine-tunes a network. The worker knows no torch: see `rsnag.torch.FineTuning`."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.problem.trainer import Trainer
from rsnag_common.schema.columns import Selection
from rsnag_worker.setup import Setup


class FineTuningSite(ABC):
    rows: int
    test_rows: int
    batch_size: int
    trainable: int
    """How many of the network's values require gradients."""

    @property
    @abstractmethod
    def fingerprint(self) -> bytes:
        """Identifies the data. The weights are checked against the recipe."""

    @abstractmethod
    def propose(self, request: m.Propose) -> m.Proposal:
        """Draw up the recipe that all sites will follow."""

    @abstractmethod
    def trainer(self, recipe: bytes) -> Trainer:
        """Raises InputError if the network is not the recipe's."""

    @abstractmethod
    def scores(self, trainer: Trainer, x: Vector) -> m.FinalScores:
        """Of the held-out rows."""

    @abstractmethod
    def finish(self, model: m.FittedModel) -> None:
        """Take up the result. It may be called more than once."""


class FineTuningSetup(Setup):
    def __init__(self, site: FineTuningSite, name: str) -> None:
        self._site = site
        self.fingerprint = hashlib.sha256(site.fingerprint + name.encode()).digest()[:16]

    @property
    def weight(self) -> float:
        return float(self._site.rows)

    @property
    def has_test(self) -> bool:
        return self._site.test_rows > 0

    def describe(self, request: m.Describe) -> m.Description:
        site, policy = self._site, self.policy
        if request.revision < 2:
            text = "it fine-tunes a network, which needs rsnag 0.3 at the coordinator."
            raise InputError(text, redacted=text)
        policy.apply(policy.too_few(site.rows, "the objective"))
        if site.test_rows:
            policy.apply(policy.too_few(site.test_rows, "the set to score"))
        return m.Description(dimension=site.trainable, rows=site.rows, batch_size=site.batch_size)

    def propose(self, request: m.Propose) -> m.Proposal:
        return self._site.propose(request)

    def recentre(self, request: m.Recentre) -> m.Totals:
        return m.Totals(self.weight, 0.0, 1.0, 1, 0.0)

    def define(self, request: m.Define) -> tuple[Trainer, m.Curvature]:
        self._recipe = request.recipe
        self._trainer = self._site.trainer(request.recipe)
        return self._trainer, m.Curvature(0, 0, 0, 0, held=self._trainer.dimension, nonzeros=0)

    def finish(self, x: Vector, keep: Callable[[m.FittedModel], None] | None) -> m.FinalScores:
        """The site holds the result already, so nothing is sent down for it to `keep`."""
        model = m.FittedModel(None, Selection(), x, np.zeros(1), self._recipe)
        if keep is not None:
            keep(model)
        scores = self._site.scores(self._trainer, x)
        self._site.finish(model)
        return scores
