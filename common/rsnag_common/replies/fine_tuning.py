"""What a site that fine-tunes a network sends, apart from its rounds."""

from rsnag_common import messages as m
from rsnag_common.replies.curvature import LOSS
from rsnag_common.replies.statement import Disclosure, Mean, Own, Statement, Sum

_RECIPE = Disclosure(
    "the first site only: the names and hashes of its network's tensors, each layer's scale, and "
    "the starting values of its head and adapters",
    ("fine-tuning",),
)
_SCORES = Disclosure(
    "how many held-out rows it has, their summed loss, and how many are classified rightly",
    ("fine-tuning",),
)

PROPOSAL = Statement(
    m.Proposal, {"recipe": Own(_RECIPE), "dimension": Own(None), "tensors": Own(None)}
)
FINAL_SCORES = Statement(
    m.FinalScores,
    {
        **dict.fromkeys(("rows", "weight", "loss", "classified", "correct"), Sum(_SCORES)),
        "first_loss": Mean(LOSS),
    },
)
