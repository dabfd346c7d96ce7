"""Opens one stream after another for a worker, over one connection for as long as that lasts."""

import logging
import threading
import time
from typing import Any, NamedTuple

import grpc

from rsnag_common.errors import InputError, ProtocolError
from rsnag_proto.channel import METHOD, PARTS_HEADER, SERVICE, TOKEN_HEADER, Address, Credentials
from rsnag_proto.parts import Framing
from rsnag_worker.transports.peer_certificate import peer_certificate
from rsnag_worker.transports.route import Route
from rsnag_worker.transports.tls_mismatch import has_hung_up, tls_mismatch
from rsnag_worker.worker import Worker

log = logging.getLogger("rsnag")

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_HANG_UPS_TO_BE_SURE = 3
_KNOCK_SECONDS = 5.0
_PROBE_SECONDS = 20.0
"""How long a TLS probe's finding stands. A forwarder may hang up for days, at 2 kB a probe."""


class Disconnection(NamedTuple):
    """How a stream ended."""

    cause: str
    reached: bool = False
    """Whether a coordinator took the stream."""
    served: bool = False
    """Whether it also gave this worker something to do, and did not turn it away."""
    mistake: str | None = None
    """The cause and its cure, if it lies in the settings of either end."""
    is_turned_away: bool = False
    """Whether a coordinator heard the call, and did not accept its token."""


class Dialler:
    def __init__(self, address: Address, credentials: Credentials, patience: float) -> None:
        self._route = Route(address, credentials, patience)
        self._channel: grpc.Channel | None = None
        self._announced = self._timed_out = False
        self._pause = 0.0
        self._hang_ups = 0
        self._mismatch: str | None = None
        self._next_probe = 0.0

    @property
    def suspects_tls(self) -> bool:
        """Whether the last failure may come from TLS settings, which further tries will show."""
        return 0 < self._hang_ups < _HANG_UPS_TO_BE_SURE

    def serve(self, worker: Worker) -> Disconnection:
        """Serve one stream to its end."""
        began = time.monotonic()
        ending = self._stream(worker)
        self._timed_out = worker.stop is None and time.monotonic() - began > _KNOCK_SECONDS
        if ending.served:
            self._pause = 0.0
        if worker.stop is None:
            self.close()  # a channel that has failed backs off, for up to two minutes
            self._pause = max(self._pause, _SHORTEST_PAUSE)
            worker.note_end(ending.cause if ending.is_turned_away else "")
        if ending.reached or ending.mistake or not has_hung_up(ending.cause):
            self._mismatch, self._next_probe = None, 0.0
        elif self.suspects_tls or time.monotonic() >= self._next_probe:
            self._mismatch = tls_mismatch(self._route, ending.cause)
            self._next_probe = time.monotonic() + _PROBE_SECONDS
        mismatch = self._mismatch
        self._hang_ups = self._hang_ups + 1 if mismatch else 0
        if self._hang_ups >= _HANG_UPS_TO_BE_SURE:
            return ending._replace(mistake=mismatch)
        return ending

    def pause(self) -> None:
        """Not at all after a job, and longer with each stream in a row that came to nothing."""
        time.sleep(self._pause)
        self._pause = min(max(2 * self._pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def wait_for_host(self) -> None:
        """If the last try may have timed out, wait until the host accepts or refuses a connection.

        Where packets vanish, TCP tries ever less often, so one long attempt would be slow to see
        the coordinator come back. A new attempt each second is not.
        """
        answered = threading.Event()

        def knock() -> None:
            try:
                self._route.open_socket(_KNOCK_SECONDS).close()
            except TimeoutError:
                return
            except OSError:
                pass
            answered.set()

        while self._timed_out and not answered.is_set():
            threading.Thread(target=knock, daemon=True).start()
            answered.wait(_LONGEST_PAUSE)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
        self._channel, self._announced = None, False

    def _stream(self, worker: Worker) -> Disconnection:
        route, stream = self._route, Framing()
        stream.send(worker.hello())
        call = self._call(stream)
        reached = served = False
        try:
            if accepted := dict(call.initial_metadata() or ()).get(PARTS_HEADER):
                stream.use_parts(route.silence, accepted)
                self._note_contact(worker)
                reached = True
            for frame in call:
                if not reached:  # release 0.1 sends no header
                    self._note_contact(worker)
                reached = True
                if (request := stream.receive(frame)) is None:
                    continue
                if (reply := worker.handle(request)) is not None:
                    stream.send(reply)
                if (stop := worker.stop) is not None:
                    cause = stop.message or f"the run has {stop.outcome}"
                    return Disconnection(cause, reached, served and stop.outcome != "refused")
                served = True
                self._announce(worker)
        except grpc.RpcError as error:
            try:
                return Disconnection(route.explain(error), reached, served)
            except InputError as mistake:
                is_token = error.code() == grpc.StatusCode.UNAUTHENTICATED
                return Disconnection(str(mistake), mistake=str(mistake), is_turned_away=is_token)
        except ProtocolError as error:
            return Disconnection(f"it sent {error}", reached)
        finally:
            call.cancel()
            stream.peer_gone()
            stream.finish()
        return Disconnection("it closed the stream", reached, served)

    def _note_contact(self, worker: Worker) -> None:
        is_known = worker.keeps_log and self._route.credentials.authority is not None
        worker.note_contact(peer_certificate(self._route.address) if is_known else {})

    def _call(self, stream: Framing) -> Any:
        if self._channel is None:
            self._channel = self._route.open_channel()
        metadata = [(PARTS_HEADER, f"{self._route.silence:g}")]
        if bearer := self._route.credentials.bearer:
            metadata.append((TOKEN_HEADER, bearer))
        join: Any = self._channel.stream_stream(f"/{SERVICE}/{METHOD}")
        return join(stream.outgoing(), metadata=metadata)

    def _announce(self, worker: Worker) -> None:
        if not self._announced:
            through = f", through {self._route.proxy}" if self._route.proxy else ""
            log.info("Connected to %s as %s%s.", self._route.address, worker.name, through)
        self._announced = True
