"""Calls and deaths that reach the coordinator late or out of order, as after a partition."""

import pytest

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_proto import wire
from rsnag_server.membership.connections import Membership
from rsnag_server.membership.roster import Roster
from rsnag_server.transports.inprocess import InProcessTransport


class Switchboard(InProcessTransport):
    """One seat, which process 1 holds on connection 1."""

    owns_workers = False

    def __init__(self):
        super().__init__({})
        self.sent, roster = [], Roster(1)
        self.members = Membership(self, roster, 60, lambda *arguments: None)
        self.call(1, process=1)
        roster.close()
        (self.seat,) = roster.seats

    def call(self, connection, process):
        hello = m.Hello(m.PROTOCOL_VERSION, "site", b"shard", process, 0, 0, rng.probe(), 1)
        self.members.opened(connection, wire.encode_up(0, hello))

    def send(self, connection, data):
        self.sent.append((connection, wire.decode_down(data)[1]))

    def revive(self, name):
        pass

    @property
    def refused(self):
        return [connection for connection, message in self.sent if isinstance(message, m.Stop)]


@pytest.mark.parametrize("first", [2, 3], ids=["a process that has died", "its own earlier call"])
def test_a_replacement_is_not_refused_for_a_stale_call_ahead_of_it(first):
    board = Switchboard()
    board.call(2, process=first)
    board.call(3, process=3)
    board.members.closed(1, 0)
    board.members.closed(2, 0)
    assert (board.seat.connection, board.refused) == (3, [])


def test_an_answer_from_before_the_holder_died_refuses_no_later_caller():
    board = Switchboard()
    board.call(2, process=2)
    board.members.closed(2, 0)
    board.call(3, process=3)
    board.members.proved_alive(board.seat)
    board.members.closed(1, 0)
    assert (board.seat.connection, board.refused) == (3, [])


def test_a_duplicate_is_refused_even_if_the_holder_redials_before_it_answers():
    board = Switchboard()
    board.call(2, process=2)
    board.call(3, process=1)
    assert board.sent[-1] == (3, m.Ping())
    board.members.proved_alive(board.seat)
    assert (board.seat.connection, board.refused) == (3, [2])
