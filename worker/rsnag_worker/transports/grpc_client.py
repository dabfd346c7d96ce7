"""Keeps a worker connected to its coordinator, through dropped links and restarts."""

import logging
import queue
import time
from typing import TYPE_CHECKING, Any

import grpc

from rsnag_common.errors import InputError, RunError
from rsnag_proto.channel import METHOD, SERVICE, TOKEN_HEADER, Address, Credentials, channel_options
from rsnag_worker.transports.tls_mismatch import tls_mismatch

if TYPE_CHECKING:  # the health probe dials too, and should not pay for loading SciPy
    from rsnag_worker.worker import Worker

log = logging.getLogger("rsnag")

_LONGEST_PAUSE = 2.0
_HANG_UPS_TO_BE_SURE = 3
_CERTIFICATE_TROUBLE = ("CERTIFICATE_VERIFY_FAILED", "Hostname Verification", "Peer name")


def work(worker: "Worker", address: Address, credentials: Credentials, patience: float) -> None:
    """Serve until the run finishes, or until it has been out of reach for `patience` seconds."""
    deadline, pause, reported = time.monotonic() + patience, 0.05, False
    hang_ups = 0
    while True:
        heard = worker.bytes_down
        trouble = _stream(worker, address, credentials, patience)
        if _has_finished(worker):
            return
        if worker.bytes_down > heard:
            deadline, pause, reported = time.monotonic() + patience, 0.05, False
        mismatch = None if worker.bytes_down else tls_mismatch(address, credentials, trouble)
        hang_ups = hang_ups + 1 if mismatch else 0
        if hang_ups == _HANG_UPS_TO_BE_SURE:
            raise InputError(mismatch)
        if time.monotonic() >= deadline:
            raise RunError(
                f"Gave up on the coordinator at {address} after {patience:g} s: {trouble}. Check "
                "the address, that `rsnag serve` is running, and that both ends use TLS or "
                "neither does. --connect-timeout sets how long to try."
            )
        if not (reported or mismatch):
            log.info(
                "Waiting up to %g s for the coordinator at %s: %s.", patience, address, trouble
            )
            reported = True
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _stream(worker: "Worker", address: Address, credentials: Credentials, patience: float) -> str:
    """Serve one stream to its end, and say why it ended."""
    outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    metadata = ((TOKEN_HEADER, credentials.bearer),) if credentials.bearer else ()
    # A new channel each time, or gRPC's own back-off would grow to two minutes.
    with open_channel(address, credentials, patience) as channel:
        join: Any = channel.stream_stream(f"/{SERVICE}/{METHOD}")
        outbox.put(worker.hello())
        try:
            for count, frame in enumerate(join(iter(outbox.get, None), metadata=metadata)):
                if (reply := worker.handle(frame)) is not None:
                    outbox.put(reply)
                if worker.stop is not None:
                    return worker.stop.message or f"the run has {worker.stop.outcome}"
                if not count:
                    log.info("Connected to %s as %s.", address, worker.name)
        except grpc.RpcError as error:
            return explain(error, address)
        finally:
            outbox.put(None)
    return "it closed the stream"


def open_channel(address: Address, credentials: Credentials, patience: float) -> grpc.Channel:
    options = [
        *channel_options(silence=min(max(patience / 2, 6), 60) if patience else 3600),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_retries", 0),
        # gRPC takes this as the time allowed for connecting.
        ("grpc.min_reconnect_backoff_ms", int(1000 * min(max(patience, 5), 20))),
    ]
    if address.is_loopback:
        options.append(("grpc.enable_http_proxy", 0))
    if credentials.authority is None:
        return grpc.insecure_channel(str(address), options)
    tls = grpc.ssl_channel_credentials(
        credentials.authority, credentials.key, credentials.certificate
    )
    return grpc.secure_channel(str(address), tls, options)


def explain(error: grpc.RpcError, address: Address) -> str:
    """Why the stream broke. Raises if trying again cannot help."""
    details = error.details() or error.code().name
    if error.code() == grpc.StatusCode.UNAUTHENTICATED:
        raise InputError(f"The coordinator at {address} refused this worker: {details}")
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        raise InputError(f"The server at {address} is not an rsnag coordinator. Check --connect.")
    if "WRONG_VERSION_NUMBER" in details:
        raise InputError(
            f"The coordinator at {address} does not use TLS, and this end does. Start `rsnag "
            "serve` with --tls-cert and --tls-key, or leave out --tls-ca here."
        )
    if any(sign in details for sign in _CERTIFICATE_TROUBLE):
        raise InputError(
            f"The certificate of the coordinator at {address} is not to be trusted. It must be in "
            f"date, be signed by --tls-ca and name the host {address.host}. gRPC says: {details}"
        )
    return "connection refused" if "Connection refused" in details else details


def _has_finished(worker: "Worker") -> bool:
    """Whether the run finished well. Raises if it ended badly for this worker."""
    worker.raise_failure()
    if worker.stop is None or worker.stop.outcome == "paused":
        return False
    if worker.stop.outcome == "refused":
        raise InputError(f"The coordinator refused this worker: {worker.stop.message}")
    if worker.stop.outcome != "finished":
        raise RunError(f"The run failed: {worker.stop.message}")
    return True
