"""What every backend must do. A new one is held to this by being registered."""

import os
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from support import classification, fit, shards

from rsnag.backends import BACKENDS, Placement, launch
from rsnag_common import messages as m
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_proto import wire
from rsnag_server.options import Options
from rsnag_server.transports.base import EventKind
from rsnag_worker.sources import FileSource


@pytest.fixture(scope="module", params=BACKENDS)
def backend(request):
    if request.param == "ray":
        request.getfixturevalue("running_ray")  # one Ray for all, where each would start its own
    return request.param


def receive(transport):
    deadline = time.monotonic() + 90
    while (event := transport.receive(0.1)) is None:
        assert time.monotonic() < deadline
    return event


def open_connections(transport, count):
    events = [receive(transport) for _ in range(count)]
    assert {event.kind for event in events} == {EventKind.OPENED}
    return {wire.decode_up(event.data)[1].name: event.connection for event in events}


def test_links_open_carry_messages_in_order_and_can_be_revived(backend):
    sources = shards(*classification(rows=30), [10])
    with closing(launch(sources, Placement(backend), Options())) as transport:
        connections = open_connections(transport, 2)
        assert sorted(connections) == ["site 0", "site 1"]
        assert transport.receive(0.01) is None

        request = m.Describe(Selection(), want_start=False)
        transport.send(connections["site 1"], wire.encode_down(0, m.Admit(epoch=7)))  # has no reply
        for number in (1, 2, 3):
            transport.send(connections["site 1"], wire.encode_down(number, request))
        events = [receive(transport) for _ in range(3)]
        assert {(event.kind, event.connection) for event in events} == {
            (EventKind.MESSAGE, connections["site 1"])
        }
        replies = [wire.decode_up(event.data) for event in events]
        assert [(number, r.info.rows) for number, r in replies] == [(1, 20), (2, 20), (3, 20)]

        transport.drop(connections["site 0"])
        transport.send(connections["site 0"], wire.encode_down(1, request))
        transport.revive("site 0")
        while (event := receive(transport)).kind is EventKind.CLOSED:
            assert event.connection == connections["site 0"]
        assert event.kind is EventKind.OPENED
        assert event.connection not in connections.values()
        assert wire.decode_up(event.data)[1].name == "site 0"


def test_a_fit_gives_the_same_bits_and_the_same_traffic(backend):
    sources = shards(*classification(density=0.3), [7, 30])
    options = {"method": "rs-nag", "sketch": "sign", "rank": 3, "max_rounds": 80, "seed": 5}
    expected, actual = fit(sources, **options), fit(sources, backend=backend, **options)
    assert np.array_equal(actual.x, expected.x)
    assert actual.report["communication"] == expected.report["communication"]


def test_vectors_above_four_mebibytes_cross(backend):
    X = sp.random_array((8, 600_000), density=1e-4, format="csr", random_state=0)
    sources, options = shards(X, np.arange(8) % 2, 1), {"method": "gd", "max_rounds": 2}
    outcome = fit(sources, backend=backend, **options)
    assert outcome.report["communication"]["by_phase"]["rounds"]["bytes_up"] > 2 * 4 * 2**20
    assert np.array_equal(outcome.x, fit(sources, **options).x)


def test_a_bad_shard_is_reported_and_no_process_is_left(backend, tmp_path):
    (path := tmp_path / "bad.svm").write_text("1 1:2\n0 1:oops\n")
    before = set(psutil.Process(os.getpid()).children(recursive=True))
    with pytest.raises(InputError, match=r"bad\.svm, line 2"):
        fit([FileSource("bad.svm", path)], backend=backend)
    left = set(psutil.Process(os.getpid()).children(recursive=True)) - before
    commands = (process.as_dict(["cmdline"], ad_value=[])["cmdline"] for process in left)
    assert [command for command in commands if "rsnag" in " ".join(command)] == []
