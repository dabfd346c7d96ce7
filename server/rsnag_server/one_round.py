"""One round on the wire: the method's instructions down, and the sites' answers up."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsnag_common import messages as m
from rsnag_common.coding.precision import Digits, Total
from rsnag_common.errors import ProtocolError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import ROUNDS
from rsnag_server.queries import FitQuery


class Answers(NamedTuple):
    decoded: Sequence[Any]
    """One for each of the half's sites."""
    loss: float
    """Pooled, and without the penalty. It is 0 unless it was asked for."""


def query(
    half: CoordinatorHalf, seed: int, want_loss: bool, update: Callable[[Answers | None], Any]
) -> FitQuery:
    """Once every site has answered, the half follows its own instructions too.

    `update` then makes the result. It gets None if some site's loss or gradient is not finite.
    """
    requests, is_masked = _requests(half, seed, want_loss, closing=False), half.problem.is_masked

    def take(results: list[Any]) -> Any:
        answers = (_summed if is_masked else _from_each_site)(half, results, want_loss)
        half.advance(seed)
        return update(answers)

    precisions = [*half.precisions(), *[Digits("loss")] * want_loss] if is_masked else ()
    read = partial(_read, half, want_loss)
    return FitQuery(requests, m.Answer, read, take, precisions, not half.needs_loss)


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


def _read(
    half: CoordinatorHalf, want_loss: bool, site: int, answer: m.Answer
) -> tuple[Any, float] | None:
    if answer.overflow:
        return None
    if want_loss and (answer.loss is None or not math.isfinite(answer.loss)):
        raise ProtocolError("a missing or non-finite loss")
    if not all(map(math.isfinite, answer.payload.numbers)):
        raise ProtocolError("a message with non-finite values")
    return half.decode(site, answer.payload), answer.loss or 0.0


def _from_each_site(half: CoordinatorHalf, answers: list[Any], want_loss: bool) -> Answers | None:
    if None in answers:
        return None
    decoded, losses = zip(*answers, strict=True)
    return Answers(decoded, float(np.dot(half.shares, losses)) if want_loss else 0.0)


def _summed(half: CoordinatorHalf, totals: list[Total], want_loss: bool) -> Answers | None:
    if not all(np.isfinite(total.values).all() for total in totals):
        return None
    loss = totals.pop().values.item() if want_loss else 0.0
    return Answers([half.from_totals(totals)], loss)
