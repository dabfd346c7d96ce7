"""How a method sees a site that trains on minibatches."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from rsnag_common.arrays import Vector
from rsnag_common.problem.oracle import Oracle


class LocalRun(NamedTuple):
    """What a site's steps in one round came to."""

    change: Vector
    moments: Vector
    """For each tensor, the mean square of its gradients."""
    loss: float
    """The mean over the batches."""


class Trainer(Oracle):
    """A network and a site's rows. Each tensor's run of x is in units of its learning rate.

    `loss` is taken on a fixed sample of the rows, since a whole pass costs a third of an epoch.
    """

    @abstractmethod
    def train(
        self, x: Vector, first: int, rates: Sequence[float], moments: Vector | None, seed: int
    ) -> LocalRun:
        """Take a step from x for each rate, on the site's batches from number `first` on.

        `moments` are pooled from earlier rounds. Raises `floats.Overflow` if the steps diverge.
        """

    def gradient(self, point: Vector) -> Vector:
        raise NotImplementedError("a trainer takes no gradient over all of its rows")
