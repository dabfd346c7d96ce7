"""One round on the wire: the method's instructions down, and the sites' answers up."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsnag_common import messages as m
from rsnag_common.coding.precision import Digits
from rsnag_common.errors import ProtocolError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import ROUNDS


class Answers(NamedTuple):
    decoded: Sequence[Any]
    """One for each of the half's sites."""
    loss: float
    """Pooled, and without the penalty. It is 0 unless it was asked for."""


def play(cluster: Cluster, half: CoordinatorHalf, seed: int, want_loss: bool) -> Answers | None:
    """Once every site has answered, the half follows its own instructions too.

    None if some site's loss or gradient is not finite at the new iterate.
    """
    requests = _requests(half, seed, want_loss, closing=False)
    if cluster.masks is None:
        answers = _from_each_site(cluster, half, requests)
    else:
        answers = _summed(cluster, half, requests[0])
    half.advance(seed)
    return answers


def close(cluster: Cluster, half: CoordinatorHalf, seed: int) -> None:
    """A round that only takes the last step, and asks for nothing."""
    requests = _requests(half, seed, want_loss=False, closing=True)
    cluster.exchange(ROUNDS, requests if cluster.masks is None else requests[0], m.Answer)
    half.advance(seed)


def _requests(half: CoordinatorHalf, seed: int, want_loss: bool, closing: bool) -> list[m.Round]:
    """An instruction that is repeated gives one object, which is then serialised once."""
    requests: list[m.Round] = []
    for instruction in half.instructions(seed):
        same = requests and requests[-1].instruction is instruction
        requests.append(requests[-1] if same else m.Round(seed, instruction, want_loss, closing))
    return requests


def _from_each_site(
    cluster: Cluster, half: CoordinatorHalf, requests: list[m.Round]
) -> Answers | None:
    want_loss = requests[0].want_loss

    def read(site: int, answer: m.Answer) -> tuple[Any, float] | None:
        if answer.overflow:
            return None
        if want_loss and (answer.loss is None or not math.isfinite(answer.loss)):
            raise ProtocolError("a missing or non-finite loss")
        if not all(map(math.isfinite, answer.payload.numbers)):
            raise ProtocolError("a message with non-finite values")
        return half.decode(site, answer.payload), answer.loss or 0.0

    answers = cluster.exchange(ROUNDS, requests, m.Answer, read, not half.needs_loss)
    if None in answers:
        return None
    decoded, losses = zip(*answers, strict=True)
    return Answers(decoded, float(np.dot(half.shares, losses)) if want_loss else 0.0)


def _summed(cluster: Cluster, half: CoordinatorHalf, request: m.Round) -> Answers | None:
    precisions = [*half.precisions(), *[Digits("loss")] * request.want_loss]
    totals, _ = cluster.add_up(ROUNDS, request, m.Answer, precisions)
    if not all(np.isfinite(total.values).all() for total in totals):
        return None
    loss = totals.pop().values.item() if request.want_loss else 0.0
    return Answers([half.from_totals(totals)], loss)
