"""Restarts of a real coordinator on shaped links, with the bytes counted by the kernel."""

import contextlib
import os

import numpy as np
import pytest
from netlab import Lab, lab, obstacle  # noqa: F401
from support import RSNAG, classification, coefficients_in, report_in, wait_for, write_shards

FEATURES = 30_000
JOB = ["--workers", 2, "--method", "adaptive", "--rank", 3000, "--tol", 0, "--max-rounds", 120]


class Network:
    def __init__(self, lab, shards, forwarded):  # noqa: F811
        self.out, self._shards = lab.folder / "out", shards
        self._hub = lab.host("hub")
        self._sites = [lab.host(f"site{k}", "2mbit") for k in range(len(shards))]
        self._address = f"{self._hub.ip}:7070"
        self._routes = [
            s.forward(self._address) if forwarded else self._address for s in self._sites
        ]

    def serve(self):
        listen = ["--insecure", "--listen", self._address]
        return self._hub.spawn(*RSNAG, "serve", *listen, *JOB, "--out", self.out, "--resume")

    def work(self):
        return [
            site.spawn(*RSNAG, "work", shard, "--insecure", "--connect", route)
            for site, shard, route in zip(self._sites, self._shards, self._routes, strict=True)
        ]

    def traffic(self):
        return self._hub.bytes_sent() + self._hub.bytes_received()


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    if reason := obstacle():
        pytest.skip(reason)
    data = classification(200, FEATURES, density=0.01)
    return write_shards(tmp_path_factory.mktemp("shards"), *data, 2)


@pytest.fixture(scope="module")
def unfaulted(shards, tmp_path_factory):
    """Its traffic and its coefficients."""
    with contextlib.closing(Lab(tmp_path_factory.mktemp("unfaulted"))) as own:
        network = Network(own, shards, forwarded=False)
        finish(network.serve(), *network.work())
        assert network.traffic() < 2 * 8 * FEATURES, "one vector for each site would cost more"
        return network.traffic(), coefficients_in(network.out)


def finish(*processes):
    assert [process.finish() for process in processes] == [0] * len(processes), processes[0].log


def kill(*processes):
    for process in processes:
        assert process.poll() is None, process.log
        process.kill()
        process.wait()


@pytest.mark.parametrize("forwarded", [False, True], ids=["direct", "forwarded"])
@pytest.mark.long
def test_survivors_cost_little_and_stay_until_the_results_are_stored(
    lab,  # noqa: F811
    shards,
    unfaulted,
    forwarded,
):
    network, (traffic, expected) = Network(lab, shards, forwarded), unfaulted
    coordinator, workers = network.serve(), network.work()
    wait_for(lambda: network.traffic() > traffic / 2)
    kill(coordinator)
    assert not (network.out / "model.npz").exists()

    scratch = network.out / ".report.json.partial"
    if forwarded:
        scratch.symlink_to("/dev/full")
        coordinator = network.serve()
        assert coordinator.finish() == 1
        assert "No space left on device. Make room there" in coordinator.log
    else:
        os.mkfifo(scratch)  # which holds it up half way through the results
        coordinator = network.serve()
        wait_for((network.out / "history.csv").exists)
        kill(coordinator)
        scratch.unlink()

    assert [worker.poll() for worker in workers] == [None, None]
    finish(network.serve(), *workers)
    assert network.traffic() < 1.1 * traffic
    assert report_in(network.out)["rounds"] == 120
    np.testing.assert_allclose(coefficients_in(network.out), expected, atol=1e-9)


def test_new_workers_cost_less_than_starting_again(lab, shards, unfaulted):  # noqa: F811
    network, (traffic, expected) = Network(lab, shards, forwarded=True), unfaulted
    processes = network.serve(), *network.work()
    wait_for(lambda: network.traffic() > 0.75 * traffic)
    kill(*processes)
    finish(network.serve(), *network.work())
    assert report_in(network.out)["communication"]["by_phase"]["recovery"]["bytes_down"] > 0
    assert network.traffic() < 1.7 * traffic
    np.testing.assert_allclose(coefficients_in(network.out), expected, atol=1e-9)
