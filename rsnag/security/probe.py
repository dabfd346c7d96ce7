"""Asks a coordinator how it is, by the standard gRPC health check."""

import grpc
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from rsnag_common.errors import InputError, RunError
from rsnag_proto.channel import SERVICE, Address, Credentials
from rsnag_worker.transports.route import Route
from rsnag_worker.transports.tls_mismatch import handshake, tls_mismatch

_PATIENCE_SECONDS = 5.0


def check_health(address: Address, credentials: Credentials) -> None:
    """Raises RunError whatever is amiss, since Docker reserves a probe's exit status 2."""
    route = Route(address, credentials, _PATIENCE_SECONDS)
    with route.open_channel() as channel:
        try:
            reply = HealthStub(channel).Check(
                HealthCheckRequest(service=SERVICE), timeout=_PATIENCE_SECONDS
            )
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.UNAVAILABLE and _is_own_server(route):
                return
            raise RunError(_cause(error, route)) from None
    if reply.status != HealthCheckResponse.SERVING:
        raise RunError(f"The server at {address} says that it is not serving.")


def _is_own_server(route: Route) -> bool:
    """Whether the server shakes hands with the very certificate that this probe was given.

    That is as far as a coordinator can probe itself if its certificate is for servers only, does
    not name loopback, or comes from another authority than its workers' do.
    """
    if route.credentials.certificate is None:
        return False
    try:
        own = x509.load_pem_x509_certificates(route.credentials.certificate)[0]
        return handshake(route).certificate == own.public_bytes(Encoding.DER)
    except (OSError, ValueError):
        return False


def _cause(error: grpc.RpcError, route: Route) -> str:
    try:
        trouble = route.explain(error)
    except InputError as refusal:
        return str(refusal)
    return tls_mismatch(route, trouble) or (
        f"No coordinator answers at {route.address}: {trouble}. Check --connect, and that "
        "`rsnag serve` is running."
    )
