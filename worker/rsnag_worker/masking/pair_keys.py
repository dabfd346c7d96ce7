"""The secret that a site shares with each of its peers for one epoch, and the masks from it.

A pair's key comes from both sites' lasting keys, which say who they are, and from fresh ones, which
are forgotten with the epoch. So a key that is stolen later does not open a stored reply.
"""

from collections.abc import Iterator, Sequence

from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.limits import MIN_MASKED_SITES
from rsnag_worker.masking.identity import public_bytes

_PURPOSE = b"rsnag pairwise masks, version 1"
_NONCE = bytes(16)
"""Every key makes one stream. The nonce begins with the block counter, so it must not count."""


class PairKeys:
    def __init__(
        self, identity: X25519PrivateKey, fresh: X25519PrivateKey, peers: Sequence[m.Peer], job: int
    ) -> None:
        """`peers` are all the job's sites, this one too. Any who were told others get noise."""
        listed = [(peer.identity, peer.fresh) for peer in peers]
        own = public_bytes(identity), public_bytes(fresh)
        if own not in listed or len({key for keys in listed for key in keys}) < 2 * len(peers):
            raise ProtocolError("a list of peers that lacks its keys, or has a key twice")
        if len(peers) < MIN_MASKED_SITES:
            raise ProtocolError(f"a list of fewer than {MIN_MASKED_SITES} sites to mask with")
        self.site, self.sites = listed.index(own), len(peers)
        context = digest(_PURPOSE, str(job).encode(), *(key for keys in listed for key in keys))
        self._keys = {
            other: _pair_key(identity, fresh, peer, context)
            for other, peer in enumerate(peers)
            if other != self.site
        }

    def masks(self, request: bytes, size: int) -> Iterator[tuple[bool, bytes]]:
        """For each peer: whether to add the mask or subtract it, and `size` bytes of it.

        `request` is the digest of all that was asked. The caller sees to it that no digest ever
        serves two different replies.
        """
        zeros = bytes(size)
        for other, key in self._keys.items():
            code = hmac.HMAC(key, hashes.SHA256())
            code.update(request)
            stream = Cipher(algorithms.ChaCha20(code.finalize(), _NONCE), mode=None).encryptor()
            yield self.site < other, stream.update(zeros)


def digest(*fields: bytes) -> bytes:
    """SHA-256 of fields that cannot run into each other."""
    state = hashes.Hash(hashes.SHA256())
    for field in fields:
        state.update(len(field).to_bytes(8, "little"))
        state.update(field)
    return state.finalize()


def _pair_key(
    identity: X25519PrivateKey, fresh: X25519PrivateKey, peer: m.Peer, context: bytes
) -> bytes:
    try:
        lasting = identity.exchange(X25519PublicKey.from_public_bytes(peer.identity))
        passing = fresh.exchange(X25519PublicKey.from_public_bytes(peer.fresh))
    except ValueError:
        raise ProtocolError("a peer's key that is not a valid public key") from None
    return HKDF(hashes.SHA256(), 32, salt=None, info=context).derive(lasting + passing)
