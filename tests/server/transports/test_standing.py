"""The dialling loops against a bare transport, with a worker that only echoes."""

import logging
import threading
import time
from contextlib import closing

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from support import free_address, wait_for

from rsnag.security.certs import write_secrets
from rsnag.security.secrets import Secrets
from rsnag_common import messages as m
from rsnag_proto.channel import Address, Credentials
from rsnag_server.transports.base import EventKind
from rsnag_server.transports.grpc import GrpcTransport
from rsnag_worker.transports import grpc_client


class Retired(Exception):
    pass


class Echo:
    name, stop, retired, hellos = "echo", None, False, 0
    keeps_log = False

    def hello(self):
        if self.retired:
            raise Retired
        self.stop, self.hellos = None, self.hellos + 1
        return b"\x1ahello"

    def handle(self, frame):
        if not frame.startswith(b"stop "):
            return frame
        self.stop = m.Stop(frame[5:].decode(), "for a reason")
        return None

    def raise_failure(self):
        pass

    def note_contact(self, certificate):
        pass

    def note_end(self, refusal):
        pass


@pytest.fixture
def address():
    return Address.parse(free_address(), "address")


@pytest.fixture
def dial(address, caplog):
    caplog.set_level(logging.INFO, "rsnag")
    worker, threads = Echo(), []

    def start(loop, credentials, *more):
        def run():
            with pytest.raises(Retired):
                loop(worker, address, credentials, *more)

        threads.append(threading.Thread(target=run, daemon=True))
        threads[0].start()
        return worker

    yield start
    worker.retired = True
    threads[0].join(30)
    assert not threads[0].is_alive()


def next_of(transport, kind):
    return wait_for(lambda: (e := transport.receive(1)) and e.kind is kind and e, 30)


def job(transport, outcome):
    connection = next_of(transport, EventKind.OPENED).connection
    transport.send(connection, b"\x12work")
    assert next_of(transport, EventKind.MESSAGE).data == b"\x12work"
    transport.send(connection, b"stop " + outcome)
    transport.drop(connection)


def callers(address):
    sockets = psutil.Process().net_connections()
    return {each.laddr for each in sockets if each.raddr and each.raddr.port == address.port}


def test_jobs_share_one_connection_and_leave_no_threads(dial, address):
    dial(grpc_client.stay, Credentials())
    with closing(GrpcTransport(address, Credentials(), 30)) as transport:
        job(transport, b"finished")
        first, threads = callers(address), threading.active_count()
        for outcome in [b"finished", b"failed", b"paused"] * 40:
            job(transport, outcome)
        assert callers(address) == first and len(first) == 1
        wait_for(lambda: threading.active_count() <= threads + 6, 10)


def test_a_site_outlasts_wrong_coordinators_and_names_each_once(dial, address, tmp_path, caplog):
    def credentials(folder):
        files = (folder / name for name in ("token", "cert.pem", "key.pem", "ca.pem"))
        return Secrets(*files).for_dialling(address)

    hub, site = write_secrets(tmp_path / "ours", [], 1, 1)
    stranger, _ = write_secrets(tmp_path / "theirs", [], 1, 1)
    right, worker = credentials(hub), dial(grpc_client.stay, credentials(site))
    wait_for(lambda: worker.hellos > 2)
    for wrong, cause in [
        (Credentials("other", right.certificate, right.key), "refused this worker: its token"),
        (credentials(stranger), "is not to be trusted"),
    ]:
        with closing(GrpcTransport(address, wrong, 30)):
            tries = worker.hellos
            wait_for(lambda tries=tries: worker.hellos > tries + 2)
        assert caplog.text.count(cause) == 1
    assert caplog.text.count("connection refused") == 1
    with closing(GrpcTransport(address, right, 30)) as transport:
        shown = transport.certificate(next_of(transport, EventKind.OPENED).connection)
    certificate = x509.load_pem_x509_certificate((site / "cert.pem").read_bytes())
    assert shown == certificate.fingerprint(hashes.SHA256()).hex()


@pytest.mark.parametrize("outcome", [b"refused", b"failed"])
def test_a_site_that_is_always_turned_away_does_not_spin(outcome, dial, address, caplog):
    with closing(GrpcTransport(address, Credentials(), 30)) as transport:
        worker, began = dial(grpc_client.stay, Credentials()), time.monotonic()
        while time.monotonic() - began < 1:
            if (event := transport.receive(0.1)) and event.kind is EventKind.OPENED:
                transport.send(event.connection, b"stop " + outcome)
                transport.drop(event.connection)
        assert worker.hellos < 10
    assert caplog.text.count("for a reason") == 1


def test_time_on_an_idle_stream_does_not_count_against_a_one_off_worker(dial, address):
    with closing(GrpcTransport(address, Credentials(), 30)) as transport:
        dial(grpc_client.work, Credentials(), 1)
        job(transport, b"paused")
        first, idle = callers(address), next_of(transport, EventKind.OPENED).connection
        assert callers(address) == first
        time.sleep(1.2)
        transport.drop(idle)
        job(transport, b"paused")
