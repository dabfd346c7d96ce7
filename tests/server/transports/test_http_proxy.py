"""The proxy variables: which one is chosen, and real tunnels through a proxy of our own."""

import base64
import select
import socket
import socketserver
import threading
from contextlib import closing, suppress

import pytest

from rsnag.security.certs import write_secrets
from rsnag.security.probe import check_health
from rsnag_common.errors import RunError
from rsnag_proto.channel import Address, Credentials
from rsnag_server.transports.grpc import GrpcTransport
from rsnag_worker.transports.proxy import EXEMPTION_VARIABLES, PROXY_VARIABLES, proxy_for

HUB = Address("hub.example.test", 7070)


@pytest.fixture(autouse=True)
def _no_proxy_from_outside(monkeypatch):
    for name in *PROXY_VARIABLES, *EXEMPTION_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("variable", PROXY_VARIABLES)
@pytest.mark.parametrize("text", ["gate:3128", "http://gate:3128/", " HTTP://Gate:3128 "])
def test_the_usual_spellings_are_read(variable, text, monkeypatch):
    monkeypatch.setenv(variable, text)
    assert proxy_for(HUB).url == "http://gate:3128"
    assert proxy_for(Address("127.0.0.1", 7070)) is None


@pytest.mark.parametrize(
    "host, covering, not_covering",
    [
        (
            HUB.host,
            ["*", "a, example.test", ".EXAMPLE.test", "*.example.test", f"{HUB.host}:7070"],
            ["", ",", "ample.test", "hub", f"{HUB.host}:80", "10.0.0.0/8"],
        ),
        ("10.1.2.3", ["*", "10.1.2.3", "10.0.0.0/8", "10.1.2.3:7070"], ["10.1.2.0/31", "::/0"]),
        ("fd00::7", ["fd00::/8", "[fd00::7]:7070", "fd00::7"], ["fd00::8"]),
    ],
)
def test_no_proxy_exempts_by_domain_address_and_network(host, covering, not_covering, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "gate:3128")
    for exemptions in covering + not_covering:
        monkeypatch.setenv("NO_PROXY", exemptions)
        assert (proxy_for(Address(host, 7070)) is None) == (exemptions in covering), exemptions


@pytest.mark.parametrize(
    "text, why",
    [
        ("socks5://me:hunter2@gate:1080", "not socks5://"),
        ("https://me:hunter2@gate", "not https://"),
        ("http://me:hunter2@gate:port", "not a proxy's address"),
        ("http://me:1/hunter2@gate:1", "not a proxy's address"),
        ("http://me:hunter2%40@gate:1", "holds an @"),
    ],
)
def test_an_unusable_proxy_is_explained_without_its_password(text, why, monkeypatch, caplog):
    monkeypatch.setenv("HTTPS_PROXY", text)
    assert proxy_for(HUB) is None
    assert "HTTPS_PROXY cannot be used" in caplog.text and why in caplog.text
    assert "hunter2" not in caplog.text


class Tunnel(socketserver.StreamRequestHandler):
    """Wants a password, and leads to the test's coordinator whatever it is asked for."""

    def handle(self):
        request = b"".join(iter(self.rfile.readline, b"\r\n"))
        self.server.targets.add(request.split()[1].decode())
        if base64.b64encode(b"me:p/ss w%rd") not in request:
            self.wfile.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
            return
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        with socket.create_connection(self.server.coordinator) as far, suppress(OSError):
            other = {far: self.request, self.request: far}
            while chunk := (ready := select.select(other, [], [])[0][0]).recv(2**16):
                other[ready].sendall(chunk)


def test_mutual_tls_and_its_diagnosis_go_through_the_tunnel(tmp_path, monkeypatch):
    hub, site = (
        Credentials(
            None, *((folder / f"{name}.pem").read_bytes() for name in ("cert", "key", "ca"))
        )
        for folder in write_secrets(tmp_path, [], 1, 1)
    )
    with (
        closing(GrpcTransport(Address("127.0.0.1", 0), hub, 30)) as transport,
        socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy,
    ):
        proxy.coordinator, proxy.targets = ("127.0.0.1", transport.address.port), set()
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        gate, target = f"127.0.0.1:{proxy.server_address[1]}", transport.address
        # The target is on loopback so that nothing can leave this machine, and must not be exempt.
        monkeypatch.setattr(Address, "is_loopback", False)
        try:
            monkeypatch.setenv("HTTPS_PROXY", f"me:p%2Fss%20w%25rd@{gate}")
            check_health(target, site)
            assert proxy.targets == {str(target)}
            with pytest.raises(RunError, match="mutual TLS, and this end has no certificate"):
                check_health(target, Credentials(authority=site.authority))
            monkeypatch.setenv("HTTPS_PROXY", gate)
            with pytest.raises(RunError, match=rf"407.*through the proxy at {gate} \(HTTPS_PROXY"):
                check_health(target, site)
            monkeypatch.setenv("NO_PROXY", "127.0.0.0/8")
            check_health(target, site)
        finally:
            proxy.shutdown()
