"""Lost workers and resumed coordinators under masks: the same model, and no mask used twice."""

import numpy as np
import pytest
from mask_ledger import recording, reuses
from support import classification, fit, named, shards

from rsnag_common import messages as m
from rsnag_common.errors import ProtocolError
from rsnag_common.replies.statement import Summands
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.masking.masker import Masker
from rsnag_worker.masking.pair_keys import PairKeys

SOURCES = shards(*classification(36, 100, density=0.2), 3)
OPTIONS = {"secure_aggregation": True, "standardize": True, "max_rounds": 8, "tol": 0}


def lose_every_nth(monkeypatch, period, survives):
    """A worker acts on a message and is cut off. If it `survives`, the same one calls again."""
    send, revive, count, lost = InProcessTransport.send, InProcessTransport.revive, [0], {}

    def faulty(self, connection, data):
        count[0] += 1
        worker = self._workers.get(connection)
        if count[0] % period or worker is None or isinstance(wire.decode_down(data)[1], m.Stop):
            return send(self, connection, data)
        worker.handle(data)
        lost[worker.name] = self._workers.pop(connection)
        return self._events.append(Event(EventKind.CLOSED, connection))

    def come_back(self, name):
        if not (survives and name in lost):
            return revive(self, name)
        self._connections += 1
        self._workers[self._connections] = worker = lost.pop(name)
        return self._events.append(Event(EventKind.OPENED, self._connections, worker.hello()))

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    monkeypatch.setattr(InProcessTransport, "revive", come_back)


@pytest.mark.parametrize("survives", [False, True])
@pytest.mark.parametrize("method", ["rs-nag", "adaptive", "lbfgs", "newton", "working-set"])
def test_lost_workers_change_nothing_and_reuse_no_mask(method, survives, monkeypatch, tmp_path):
    expected = fit(SOURCES, **named(method), **OPTIONS)
    lose_every_nth(monkeypatch, 13 if survives else 23, survives)
    with recording(tmp_path / "masks"):
        outcome = fit(SOURCES, **named(method), **OPTIONS)
    used, reused = reuses(tmp_path / "masks")
    assert len(outcome.report["faults"]) >= 3
    assert (used > 50, reused) == (True, 0)
    assert outcome.x == pytest.approx(expected.x, abs=1e-8)


def test_the_ledger_would_notice_a_mask_that_is_used_twice(monkeypatch, tmp_path):
    masks = PairKeys.masks
    monkeypatch.setattr(PairKeys, "masks", lambda self, request, size: masks(self, b"", size))
    with recording(tmp_path / "masks"):
        fit(SOURCES, **OPTIONS)
    assert reuses(tmp_path / "masks") == (6, 6)


@pytest.mark.parametrize("method", ["adaptive", "working-set"])
def test_a_resumed_run_rounds_as_an_unbroken_one(method, tmp_path):
    options = {**named(method), **OPTIONS, "max_rounds": 16}
    expected = fit(SOURCES, **options)
    stopped = fit(SOURCES, lambda progress: progress.round >= 6, out=tmp_path, **options)
    assert stopped.report["status"] == "interrupted"
    assert fit(SOURCES, out=tmp_path, resume=True, **options).x == pytest.approx(
        expected.x, abs=1e-9
    )


def agreed(sites=3):
    maskers = [Masker(None, 1) for _ in range(sites)]
    peers = [m.Peer("", each.offer.identity, each.offer.fresh) for each in maskers]
    for masker in maskers:
        masker.agree(peers, 7)
    return maskers, peers


def test_a_repeated_request_gets_the_stored_bytes_and_an_old_one_nothing():
    (masker, *_), _ = agreed()
    asked = m.SumRequest(b"", (m.Scale(2, 0, 16),))
    first, again = (
        masker.mask(5, b"x", asked, Summands(None, [np.full(9, v)])) for v in (1.0, 2.0)
    )
    assert first == again
    other = masker.mask(5, b"y", asked, Summands(None, [np.ones(9)]))
    assert other.payload.values[:4] != first.payload.values[:4]
    with pytest.raises(ProtocolError):
        masker.mask(4, b"x", asked, Summands(None, [np.ones(9)]))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda peers: peers[:2],
        lambda peers: peers[1:] + peers[1:2],
        lambda peers: [*peers, peers[0]],
        lambda peers: [*peers[:2], m.Peer("", bytes(32), b"\1" + bytes(31))],
    ],
)
def test_a_list_of_peers_that_would_not_hide_a_site_is_refused(spoil):
    maskers = [Masker(None, 1) for _ in range(3)]
    peers = [m.Peer("", each.offer.identity, each.offer.fresh) for each in maskers]
    with pytest.raises(ProtocolError):
        maskers[0].agree(spoil(peers), 7)
