"""The Prometheus endpoint."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rsnag_common.errors import InputError
from rsnag_proto.channel import Address
from rsnag_server import meter
from rsnag_server.run import Run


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


@contextmanager
def serving_metrics(where: str, run: Run) -> Iterator[None]:
    address, registry = Address.parse(where, "--metrics"), CollectorRegistry()
    registry.register(_RunCollector(run))
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics on {address}: {error.strerror}. Choose another with --metrics."
        ) from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
