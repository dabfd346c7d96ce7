"""Passing the sites' public keys on to each other. The coordinator holds no secret of theirs.

An *epoch* of keys lasts until any worker loses its state. Then all make fresh keys, since the new
worker might compute a slightly different reply to a request that its masks have already covered.
"""

import secrets
from collections.abc import Callable

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_server.membership.roster import Roster, Seat

_KEY_BYTES = 32


class KeyExchange:
    def __init__(self, roster: Roster, tell: Callable[[Seat, m.Down], None]) -> None:
        self.is_agreed = False
        """Whether every site has been sent the keys of this epoch."""
        self.epoch = _new_epoch()
        self._roster = roster
        self._tell = tell
        self._offers: dict[Seat, m.Keys] = {}

    def welcome(self, seat: Seat, kept_epoch: int) -> None:
        """A worker has taken its seat, with the keys of this epoch, or 0 for none."""
        if self.is_agreed and kept_epoch == self.epoch:
            return
        asked = [seat]
        if self.is_agreed:
            self.is_agreed, self.epoch, asked = False, _new_epoch(), self._roster.seats
        for each in asked:
            self._offers.pop(each, None)
            if each.connection is not None:
                self._tell(each, m.Rekey(self.epoch))

    def take(self, seat: Seat, keys: m.Keys) -> None:
        if not len(keys.identity) == len(keys.fresh) == _KEY_BYTES:
            raise ProtocolError("public keys of the wrong size")
        if keys.key_epoch == self.epoch and not self.is_agreed:
            self._offers[seat] = keys
            seat.pins_peers = keys.pins_peers

    def agree(self) -> bool:
        """Send all the keys to every site, if that is now possible. Says whether it did."""
        seats = self._roster.seats
        if self.is_agreed or not (self._roster.closed and self._offers.keys() >= set(seats)):
            return False
        offers = ((seat.name, self._offers[seat]) for seat in seats)
        peers = m.Peers(tuple(m.Peer(name, keys.identity, keys.fresh) for name, keys in offers))
        for seat in seats:
            if seat.connection is not None:
                self._tell(seat, peers)
        self.is_agreed = True
        return True


def _new_epoch() -> int:
    return secrets.randbits(31) + 1
