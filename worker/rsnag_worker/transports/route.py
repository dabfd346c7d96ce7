"""The way to a coordinator: how to open a channel to it, and what its failures mean."""

import socket
from typing import Any

import grpc

from rsnag_common.errors import InputError
from rsnag_proto.channel import Address, Credentials, channel_options
from rsnag_worker.transports.proxy import proxy_for

_CERTIFICATE_TROUBLE = ("CERTIFICATE_VERIFY_FAILED", "Hostname Verification", "Peer name")


class Route:
    def __init__(self, address: Address, credentials: Credentials, patience: float) -> None:
        """A `patience` of 0 is for a coordinator's own children, which it watches over itself."""
        self.address, self.credentials = address, credentials
        self.silence = min(max(patience / 2, 6), 60) if patience else 3600
        self.proxy = proxy_for(address)
        self._connect_seconds = min(max(patience, 5), 20) if patience else 60

    def open_channel(self) -> grpc.Channel:
        options: list[tuple[str, Any]] = [
            *channel_options(self.silence),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
            # gRPC takes this as the time allowed for connecting.
            ("grpc.min_reconnect_backoff_ms", int(1000 * self._connect_seconds)),
            ("grpc.http_proxy", self.proxy.url) if self.proxy else ("grpc.enable_http_proxy", 0),
        ]
        credentials = self.credentials
        if credentials.authority is None:
            return grpc.insecure_channel(str(self.address), options)
        tls = grpc.ssl_channel_credentials(
            credentials.authority, credentials.key, credentials.certificate
        )
        return grpc.secure_channel(str(self.address), tls, options)

    def open_socket(self, timeout: float) -> socket.socket:
        """A plain connection by the same way, for what gRPC does not tell."""
        if self.proxy is not None:
            return self.proxy.tunnel(self.address, timeout)
        return socket.create_connection((self.address.host, self.address.port), timeout)

    def explain(self, error: grpc.RpcError) -> str:
        """Why the stream broke. Raises if trying again cannot help."""
        address, details = self.address, error.details() or error.code().name
        if error.code() == grpc.StatusCode.UNAUTHENTICATED:
            raise InputError(f"The coordinator at {address} refused this worker: {details}")
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            raise InputError(
                f"The server at {address} is not an rsnag coordinator. Check --connect."
            )
        if "WRONG_VERSION_NUMBER" in details:
            raise InputError(
                f"The coordinator at {address} does not use TLS, and this end does. Start "
                "`rsnag serve` with --tls-cert and --tls-key, or leave out --tls-ca here."
            )
        if any(sign in details for sign in _CERTIFICATE_TROUBLE):
            raise InputError(
                f"The certificate of the coordinator at {address} is not to be trusted. It must "
                f"be in date, be signed by --tls-ca and name the host {address.host}. gRPC says: "
                f"{details}"
            )
        cause = "connection refused" if "Connection refused" in details else details
        return f"{cause}, through {self.proxy}" if self.proxy else cause
