import pytest
from support import classification, fit, shards

from rsnag_worker.worker import Worker

SKETCHED = {"method": "rs-nag", "sketch": "sign", "rank": 4, "tol": 0}


def test_a_round_is_r_scalars_each_way_whatever_d_is():
    traffic = [
        fit(shards(*classification(features=d), 3), max_rounds=50, **SKETCHED).report[
            "communication"
        ]
        for d in (10, 5000)
    ]
    narrow, wide = (each["by_phase"] for each in traffic)
    assert narrow["rounds"] == wide["rounds"]
    assert wide["rounds"]["scalars_up"] == wide["rounds"]["scalars_down"] == 50 * 3 * 4
    assert wide["setup"]["scalars_up"] == narrow["setup"]["scalars_up"] < 3 * 20
    assert wide["setup"]["bytes_down"] < narrow["setup"]["bytes_down"] + 3 * 10


@pytest.mark.parametrize("method", ["rs-nag", "lbfgs", "auto"])
def test_totals_are_what_the_workers_were_handed_and_gave_back(method, monkeypatch):
    seen = {"bytes_up": 0, "bytes_down": 0}
    hello, handle = Worker.hello, Worker.handle

    def count(request, reply):
        seen["bytes_down"] += len(request)
        seen["bytes_up"] += len(reply or b"")
        return reply

    monkeypatch.setattr(Worker, "hello", lambda self: count(b"", hello(self)))
    monkeypatch.setattr(Worker, "handle", lambda self, frame: count(frame, handle(self, frame)))
    outcome = fit(shards(*classification(), 3), method=method, standardize=True, constants="exact")
    traffic = outcome.report["communication"]
    assert {key: traffic[key] for key in seen} == seen
    for key in ("scalars_up", "scalars_down", "bytes_up", "bytes_down"):
        for view in ("by_phase", "by_worker"):
            assert sum(part[key] for part in traffic[view].values()) == traffic[key]
    assert outcome.history[-1].bytes == sum(seen.values())
    assert [row.round for row in outcome.history] == sorted({row.round for row in outcome.history})


def test_the_meter_agrees_with_the_sockets_up_to_framing():
    sources, rounds = shards(*classification(features=400)), 200
    options = {**SKETCHED, "rank": 100, "max_rounds": rounds, "link": "1gbit,0ms"}
    report = fit(sources, backend="grpc", simulate_link=True, **options).report
    for direction in ("up", "down"):
        framing = report["link"][f"socket_bytes_{direction}"]
        framing -= report["communication"][f"bytes_{direction}"]
        # gRPC adds 5 bytes to a message and HTTP/2 adds 9; the rest is pings and the handshake.
        assert 14 <= framing / (2 * rounds) < 60
