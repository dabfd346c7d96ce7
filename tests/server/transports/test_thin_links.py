"""Real processes on shaped links, where one message takes far longer than a ping may."""

import signal
import time

import numpy as np
import pytest
import scipy.sparse as sp
from netlab import lab  # noqa: F401
from support import RSNAG, coefficients_in, fit, model, report_in, rsnag, wait_for, write_libsvm

from rsnag.backends.local_files import file_sources

FEATURES = 25_000
"""A vector is 200 kB, which takes 6 s at this rate. A ping may take 2 s, or 4 s for the worker."""
RATE = "256kbit"
JOB = ["--method", "gd", "--max-rounds", 1, "--worker-timeout", 6]
PATIENCE = ["--connect-timeout", 12]


@pytest.fixture(scope="module")
def shard(tmp_path_factory):
    X = sp.random_array((6, FEATURES), density=0.01, random_state=0).toarray()
    X[0, -1] = 1
    return write_libsvm(tmp_path_factory.mktemp("wide") / "wide.svm", X, np.arange(6) % 2)


@pytest.fixture
def start(lab, shard, tmp_path):  # noqa: F811
    def start(forwarded):
        hub, site = lab.host("hub"), lab.host("site")
        site.shape(RATE, queue="60s")
        address = f"{hub.ip}:7070"
        serve = ["serve", "--insecure", "--listen", address, "--workers", 1, "--out", tmp_path]
        coordinator = hub.spawn(*RSNAG, *serve, *JOB)
        if forwarded:  # one at each end of the link, to swallow what goes either way
            address = site.forward(hub.forward(address))
        wait_for(lambda: "Listening" in coordinator.log)
        worker = site.spawn(*RSNAG, "work", shard, "--insecure", "--connect", address, *PATIENCE)
        return coordinator, worker, site

    return start


def assert_is_unfaulted(folder, shard):
    expected = model(fit(file_sources([shard], 1), method="gd", max_rounds=1))
    np.testing.assert_allclose(
        coefficients_in(folder), np.append(expected.coef, expected.intercept)
    )


@pytest.mark.parametrize("forwarded", [False, True], ids=["direct", "forwarded"])
@pytest.mark.long
def test_long_messages_either_way_lose_no_one(forwarded, start, shard, tmp_path):
    coordinator, worker, site = start(forwarded)
    assert [coordinator.finish(), worker.finish()] == [0, 0], coordinator.log
    assert "Lost" not in coordinator.log and "is back" not in coordinator.log
    traffic = report_in(tmp_path)["communication"]
    for metered, counted in [("bytes_up", site.bytes_sent), ("bytes_down", site.bytes_received)]:
        assert 8 * FEATURES < traffic[metered] < counted() < 1.35 * traffic[metered]
    assert_is_unfaulted(tmp_path, shard)


@pytest.mark.parametrize("fault, forwarded", [("cut", True), ("freeze", False)])
def test_a_loss_in_mid_message_is_noticed_and_metered(fault, forwarded, start, shard, tmp_path):
    coordinator, worker, site = start(forwarded)
    wait_for(lambda: site.bytes_sent() > 120_000)
    site.cut() if fault == "cut" else worker.send_signal(signal.SIGSTOP)
    began = time.monotonic()
    wait_for(lambda: "Lost wide.svm" in coordinator.log)
    assert time.monotonic() - began < 3 + 3  # the silence allowed, and as much for a busy machine
    wasted = site.bytes_sent()
    site.shape("100mbit")
    site.mend() if fault == "cut" else worker.send_signal(signal.SIGCONT)
    assert [coordinator.finish(), worker.finish()] == [0, 0], coordinator.log
    recovery = report_in(tmp_path)["communication"]["by_phase"]["recovery"]
    assert 0.6 * wasted < recovery["bytes_up"] < wasted
    assert_is_unfaulted(tmp_path, shard)


def test_the_simulated_link_loses_no_one_either(shard, tmp_path):
    link = ["--link", f"{RATE},20ms", "--simulate-link"]
    done = rsnag("fit", shard, "--workers", 1, *JOB, *link, "--out", tmp_path)
    assert done.returncode == 0 and "Lost" not in done.stderr, done.stderr
    assert report_in(tmp_path)["seconds"] > 6
