"""Asks a coordinator how it is, by the standard gRPC health check."""

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from rsnag_common.errors import InputError, RunError
from rsnag_proto.channel import SERVICE, Address, Credentials
from rsnag_worker.transports.grpc_client import explain, open_channel
from rsnag_worker.transports.tls_mismatch import tls_mismatch

_PATIENCE_SECONDS = 5.0


def check_health(address: Address, credentials: Credentials) -> None:
    """Raises RunError whatever is amiss, since Docker reserves a probe's exit status 2."""
    with open_channel(address, credentials, _PATIENCE_SECONDS) as channel:
        try:
            reply = HealthStub(channel).Check(
                HealthCheckRequest(service=SERVICE), timeout=_PATIENCE_SECONDS
            )
        except grpc.RpcError as error:
            raise RunError(_cause(error, address, credentials)) from None
    if reply.status != HealthCheckResponse.SERVING:
        raise RunError(f"The server at {address} says that it is not serving.")


def _cause(error: grpc.RpcError, address: Address, credentials: Credentials) -> str:
    try:
        trouble = explain(error, address)
    except InputError as refusal:
        return str(refusal)
    return tls_mismatch(address, credentials, trouble) or (
        f"No coordinator answers at {address}: {trouble}. Check --connect, and that `rsnag serve` "
        "is running."
    )
