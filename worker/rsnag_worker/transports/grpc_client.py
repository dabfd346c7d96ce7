"""Keeps a worker connected to its coordinator, through dropped links and restarts."""

import logging
import queue
import time
from collections import deque
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import grpc

from rsnag_common.errors import InputError, RunError, printable
from rsnag_proto.channel import (
    ACCEPTED_HEADER,
    METHOD,
    SERVICE,
    TOKEN_HEADER,
    Address,
    Credentials,
    channel_options,
)
from rsnag_worker.transports.tls_mismatch import tls_mismatch

if TYPE_CHECKING:  # the health probe dials too, and should not pay for loading SciPy
    from rsnag_worker.worker import Worker

log = logging.getLogger("rsnag")

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_STANDING_PATIENCE = 60.0
_CAUSES_REMEMBERED = 32
_HANG_UPS_TO_BE_SURE = 3
_CERTIFICATE_TROUBLE = ("CERTIFICATE_VERIFY_FAILED", "Hostname Verification", "Peer name")


def work(worker: "Worker", address: Address, credentials: Credentials, patience: float) -> None:
    """Serve until the run finishes, or until it has been out of reach for `patience` seconds."""
    deadline, reported = time.monotonic() + patience, False
    with closing(_Dialler(address, credentials, patience)) as dialler:
        while True:
            ending = dialler.serve(worker)
            if _has_finished(worker):
                return
            if ending.mistake is not None:
                raise InputError(ending.mistake)
            if ending.reached:
                deadline, reported = time.monotonic() + patience, False
            if time.monotonic() >= deadline:
                raise RunError(
                    f"Gave up on the coordinator at {address} after {patience:g} s: "
                    f"{ending.cause}. Check the address, that `rsnag serve` is running, and that "
                    "both ends use TLS or neither does. --connect-timeout sets how long to try."
                )
            if not (reported or dialler.suspects_tls or worker.stop):
                log.info(
                    "Waiting up to %g s for the coordinator at %s: %s.",
                    *(patience, address, ending.cause),
                )
                reported = True
            dialler.pause()


def stay(worker: "Worker", address: Address, credentials: Credentials) -> NoReturn:
    """Serve one job after another, for whichever coordinator is at `address`, for ever."""
    reported: deque[str] = deque(maxlen=_CAUSES_REMEMBERED)
    with closing(_Dialler(address, credentials, _STANDING_PATIENCE)) as dialler:
        while True:
            ending = dialler.serve(worker)
            if ending.served:
                reported.clear()
            level, news = _news(ending, worker, address)
            if news not in reported and not dialler.suspects_tls:
                reported.append(news)
                log.log(level, "%s", news)
            dialler.pause()


class _Ending(NamedTuple):
    """How a stream ended."""

    cause: str
    reached: bool = False
    """Whether a coordinator took the stream."""
    served: bool = False
    """Whether it also gave this worker something to do, and did not turn it away."""
    mistake: str | None = None
    """The cause and its cure, if it lies in the settings of either end."""


class _Dialler:
    """Opens one stream after another, over one connection for as long as that lasts."""

    def __init__(self, address: Address, credentials: Credentials, patience: float) -> None:
        self._address, self._credentials, self._patience = address, credentials, patience
        self._channel: grpc.Channel | None = None
        self._announced = False
        self._pause = 0.0
        self._hang_ups = 0

    @property
    def suspects_tls(self) -> bool:
        """Whether the last failure may come from TLS settings, which further tries will show."""
        return 0 < self._hang_ups < _HANG_UPS_TO_BE_SURE

    def serve(self, worker: "Worker") -> _Ending:
        """Serve one stream to its end."""
        ending = self._stream(worker)
        if disconnected := getattr(worker, "disconnected", None):
            disconnected()
        if ending.served:
            self._pause = 0.0
        if worker.stop is None:
            self.close()  # a channel that has failed backs off, for up to two minutes
            self._pause = max(self._pause, _SHORTEST_PAUSE)
        mismatch = None
        if not (ending.reached or ending.mistake):
            mismatch = tls_mismatch(self._address, self._credentials, ending.cause)
        self._hang_ups = self._hang_ups + 1 if mismatch else 0
        if self._hang_ups >= _HANG_UPS_TO_BE_SURE:
            return ending._replace(mistake=mismatch)
        return ending

    def pause(self) -> None:
        """Not at all after a job, and longer with each stream in a row that came to nothing."""
        time.sleep(self._pause)
        self._pause = min(max(2 * self._pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
        self._channel, self._announced = None, False

    def _stream(self, worker: "Worker") -> _Ending:
        if self._channel is None:
            self._channel = open_channel(self._address, self._credentials, self._patience)
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        outbox.put(worker.hello())
        bearer = self._credentials.bearer
        join: Any = self._channel.stream_stream(f"/{SERVICE}/{METHOD}")
        call = join(iter(outbox.get, None), metadata=((TOKEN_HEADER, bearer),) if bearer else ())
        reached = served = False
        try:
            reached = ACCEPTED_HEADER in dict(call.initial_metadata() or ())
            for frame in call:
                reached = True
                if (reply := worker.handle(frame)) is not None:
                    outbox.put(reply)
                if (stop := worker.stop) is not None:
                    cause = stop.message or f"the run has {stop.outcome}"
                    return _Ending(cause, reached, served and stop.outcome != "refused")
                served = True
                if not self._announced:
                    log.info("Connected to %s as %s.", self._address, worker.name)
                    self._announced = True
        except grpc.RpcError as error:
            try:
                return _Ending(explain(error, self._address), reached, served)
            except InputError as mistake:
                return _Ending(str(mistake), mistake=str(mistake))
        finally:
            outbox.put(None)
            call.cancel()
        return _Ending("it closed the stream", reached, served)


def _news(ending: _Ending, worker: "Worker", address: Address) -> tuple[int, str]:
    """What a standing worker logs when a stream has ended, and at which level."""
    if ending.mistake is not None:
        return logging.WARNING, f"{ending.mistake} This site keeps trying."
    if worker.stop is None:
        return logging.INFO, f"Waiting for a coordinator at {address}: {ending.cause}."
    if worker.stop.outcome == "refused":
        return (
            logging.WARNING,
            f"The coordinator refused this site: {printable(ending.cause, 1000)}",
        )
    if worker.stop.outcome == "failed":
        return logging.WARNING, f"The job failed: {printable(ending.cause, 1000)}"
    return logging.INFO, f"The job has {printable(worker.stop.outcome)}. Waiting for the next."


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
