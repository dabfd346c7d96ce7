"""What a site that fine-tunes a network sends, apart from its rounds."""

from dataclasses import dataclass

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import Vector
from rsnag_common.problem.oracle import Oracle
from rsnag_common.replies.curvature import LOSS
from rsnag_common.replies.statement import Disclosure, Mean, Own, Statement, Sum, Summands

_RECIPE = Disclosure(
    "the first site only: the names and hashes of its network's tensors, each layer's scale, and "
    "the starting values of its head and adapters",
    ("fine-tuning",),
)
_SCORES = Disclosure(
    "how many held-out rows it has, their summed loss, and how many are classified rightly",
    ("fine-tuning",),
)


@dataclass(frozen=True)
class FirstLoss(m.Statistic):
    loss: float = 0.0


@dataclass(frozen=True)
class RecallFirstLoss(m.Question):
    """The pretrained network's loss, on the rows that an audit scores."""

    def answer(self, oracle: Oracle, point: Vector) -> FirstLoss:
        return FirstLoss(oracle.loss(np.zeros(oracle.dimension)))


class _FinalScoresStatement(Statement):
    def summands(self, request: m.Finish, reply: m.FinalScores, share: float) -> Summands:
        return super().summands(request, reply, share)._replace(is_empty=not reply.rows)


FIRST_LOSS = Statement(FirstLoss, {"loss": Mean(LOSS)})
PROPOSAL = Statement(
    m.Proposal, {"recipe": Own(_RECIPE), "dimension": Own(None), "tensors": Own(None)}
)
FINAL_SCORES = _FinalScoresStatement(
    m.FinalScores,
    dict.fromkeys(("rows", "weight", "loss", "classified", "correct"), Sum(_SCORES)),
)
