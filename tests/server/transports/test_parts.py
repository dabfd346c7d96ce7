"""Messages in parts: what goes on the wire, and how much of it may be on the way."""

import threading
from collections import deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsnag_proto.parts import Framing, Window


def carry(messages, offer):
    """The frames each way, and the messages that come out at the far end."""
    near, far, there, back, arrived = Framing(), Framing(), [], [], []

    def acknowledge():
        for frame in far.outgoing():
            back.append(frame)
            assert near.receive(frame) is None

    for end in near, far:
        end.use_parts(2, offer)
    for message in messages:
        near.send(message)
    near.finish()
    (thread := threading.Thread(target=acknowledge, daemon=True)).start()
    for frame in near.outgoing():
        there.append(frame)
        if (message := far.receive(frame)) is not None:
            arrived.append(message)
    far.finish()
    thread.join()
    return there, back, arrived


@given(st.lists(st.tuples(st.binary(max_size=3), st.sampled_from([0, 1, 683, 2048, 9001]))))
def test_any_messages_arrive_whole_and_in_order(recipes):
    messages = [piece * times for piece, times in recipes]
    assert carry(messages, "2")[2] == messages


@pytest.mark.parametrize("size, offer", [(2048, "2"), (10**6, None), (10**6, "nan"), (10**6, "0")])
def test_short_messages_and_peers_without_parts_get_the_bare_bytes(size, offer):
    message = b"\x08" * size
    assert carry([message], offer) == ([message], [], [message])


def test_a_message_that_a_fast_link_has_carried_before_goes_in_one_part():
    window, now, counts = Window(30), 0.0, []
    for _ in range(4):
        remaining, parts = 100_000, 0
        while remaining or window.in_flight:
            while size := window.next_part(remaining):
                window.sent(size, now)
                remaining, parts = remaining - size, parts + 1
            window.acknowledged(now := now + 0.001)
        counts.append(parts)
    assert counts[0] > 4 and counts[-1] == 1


def test_a_sender_whose_peer_is_gone_ends_and_what_arrived_is_counted():
    near, far = Framing(), Framing()
    for end in near, far:
        end.use_parts(30, "30")
    near.send(bytes(10**6))
    near.peer_gone()
    near.finish()
    frames = list(near.outgoing())
    assert [far.receive(frame) for frame in frames] == [None, None]
    assert far.unfinished == sum(map(len, frames)) - 2 == 16_380


@pytest.mark.parametrize("round_trip", [0.001, 0.1, 0.7])
@pytest.mark.parametrize("bits_per_second", [1e4, 6.4e4, 1e6, 1e8])
def test_the_window_fills_a_link_and_keeps_its_queue_short(bits_per_second, round_trip):
    """Two minutes of a link with an endless buffer, at the default ping timeout of 20 s."""
    window, due, rate = Window(30), deque(), bits_per_second / 8
    now = free = longest_wait = 0.0
    sent = 0
    while sent < 120 * rate:
        while size := window.next_part(10**12):
            window.sent(size, now)
            sent, free = sent + size, max(free, now) + size / rate
            longest_wait = max(longest_wait, free - now)
            due.append(free + round_trip)
        window.acknowledged(now := due.popleft())
    assert sent / rate > 0.85 * free
    assert longest_wait < (20 if bits_per_second < 6e4 else 20 / 3)
