import re
import socketserver
import threading

import pytest
from support import RSNAG, classification, wait_for, write_shards

from rsnag.security.certs import write_secrets


@pytest.fixture(autouse=True)
def _no_token_from_outside(monkeypatch):
    monkeypatch.delenv("RSNAG_TOKEN", raising=False)


@pytest.fixture(scope="session")
def ours(tmp_path_factory):
    """The folders of a coordinator and two workers."""
    return write_secrets(tmp_path_factory.mktemp("ours"), [], workers=2, days=1)


@pytest.fixture(scope="session")
def theirs(tmp_path_factory):
    """The same for some other deployment."""
    return write_secrets(tmp_path_factory.mktemp("theirs"), [], workers=2, days=1)


@pytest.fixture(scope="session")
def sites(tmp_path_factory):
    return write_shards(tmp_path_factory.mktemp("sites"), *classification(), 2)


@pytest.fixture
def serve(spawn, tmp_path):
    """Starts a coordinator for two workers, and returns it once it has an `address`."""

    def start(*flags, host="127.0.0.1", prefix=()):
        where = ["--listen", f"{host}:0", "--out", tmp_path / "out"]
        process = spawn(*prefix, *RSNAG, "serve", "--workers", 2, *where, *flags)
        wait_for(lambda: "Listening on" in process.log or process.poll() is not None)
        assert process.poll() is None, process.log
        process.address = re.search(r"Listening on (\S+),", process.log)[1]
        return process

    return start


@pytest.fixture
def work(spawn, sites):
    def start(coordinator, site, *flags):
        return spawn(*RSNAG, "work", sites[site], "--connect", coordinator.address, *flags)

    return start


@pytest.fixture
def listener():
    """A server that counts its callers and hangs up on them."""

    class HangUp(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.calls += 1

    with socketserver.TCPServer(("127.0.0.1", 0), HangUp) as server:
        server.calls, server.address = 0, f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()
