"""Metrics and log lines."""

import http.client
import re
import signal
import socket
import ssl
from contextlib import closing

import pytest
from deploy.helpers import host_and_port
from prometheus_client.parser import text_string_to_metric_families
from support import free_address, report_in, wait_for

from rsnag.security.metrics import serving_metrics
from rsnag.security.secrets import Secrets
from rsnag_common.errors import InputError
from rsnag_proto.channel import Address
from rsnag_server.options import Options
from rsnag_server.run import Run


def get(address, tls=None, **headers):
    kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
    with closing(kind(address, timeout=30, **({"context": tls} if tls else {}))) as connection:
        connection.request("GET", "/metrics", headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def scrape(address):
    """Each metric, summed over its labels."""
    families = text_string_to_metric_families(get(address)[1])
    return {family.name: sum(sample.value for sample in family.samples) for family in families}


@pytest.fixture
def run():
    return Run(2, Options(), None, resume=False)


@pytest.fixture
def beyond_loopback(monkeypatch):
    """An address that is taken for a public one, though nothing outside can reach it."""
    monkeypatch.setattr(Address, "is_loopback", False)
    return free_address()


def test_metrics_and_plain_lines_follow_a_run(serve, work, tmp_path):
    address = free_address()
    endless = ["--method", "rs-gd", "--rank", 1, "--tol", 0, "--C", 1e6]
    coordinator = serve("--metrics", address, *endless)
    idle = scrape(address)
    assert (idle["rsnag_workers_expected"], idle["rsnag_workers_connected"]) == (2, 0)
    assert "rsnag_loss" not in idle

    workers = [work(coordinator, k) for k in range(2)]
    wait_for(lambda: scrape(address)["rsnag_round"] > 200)
    assert scrape(address)["rsnag_workers_connected"] == 2
    workers[1].kill()  # which holds the run still
    wait_for(lambda: "waiting for site1.svm\n" in coordinator.log)
    seen = scrape(address)
    coordinator.send_signal(signal.SIGTERM)
    assert coordinator.finish() == 128 + signal.SIGTERM

    report = report_in(tmp_path / "out")
    traffic = report["communication"]
    assert seen["rsnag_workers_connected"] == 1
    assert seen["rsnag_round"] == pytest.approx(report["rounds"], abs=1)
    assert seen["rsnag_loss"] == pytest.approx(report["loss"], rel=0.2)
    assert seen["rsnag_bytes"] == pytest.approx(traffic["bytes_up"] + traffic["bytes_down"], 0.01)
    assert not re.search(rb"[\x00-\x09\x0b-\x1f]", coordinator.log_path.read_bytes())


def test_beyond_loopback_metrics_need_tls_and_the_token(run, ours, beyond_loopback, capfd):
    hub, site, _ = ours
    secrets = Secrets(hub / "token", hub / "cert.pem", hub / "key.pem", hub / "ca.pem")
    bearer = f"Bearer {(site / 'token').read_text().strip()}"
    tls = ssl.create_default_context(cafile=site / "ca.pem")
    with (
        serving_metrics(beyond_loopback, run, secrets),
        socket.create_connection(host_and_port(beyond_loopback)),  # a mute caller blocks no one
    ):
        for without_certificate in None, tls:
            with pytest.raises(OSError):
                get(beyond_loopback, without_certificate, Authorization=bearer)
        tls.load_cert_chain(site / "cert.pem", site / "key.pem")
        for headers in {}, {"Authorization": "Bearer é"}:
            status, text = get(beyond_loopback, tls, **headers)
            assert status == 401 and "rsnag" not in text
        assert "rsnag_workers_expected 2" in get(beyond_loopback, tls, Authorization=bearer)[1]
    assert capfd.readouterr().err == ""


def test_beyond_loopback_open_metrics_need_insecure(run, beyond_loopback):
    for secrets in None, Secrets():
        refusal = pytest.raises(InputError, match=r"beyond loopback.* needs TLS")
        with refusal, serving_metrics(beyond_loopback, run, secrets):
            pass
    with serving_metrics(beyond_loopback, run, Secrets(insecure=True)):
        assert scrape(beyond_loopback)["rsnag_workers_expected"] == 2


def test_a_metrics_port_in_use_is_named(run, listener):
    refusal = pytest.raises(InputError, match=f"Cannot serve metrics on {listener.address}")
    with refusal, serving_metrics(listener.address, run, None):
        pass
