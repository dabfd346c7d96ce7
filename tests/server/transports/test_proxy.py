import socket
import threading
import time

import pytest

from rsnag.backends.simulated_link import LinkProxy
from rsnag_common.errors import InputError
from rsnag_proto.channel import Address
from rsnag_server.planning.link import Link


def test_the_proxy_is_never_quicker_than_its_link_and_counts_every_byte():
    def swallow_then_answer(listener):
        with listener.accept()[0] as peer, peer.makefile("rb") as stream:
            peer.sendall(stream.read(50_000)[-3:])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=swallow_then_answer, args=(listener,), daemon=True).start()
        proxy = LinkProxy(Address(*listener.getsockname()), Link.parse("2mbit,100ms"))
        with socket.create_connection((proxy.address.host, proxy.address.port)) as client:
            began = time.monotonic()
            client.sendall(bytes(49_997) + b"end")
            assert client.recv(3, socket.MSG_WAITALL) == b"end"
            assert time.monotonic() - began >= 50_000 * 8 / 2e6 + 0.1
        proxy.close()
    counts = proxy.measurements()
    assert (counts["socket_bytes_up"], counts["socket_bytes_down"]) == (50_000, 3)


def test_links_are_read_in_their_units():
    assert Link.parse("2mbit,20ms") == Link(2e6, 0.02)
    assert Link.parse("1.5 Gbit, 1s") == Link(1.5e9, 1.0)
    for text in ("2mbit", "2mb,20ms", "0mbit,1ms", "-1mbit,1ms", "20ms,2mbit"):
        with pytest.raises(InputError, match="2mbit,20ms"):
            Link.parse(text)
