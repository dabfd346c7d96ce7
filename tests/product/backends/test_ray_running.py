"""The Ray backend on a Ray that someone else started."""

import ctypes
import gc
import os
import signal
from collections import Counter

import numpy as np
import psutil
import pytest
from support import TABLE_METHODS, classification, fit, named, shards, wait_for, write_libsvm

import rsnag
from rsnag_server.options import Options
from rsnag_worker.sources import FileSource

pytestmark = pytest.mark.usefixtures("running_ray")


def actors():
    """The actor processes of this test's own Ray."""
    found = []
    for process in psutil.Process().children(recursive=True):
        try:
            if "ray::WorkerActor" in " ".join(process.cmdline()):
                found.append(process)
        except psutil.Error:
            continue
    return found


@pytest.fixture(autouse=True)
def leaves_ray_running_and_no_actor(running_ray):
    yield
    assert running_ray.is_initialized()
    wait_for(lambda: not actors())


@pytest.mark.parametrize("method", TABLE_METHODS)
@pytest.mark.long
def test_ray_gives_the_model_and_the_traffic_of_grpc(method):
    sources = shards(*classification(density=0.5), [25])
    ray, grpc = (fit(sources, backend=b, max_rounds=30, **named(method)) for b in ("ray", "grpc"))
    assert ray.x.any()
    assert np.array_equal(ray.x, grpc.x)
    assert ray.report["communication"] == grpc.report["communication"]


@pytest.mark.long
def test_a_killed_and_a_frozen_actor_are_replaced(caplog):
    sources = shards(*classification(), 1)
    options = {"method": "nag", "max_rounds": 40, "tol": 0}
    blows = {10: signal.SIGKILL, 20: signal.SIGSTOP}

    def strike(progress):
        if blow := blows.pop(progress.round, None):
            (actor,) = actors()
            actor.send_signal(blow)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(Options().timing), "silence", 0.5)
        outcome = fit(sources, strike, backend="ray", **options)
    assert caplog.text.count("Lost site 0") == 2
    assert np.allclose(outcome.x, fit(sources, **options).x, rtol=1e-12)


@pytest.mark.long
def test_an_actor_that_holds_the_gil_is_not_taken_for_dead(caplog, monkeypatch):
    class Slow:
        dimension, smoothness, calls = 1, rsnag.Smoothness(1.0), 0

        def value_and_gradient(self, x):
            self.calls += 1
            if self.calls == 2:
                ctypes.PyDLL(None).sleep(4)
            return (x[0] - 3) ** 2 / 2, x - 3

    monkeypatch.setattr(type(Options().timing), "silence", 0.2)
    result = rsnag.minimize([Slow()], backend="ray", method="gd")
    assert result.x == pytest.approx([3])
    assert "Lost" not in caplog.text


@pytest.mark.long
def test_an_actor_that_dies_at_every_start_ends_the_run(monkeypatch):
    class Fatal:
        dimension = 1

        def value_and_gradient(self, x):
            os._exit(1)

    monkeypatch.setattr("rsnag_server.transports.ray._MAX_FAILED_STARTS", 1)
    with pytest.raises(rsnag.RunError, match="objective 0 keeps dying"):
        rsnag.minimize([Fatal()], backend="ray")


def test_an_address_joins_the_cluster_and_actors_read_relative_paths(
    running_ray, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    path = write_libsvm(tmp_path / "rows.svm", *classification()).relative_to(tmp_path)
    sources, seen = [FileSource("rows.svm", path)], []
    address = running_ray.get_runtime_context().gcs_address

    def look(progress):
        seen.extend(actor.parent().ppid() for actor in ([] if seen else actors()))

    outcome = fit(sources, look, backend="ray", ray_address=address)
    assert seen == [os.getpid()]  # its raylet is the one that this process started
    assert np.array_equal(outcome.x, fit(sources).x)


def test_a_torch_module_trains_on_actors():
    torch = pytest.importorskip("torch")
    X, y = classification(features=3)
    module = torch.nn.Linear(3, 2).double()
    site = rsnag.torch.TorchObjective(module, torch.nn.CrossEntropyLoss(), X, y.astype(int))
    options = {"x0": site.start(), "l2": 0.1}
    on_ray = rsnag.minimize([site], backend="ray", **options)
    assert np.array_equal(site.start(), on_ray.x)
    assert np.allclose(on_ray.x, rsnag.minimize([site], **options).x, rtol=1e-9)


def test_actors_are_dealt_by_load_over_the_nodes_that_offer_cpus():
    from rsnag.backends.ray.scheduling import least_loaded

    def dealt(workers, cpus, free):
        ours = Counter()
        for _ in range(workers):
            ours[least_loaded(cpus, free, ours)] += 1
        return ours

    cpus = {"head": 0, "small": 2, "large": 6}
    assert dealt(8, cpus, free=cpus) == dealt(8, cpus, free={}) == {"small": 2, "large": 6}
    assert dealt(2, cpus, free={"small": 2}) == {"small": 2}
    assert dealt(3, {"head": 0}, free={}) == {"head": 3}


def test_no_new_ray_is_started_if_the_caller_shuts_its_own_down(running_ray):
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(rsnag.RunError, match="Ray was shut down"),
    ):

        def shut_down(progress):
            patch.setattr(running_ray, "is_initialized", lambda: False)
            for name in ("get", "kill", "wait", "nodes"):  # each would start Ray if it were down
                patch.delattr(running_ray, name)

        fit(shards(*classification(), 1), shut_down, backend="ray")
    gc.collect()  # an actor ends with its last handle
