"""The Compose files: valid, and able to train when their services are run as written."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from deploy.engine import DEPLOY, IMAGE_USER, Engine, load, mounts, obstacle
from deploy.helpers import assert_is_the_optimum
from sklearn.linear_model import LogisticRegression
from support import coefficients_in, report_in, wait_for

from rsnag import demo
from rsnag.security.certs import write_secrets


@pytest.fixture
def engine(tmp_path):
    if reason := obstacle():
        pytest.skip(reason)
    with closing(Engine(tmp_path)) as engine:
        yield engine


def up(engine):
    """Start the demo's services in the order, and on the conditions, that the file gives."""
    started = {}
    met = {
        "service_completed_successfully": lambda name: started[name].finish(300) == 0,
        "service_healthy": lambda name: wait_for(lambda: engine.is_healthy(name)),
    }
    awaited = set()
    for name, service in load("compose.yaml")["services"].items():
        for other, need in service.get("depends_on", {}).items():
            assert other in awaited or met[need["condition"]](other), started[other].log
            awaited.add(other)
        started[name] = engine.start(name)
    return started


def assert_all_succeed(processes):
    for process in processes:
        assert process.finish() == 0, process.log


def test_the_files_follow_the_compose_schema():
    files = [DEPLOY / "compose.yaml", *DEPLOY.glob("hosts/*.yaml")]
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    result = subprocess.run([*check, *files], capture_output=True, text=True)
    assert len(files) == 4 and result.returncode == 0, result.stdout


def test_the_demo_needs_no_file_from_outside_and_cannot_restart_for_ever():
    compose = load("compose.yaml")
    assert "secrets" not in compose and not IMAGE_USER.startswith("0")
    for service in compose["services"].values():
        assert {source for source, _, _ in mounts(service)} <= set(compose["volumes"])
        assert re.fullmatch(r"no|on-failure:\d+", service["restart"])
        assert "user" not in service


@pytest.mark.timeout(600)
@pytest.mark.long
def test_the_demo_trains_through_a_partition(engine):
    compose, results = load("compose.yaml"), engine.folder / "results"
    for name in compose["services"]:
        engine.create(compose, name)
    # A proxy that leads nowhere: a closed port in each container's own namespace.
    engine.injected = dict.fromkeys(["https_proxy", "HTTPS_PROXY"], "http://127.0.0.1:1")
    running = up(engine)
    wait_for((results / "checkpoint.npz").exists)
    engine.set_link("worker-2", "down")
    wait_for(lambda: "Lost digits-2.npz" in running["coordinator"].log)
    assert engine.is_healthy("coordinator")
    engine.set_link("worker-2", "up")
    assert_all_succeed(running.values())

    report = report_in(results)
    assert (report["status"], report["workers"]) == ("converged", 3)
    assert "digits-2.npz is back" in running["coordinator"].log
    X, y = demo.DemoSource((0, 1)).rows()

    def loss(point):
        weights, margins = point[:-1], (2 * y - 1) * (X @ point[:-1] + point[-1])
        return np.logaddexp(0, -margins).mean() + weights @ weights / (2 * demo.C * len(y))

    best = LogisticRegression(C=demo.C, solver="newton-cg", tol=1e-6).fit(sp.csr_matrix(X), y)
    optimum = loss(np.append(best.coef_, best.intercept_))
    assert loss(coefficients_in(results)) == pytest.approx(optimum, rel=demo.TOLERANCE)

    for name, shards in [("coordinator", []), ("worker-2", ["/data/digits-2.npz"])]:
        seen = engine.execute(name, "sh", "-c", "find /data /demo /run -name '*.npz' 2>/dev/null")
        seen.finish()
        assert seen.log.split() == shards

    secret = (engine.folder / "worker-1-secrets/token").read_text()
    assert_all_succeed([engine.start("prepare")])  # as on a second `up`
    assert (engine.folder / "worker-1-secrets/token").read_text() == secret


def test_separate_hosts_train_through_a_restart(engine, sites, tmp_path):
    hub, *folders = write_secrets(tmp_path / "certs", ["hub.test"], 2, 1)
    (results := tmp_path / "results").mkdir()
    for path in [results, *(tmp_path / "certs").rglob("*")]:
        os.chown(path, 1234, 1234)
    settings = {"OWNER": "1234:1234", "WORKERS": 2, "RESULTS": results}
    slowly = "--method rs-nag --rank 1"
    compose = load("hosts/coordinator.yaml", SECRETS=hub, OPTIONS=slowly, **settings)
    engine.create(compose, "coordinator", "hub.test")
    for folder, shard in zip(folders, sites, strict=True):
        site = {"SECRETS": folder, "SHARD": shard, "COORDINATOR": "hub.test:7070"}
        engine.create(load("hosts/worker.yaml", **site, **settings), "worker", folder.name)

    assert not engine.is_healthy("hub.test")
    coordinator, workers = engine.start("hub.test"), [engine.start("worker-1")]
    wait_for(lambda: engine.is_healthy("hub.test"))
    workers.append(engine.start("worker-2"))
    wait_for((results / "checkpoint.npz").exists)
    coordinator.kill()
    coordinator.wait()
    assert not (results / "report.json").exists()
    restarted = engine.start("hub.test")
    assert_all_succeed([restarted, *workers])
    assert "Resuming" in restarted.log
    assert_is_the_optimum(results)


def test_standing_sites_serve_a_second_job_on_data_that_was_replaced(engine, sites, tmp_path):
    hub, *folders = write_secrets(tmp_path / "certs", ["hub.test"], 2, 1)
    names, owner = ["north", "south"], {"OWNER": "1234:1234"}
    for name in "results", *names, "north-data", "south-data":
        (tmp_path / name).mkdir()
    for path in [*tmp_path.glob("*/"), *(tmp_path / "certs").rglob("*")]:
        os.chown(path, 1234, 1234)
    for name, folder, shard in zip(names, folders, sites, strict=True):
        data = tmp_path / f"{name}-data"
        (data / "rows.svm").write_text("".join(shard.read_text().splitlines(True)[:20]))
        site = {"SITE": name, "DATA": data, "FILE": "rows.svm", "RESULTS": tmp_path / name}
        site.update(SECRETS=folder, COORDINATOR="hub.test:7070", **owner)
        engine.create(load("hosts/site.yaml", **site), "site", name)
    results = tmp_path / "results"
    job = {"SECRETS": hub, "WORKERS": 2, "OPTIONS": "--sites north,south", "RESULTS": results}
    engine.create(load("hosts/coordinator.yaml", **job, **owner), "coordinator", "hub.test")

    standing = [engine.start(name) for name in names]
    assert_all_succeed([engine.start("hub.test")])
    assert report_in(results)["rows"] == 40
    for name, shard in zip(names, sites, strict=True):
        data = tmp_path / f"{name}-data"
        Path(shutil.copy(shard, data / "new")).replace(data / "rows.svm")
    for path in results.iterdir():
        path.unlink()
    assert_all_succeed([engine.start("hub.test")])
    assert_is_the_optimum(results)
    assert list(report_in(results)["communication"]["by_worker"]) == names
    assert [site.poll() for site in standing] == [None, None]
    assert len(list((tmp_path / "north").rglob("model.npz"))) >= 2


def test_a_real_network_is_refused_without_secrets_unless_insecure(engine):
    compose = load("compose.yaml")
    for name in "coordinator", "worker-1":
        engine.create(compose, name)
    serve = ["coordinator", "rsnag", "serve", "--workers=2", "--listen=0.0.0.0:7070"]
    work = ["worker-1", "rsnag", "work", "/data/rows.svm", "--connect=coordinator:7070"]
    (engine.folder / "shard-1/rows.svm").write_text("1 1:1\n0 2:1\n")
    for command in serve, work:
        refused = engine.execute(*command)
        assert refused.finish() == 2 and "beyond loopback, needs TLS" in refused.log
    coordinator, _ = (engine.execute(*command, "--insecure") for command in (serve, work))
    wait_for(lambda: "rows.svm joined" in coordinator.log)
