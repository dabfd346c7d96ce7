"""Callers that do not belong to a run, and numbers past the limits."""

import random
import re
import socket
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import grpc
import psutil
import pytest
from deploy.helpers import assert_is_the_optimum, host_and_port, identity, token, trust
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from support import RSNAG, rsnag, wait_for

from rsnag_proto import wire
from rsnag_proto.channel import METHOD, SERVICE
from rsnag_worker.sources import FileSource
from rsnag_worker.worker import Worker

JOIN = f"/{SERVICE}/{METHOD}"
DIRECT = [("grpc.enable_http_proxy", 0)]


@pytest.fixture
def held():
    """Whatever is entered here stays open until the test ends."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def silence():
    """Makes streams of requests that neither send anything nor end."""
    over = threading.Event()
    yield lambda: iter(over.wait, True)
    over.set()


def test_strangers_cannot_join_read_or_stall(serve, work, ours, sites, held, silence, tmp_path):
    hub, site, _ = ours
    coordinator = serve(*token(hub), *identity(hub))
    where = host_and_port(coordinator.address)
    for _ in range(50):
        held.enter_context(socket.create_connection(where))
    noise = random.Random(0)
    for opening in b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\xff\xff", noise.randbytes(50_000):
        with suppress(ConnectionError):
            held.enter_context(socket.create_connection(where)).sendall(opening)

    tls = grpc.ssl_channel_credentials((site / "ca.pem").read_bytes())
    channel = held.enter_context(grpc.secure_channel(coordinator.address, tls, DIRECT))
    for method in ("Check", "Watch") * 20:
        held.callback(channel.stream_stream(f"/grpc.health.v1.Health/{method}")(silence()).cancel)
    hello = Worker(FileSource("a stranger", sites[0])).hello()
    for requests in [iter([hello]), iter([b"\xff" * 99]), *(silence() for _ in range(20))]:
        with pytest.raises(grpc.RpcError) as refusal:
            next(channel.stream_stream(JOIN)(requests, timeout=60))
        assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
    health = HealthStub(channel).Check(HealthCheckRequest(), timeout=60)
    assert health.status == HealthCheckResponse.SERVING

    workers = [work(coordinator, k, *token(site), *trust(site)) for k in range(2)]
    assert [each.finish(25) for each in (*workers, coordinator)] == [0, 0, 0]
    assert_is_the_optimum(tmp_path / "out")
    assert "a stranger" not in coordinator.log
    assert coordinator.log.count("Refused") < 5


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_a_huge_request_without_the_token_is_never_read(serve, ours, held):
    def peak():
        status = Path(f"/proc/{coordinator.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", status)[1])

    coordinator = serve(*token(ours[0]))
    channel = held.enter_context(grpc.insecure_channel(coordinator.address, DIRECT))
    before, size = peak(), 100_000_000
    for method in JOIN, "/grpc.health.v1.Health/Check":
        with suppress(grpc.RpcError):
            channel.unary_unary(method)(bytes(size), timeout=60)
    assert peak() - before < size / 2


def test_a_local_fit_keeps_out_the_machines_other_users(spawn, sites, held, tmp_path):
    endless = ["--method", "rs-gd", "--tol", 0, "--C", 1e6]
    fit = spawn(*RSNAG, "fit", sites[0], "--workers", 1, "--out", tmp_path, *endless)
    sockets = psutil.Process(fit.pid).net_connections
    (door,) = wait_for(lambda: [s.laddr for s in sockets() if s.status == psutil.CONN_LISTEN])
    assert door.ip.endswith("127.0.0.1")
    channel = held.enter_context(grpc.insecure_channel(f"127.0.0.1:{door.port}", DIRECT))
    with pytest.raises(grpc.RpcError) as refusal:
        next(channel.stream_stream(JOIN)(iter([b""]), timeout=60))
    assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
    fit.terminate()
    fit.finish()


def test_idle_connections_cannot_use_up_the_file_descriptors(serve, work, ours, held, tmp_path):
    few_files = ["sh", "-c", 'ulimit -n 128 && exec "$@"', "sh"]
    slowly = ["--method", "rs-nag", "--rank", 1, "--checkpoint-every", 0.05]
    coordinator = serve(*token(ours[0]), *slowly, prefix=few_files)
    workers = [work(coordinator, k, *token(ours[1])) for k in range(2)]
    wait_for(lambda: "(2 of 2)" in coordinator.log)
    process = psutil.Process(coordinator.pid)
    process.suspend()  # so that the callers are all there before the run can end
    for _ in range(150):
        caller = held.enter_context(socket.socket())
        caller.setblocking(False)
        caller.connect_ex(host_and_port(coordinator.address))
    process.resume()
    assert [each.finish() for each in (*workers, coordinator)] == [0, 0, 0], coordinator.log
    assert "Cannot write" not in coordinator.log
    assert_is_the_optimum(tmp_path / "out")


def test_an_oversized_or_malformed_greeting_is_refused_at_once(serve, sites, held):
    coordinator = serve()
    channel = held.enter_context(grpc.insecure_channel(coordinator.address, DIRECT))
    for greeting in Worker(FileSource("x" * 5000, sites[0])).hello(), b"\xff" * 99:
        (frame,) = channel.stream_stream(JOIN)(iter([greeting]), timeout=60)
        _, stop = wire.decode_down(frame)
        assert stop.outcome == "refused" and "4096 bytes" in stop.message
    assert coordinator.poll() is None and "joined" not in coordinator.log


def test_too_many_workers_or_features_are_refused_at_once(tmp_path, listener):
    crowd = rsnag("serve", "--workers", 1025, "--listen", "127.0.0.1:0", "--out", tmp_path)
    assert crowd.returncode == 2 and "above the limit of 1024" in crowd.stderr
    (tmp_path / "wide.svm").write_text("1 1:1\n0 50000001:1\n")
    wide = rsnag("work", tmp_path / "wide.svm", "--connect", listener.address)
    assert wide.returncode == 2 and "limit of 50,000,000 features" in wide.stderr
    assert listener.calls == 0
