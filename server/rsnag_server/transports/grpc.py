"""The gRPC server that workers dial. Each keeps one stream, which is one connection."""

import hashlib
import hmac
import itertools
import logging
import queue
import ssl
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.limits import MAX_WORKERS
from rsnag_proto.channel import (
    METHOD,
    PARTS_HEADER,
    SERVICE,
    TOKEN_HEADER,
    Address,
    Credentials,
    channel_options,
)
from rsnag_proto.parts import Framing
from rsnag_server.transports.base import Event, EventKind, Transport
from rsnag_server.transports.connection_limits import connection_limits, health_handler

log = logging.getLogger("rsnag")

_HELLO_SECONDS = 10.0
_GOODBYE_SECONDS = 2.0
_COMPLAINT_SECONDS = 10.0


class GrpcTransport(Transport):
    owns_workers = False
    accepts_parts = True

    def __init__(self, address: Address, credentials: Credentials, silence: float) -> None:
        """Listen at `address`. A worker that is mute for about `silence` seconds is lost."""
        self._bearer = credentials.bearer
        self._silence = silence
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._streams: dict[int, Framing] = {}
        self._certificates: dict[int, str] = {}
        self._closing = False
        self._connections = itertools.count(1)
        self._last_complaint = -_COMPLAINT_SECONDS
        self._pool = ThreadPoolExecutor(2 * MAX_WORKERS)
        # With so_reuseport on, two coordinators would share a port without a word.
        options = [*channel_options(silence), *connection_limits(), ("grpc.so_reuseport", 0)]
        self._server = grpc.server(self._pool, [self._handler(), health_handler()], options=options)
        self.address = Address(address.host, self._bind(address, credentials))
        self._server.start()

    def receive(self, timeout: float) -> Event | None:
        try:
            return self._events.get(timeout=timeout)
        except queue.Empty:
            return None

    def send(self, connection: int, data: bytes) -> None:
        if (stream := self._streams.get(connection)) is not None:
            stream.send(data)

    def certificate(self, connection: int) -> str:
        return self._certificates.get(connection, "")

    def drop(self, connection: int) -> None:
        self._certificates.pop(connection, None)
        if (stream := self._streams.pop(connection, None)) is not None:
            stream.finish()

    def close(self) -> None:
        self._closing = True
        for connection in list(self._streams):
            self.drop(connection)
        self._server.stop(_GOODBYE_SECONDS).wait()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _bind(self, address: Address, credentials: Credentials) -> int:
        try:
            if credentials.certificate is None or credentials.key is None:
                return self._server.add_insecure_port(str(address))
            tls = grpc.ssl_server_credentials(
                [(credentials.key, credentials.certificate)],
                credentials.authority,
                require_client_auth=credentials.authority is not None,
            )
            return self._server.add_secure_port(str(address), tls)
        except RuntimeError:
            raise InputError(
                f"Cannot listen on {address}: the port is in use, or the address is not this "
                "machine's. Stop what holds the port, or choose another with --listen."
            ) from None

    def _handler(self) -> grpc.GenericRpcHandler:
        join: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(
            self._join
        )
        return grpc.method_handlers_generic_handler(SERVICE, {METHOD: join})

    def _join(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        self._authenticate(context)
        connection, greeted, stream = next(self._connections), threading.Event(), Framing()
        self._streams[connection] = stream
        if self._closing:  # a standing worker calls again as soon as it is dismissed
            return
        self._certificates[connection] = _fingerprint(context)
        if offer := self.accepts_parts and dict(context.invocation_metadata()).get(PARTS_HEADER):
            stream.use_parts(self._silence, offer)
        threading.Thread(
            target=self._read, args=(connection, stream, requests, greeted), daemon=True
        ).start()
        if offer:
            context.send_initial_metadata(((PARTS_HEADER, f"{self._silence:g}"),))
        if not greeted.wait(_HELLO_SECONDS):
            self.drop(connection)
        yield from stream.outgoing()

    def _authenticate(self, context: grpc.ServicerContext) -> None:
        """Turn a stranger away before any of its messages is read."""
        if self._bearer is None:
            return
        offered = str(dict(context.invocation_metadata()).get(TOKEN_HEADER, ""))
        if hmac.compare_digest(offered.encode(), self._bearer.encode()):
            return
        if time.monotonic() - self._last_complaint >= _COMPLAINT_SECONDS:
            self._last_complaint = time.monotonic()
            log.warning("Refused %s: its token is wrong or missing.", context.peer())
        context.abort(
            grpc.StatusCode.UNAUTHENTICATED,
            "its token is wrong or missing. Give it the run's token with --token-file or "
            "RSNAG_TOKEN.",
        )

    def _read(
        self, connection: int, stream: Framing, requests: Iterator[bytes], greeted: threading.Event
    ) -> None:
        try:
            self._events.put(Event(EventKind.OPENED, connection, next(requests)))
            greeted.set()
            for frame in requests:
                if (data := stream.receive(frame)) is not None:
                    self._events.put(Event(EventKind.MESSAGE, connection, data))
        except (grpc.RpcError, StopIteration, ProtocolError):
            pass
        finally:
            stream.peer_gone()
            if greeted.is_set():  # the coordinator drops it, perhaps after a last word
                self._events.put(Event(EventKind.CLOSED, connection, unfinished=stream.unfinished))
            else:
                self.drop(connection)
                greeted.set()


def _fingerprint(context: grpc.ServicerContext) -> str:
    """The SHA-256 of the caller's certificate, in hexadecimal. Empty unless TLS is mutual."""
    shown: Any = context.auth_context()
    for pem in shown.get("x509_pem_cert", ()):
        return hashlib.sha256(ssl.PEM_cert_to_DER_cert(pem.decode())).hexdigest()
    return ""
