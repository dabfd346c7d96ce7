"""RS-NAG with its constants measured instead of bounded. A step takes two rounds:

1. Sites send the gradient on a seeded block of coordinates, sampled by curvature (`sampler`).
2. Its average goes down, and joins a few directions that everyone keeps (`replica`). Sites send
   the derivatives and curvature along them, which cached margins make cheap, and the coordinator
   takes the Newton step in their span (`subspace`).

A step that raises the loss is shortened, and a run that makes no headway is handed to L-BFGS
(`safeguard`).
"""

from rsnag_common.methods import lbfgs
from rsnag_common.methods.adaptive.coordinator import AdaptiveCoordinator
from rsnag_common.methods.adaptive.forecast import forecast, offers, round_seconds
from rsnag_common.methods.adaptive.worker import AdaptiveWorker
from rsnag_common.methods.base import Method
from rsnag_common.replies.curvature import CURVATURES, HELD

ADAPTIVE = Method(
    AdaptiveCoordinator,
    AdaptiveWorker,
    forecast,
    offers,
    round_seconds,
    successor=lbfgs.taking_over,
    needs_linear_model=True,
    is_literal=False,
    prepares=(HELD, CURVATURES),
)
