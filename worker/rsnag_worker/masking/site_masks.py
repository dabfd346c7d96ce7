"""What a worker does in a job with secure aggregation: agree on keys, and send only masked sums."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.replies import REPLIES
from rsnag_common.replies.statement import SEEN, Summands
from rsnag_proto import wire
from rsnag_worker.masking.masker import Masker
from rsnag_worker.policy import Policy


class SiteMasks:
    """It lasts until the worker is told to start over, and its keys go with it."""

    def __init__(self, identity: X25519PrivateKey | None, policy: Policy, job: int) -> None:
        self._identity = identity
        self._policy = policy
        self._job = job
        self._masker: Masker | None = None

    @property
    def key_epoch(self) -> int:
        """Of the keys that it has agreed on, or 0."""
        masker = self._masker
        return masker.epoch if masker is not None and masker.is_agreed else 0

    def rekey(self, epoch: int) -> m.Keys:
        self._masker = Masker(self._identity, epoch)
        return replace(self._masker.offer, pins_peers=self._policy.peers is not None)

    def agree(self, peers: m.Peers) -> None:
        if self._masker is None:
            raise ProtocolError("a list of peers before it had made its keys")
        self._policy.apply(self._policy.strangers(peers.sites, self._masker.offer.identity))
        self._masker.agree(peers.sites, self._job)

    def in_the_clear(self, reply: m.Up | Summands) -> m.Up:
        """The reply to a request that asked for no sum. It must need none."""
        if isinstance(reply, m.Done):
            return reply
        self._agreed()
        if not isinstance(reply, Summands) and not _needs_masks(reply):
            visible: m.Up = REPLIES[type(reply)].visible(reply)
            return reply if isinstance(reply, m.Answer) else visible
        text = "it was asked for its own numbers, unmasked, in a job with --secure-aggregation."
        raise InputError(text, redacted=text)

    def masked(
        self, number: int, request: m.Down, asked: m.SumRequest, summands: Summands
    ) -> m.Masked:
        frame = asked.request
        if isinstance(request, m.HoldOut | m.Impute):  # each site shuffles with a seed of its own
            frame = wire.encode_down(number, replace(request, fold=replace(request.fold, seed=0)))
        reply = self._agreed().mask(number, frame, asked, summands)
        if summands.visible is None:
            return reply
        return replace(reply, visible=wire.encode_up(0, summands.visible))

    def _agreed(self) -> Masker:
        if self._masker is None or not self._masker.is_agreed:
            raise ProtocolError("a request before the sites had agreed on keys")
        return self._masker


def _needs_masks(reply: m.Up) -> bool:
    if isinstance(reply, m.Answer | m.WorkerInit):
        return reply != m.Answer(m.Payload())
    statement = REPLIES[type(reply)]
    return statement.is_summed and any(how != SEEN for _, how in statement.disclosures(reply))
