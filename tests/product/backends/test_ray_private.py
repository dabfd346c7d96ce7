"""The private Ray: it stays on loopback, and leaves its caller and the machine as it found them."""

import ipaddress
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from support import RSNAG, classification, fit, report_in, shards, wait_for, write_libsvm

import rsnag
from rsnag.backends.ray import _address, relay

pytestmark = pytest.mark.skipif(not find_spec("ray"), reason="Ray is not installed")

EXAMPLE = Path(__file__).parents[3] / "examples" / "ray_ridge.py"
CALLER = f"""
import logging, os, runpy, signal, sys
import ray  # imported with its defaults, which would bind the outward address, and not started
import sklearn  # sets variables of its own

def state():
    return dict(os.environ), list(map(signal.getsignal, range(1, 32))), sys.excepthook, os.getpgrp()

os.environ["RAY_ADDRESS"] = "127.0.0.1:1"
logging.basicConfig(stream=sys.stdout)
before = state()
runpy.run_path({str(EXAMPLE)!r})
assert state() == before and not ray.is_initialized()
"""


def traced(code, folder):
    """Run Python where there is only loopback; return its output and every address it used."""
    if not all(map(shutil.which, ("strace", "unshare", "ip"))):
        pytest.skip("needs strace, unshare and ip (Debian: strace, util-linux, iproute2)")
    isolated = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    calls = "trace=bind,connect,sendto,sendmsg,sendmmsg"
    command = [*isolated, "strace", "-f", "--seccomp-bpf", "-e", calls, "-o", folder / "trace"]
    if subprocess.run([*command, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no network namespace, or no tracing")
    (home := folder / "home").mkdir()
    # strace returns only when every process that it follows has ended.
    done = subprocess.run(
        [*command, sys.executable, "-c", code],
        env={**os.environ, "HOME": str(home)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert not list(home.iterdir())
    found = re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', (folder / "trace").read_text())
    return done.stdout, {ipaddress.ip_address(text.removeprefix("::ffff:")) for text in found}


def test_the_example_stays_on_loopback_and_leaves_its_caller_alone(tmp_path):
    output, addresses = traced(CALLER, tmp_path)
    assert "R squared: 0.513" in output
    assert output.count("RAY_ADDRESS is set but not used") == 1
    assert addresses
    assert [address for address in addresses if not address.is_loopback] == []


def test_the_trace_would_show_a_child_that_listens_beyond_loopback(tmp_path):
    code = "import os, socket; os.wait() if os.fork() else socket.socket().bind(('0.0.0.0', 0))"
    assert traced(code, tmp_path)[1] == {ipaddress.ip_address("0.0.0.0")}


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL], ids=lambda blow: blow.name)
@pytest.mark.long
def test_nothing_outlives_the_command(blow, spawn, tmp_path):
    path, out = write_libsvm(tmp_path / "rows.svm", *classification()), tmp_path / "out"
    endless = ["--method", "rs-gd", "--rank", 1, "--tol", 0, "--checkpoint-every", 0.1]
    command = spawn(*RSNAG, "fit", path, "--backend", "ray", "--workers", 1, "--out", out, *endless)
    wait_for(lambda: command.poll() is not None or (out / "checkpoint.npz").exists())
    family = psutil.Process(command.pid).children(recursive=True)
    assert any(process.name() == "raylet" for process in family), command.log
    folder = Path(family[0].environ()["HOME"])
    assert (folder / "ray_bootstrap_config.yaml").read_text() == "{}"

    command.send_signal(blow)
    command.finish()
    wait_for(lambda: not any(map(is_alive, family)) and not folder.exists(), seconds=20)
    if blow == signal.SIGINT:
        assert report_in(out)["status"] == "interrupted"


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_an_address_where_nothing_answers_is_an_error(ray_home, monkeypatch):
    monkeypatch.setenv("HOME", str(ray_home))
    before = psutil.Process().children(recursive=True)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(rsnag.RunError, match=f"Ray cluster .*at {address}"):
            fit(shards(*classification()), backend="ray", ray_address=address, join_timeout=2)
    assert set(psutil.Process().children(recursive=True)) <= set(before)


@pytest.mark.parametrize("joining", [False, True])
def test_ray_is_told_not_to_package_the_folder_under_uv(joining, tmp_path, monkeypatch):
    monkeypatch.delenv("RAY_ENABLE_UV_RUN_RUNTIME_ENV", raising=False)
    private = relay._private(str(tmp_path), 1)
    environment = {**relay._joining("127.0.0.1:1"), "HOME": str(tmp_path)} if joining else private
    code = "from ray._private.ray_constants import RAY_ENABLE_UV_RUN_RUNTIME_ENV as on; print(on)"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"False\n"


@pytest.mark.parametrize(
    ("given", "in_job", "variable", "joined"),
    [
        (None, False, "127.0.0.1:1", None),
        (None, True, "127.0.0.1:1", "127.0.0.1:1"),
        ("127.0.0.1:2", True, "127.0.0.1:1", "127.0.0.1:2"),
        ("auto", False, "127.0.0.1:1", "127.0.0.1:1"),
        ("local", False, "", None),  # Ray would start a new one, with its defaults
        ("auto", False, "local", None),
    ],
)
def test_which_cluster_is_joined(given, in_job, variable, joined, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    if in_job:
        monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    assert _address(given) == joined


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("{num_cpus: 4}", "must be of the form"),
        ({"resources": ["ssd"]}, "must be of the form"),
        ({"cpus": 4}, "has no 'cpus'"),
        ({"resources": {"CPU": 1}}, "no custom resource"),
        ({"num_cpus": -1}, "num_cpus must be"),
        ({"num_gpus": 1.5}, "num_gpus must be"),
        ({"memory": "4GB"}, "memory must be"),
    ],
)
def test_wrong_ray_options_are_named(options, message):
    with pytest.raises(rsnag.InputError, match=message):
        fit(shards(*classification()), backend="ray", ray_options=options)


def test_without_ray_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(rsnag.InputError, match=r"rsnag\[ray\]"):
        fit(shards(*classification()), backend="ray")
