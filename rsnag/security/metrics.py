"""The Prometheus endpoint. Beyond loopback it is guarded as the coordinator's own port is."""

import hmac
import socket
import socketserver
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rsnag.security.secrets import Secrets
from rsnag_common.errors import InputError
from rsnag_proto.channel import TOKEN_HEADER, Address
from rsnag_server import meter
from rsnag_server.run import Run

_MAX_SCRAPERS = 16
_SCRAPE_SECONDS = 5.0


@contextmanager
def serving_metrics(where: str, run: Run, secrets: Secrets | None) -> Iterator[None]:
    """`secrets` is None for a command that takes none, which is then confined to loopback."""
    address, registry = Address.parse(where, "--metrics"), CollectorRegistry()
    registry.register(_RunCollector(run))
    tls, bearer = _guard(address, secrets)
    try:
        server = _Server(address, registry, tls, bearer)
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics on {address}: {error.strerror}. Choose another with --metrics."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _guard(address: Address, secrets: Secrets | None) -> tuple[ssl.SSLContext | None, str | None]:
    if address.is_loopback or (secrets is not None and secrets.insecure):
        return None, None
    if secrets is None:
        raise InputError(
            f"--metrics {address} is beyond loopback, which needs TLS and a token. Use "
            f"127.0.0.1:{address.port}, or `rsnag serve`, which takes both."
        )
    bearer = secrets.for_listening(address).bearer
    return secrets.tls_context(), bearer


class _RunCollector(Collector):
    """Reads the run when scraped, so that rounds pay nothing for being watched."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def collect(self) -> Iterator[Metric]:
        roster, progress = self._run.roster, self._run.progress
        yield GaugeMetricFamily("rsnag_workers_expected", "Workers in the run.", roster.size)
        yield GaugeMetricFamily("rsnag_workers_connected", "Workers present.", roster.connected)
        yield GaugeMetricFamily("rsnag_round", "Rounds done.", progress.round if progress else 0)
        if progress is not None:
            yield GaugeMetricFamily("rsnag_loss", "The latest loss.", progress.loss)
        traffic = CounterMetricFamily(
            "rsnag_bytes", "Message bytes.", labels=["direction", "phase"]
        )
        for phase in meter.PHASES:
            tally = meter.total(seat.account[phase] for seat in list(roster.seats))
            for direction in ("up", "down"):
                traffic.add_metric([direction, phase], tally[f"bytes_{direction}"])
        yield traffic


class _Handler(MetricsHandler):
    server: "_Server"

    def do_GET(self) -> None:
        offered, bearer = self.headers.get(TOKEN_HEADER, ""), self.server.bearer
        if bearer is None or hmac.compare_digest(offered.encode(), bearer.encode()):
            super().do_GET()
        else:
            self.send_error(HTTPStatus.UNAUTHORIZED)


class _Server(socketserver.ThreadingTCPServer):
    """Prometheus's own server shakes hands as it accepts, so one mute caller would hang it."""

    allow_reuse_address = daemon_threads = True

    def __init__(
        self,
        address: Address,
        registry: CollectorRegistry,
        tls: ssl.SSLContext | None,
        bearer: str | None,
    ) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__((address.host, address.port), _Handler.factory(registry))
        self.bearer = bearer
        self._tls = tls
        self._places = threading.Semaphore(_MAX_SCRAPERS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError, ValueError):  # whatever a caller gets wrong is its own affair
                request.settimeout(_SCRAPE_SECONDS)
                with self._tls.wrap_socket(request, True) if self._tls else request as connection:
                    super().finish_request(connection, client_address)
        finally:
            self._places.release()
