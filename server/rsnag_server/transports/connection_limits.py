"""What a caller without the token can reach, arranged so that it cannot cost the run anything."""

import sys
from collections.abc import Iterator
from contextlib import suppress

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse

from rsnag_common.limits import MAX_WORKERS

_SERVING: bytes = HealthCheckResponse(status=HealthCheckResponse.SERVING).SerializeToString()
_IDLE_MILLISECONDS = 30_000
_MAX_CONNECTIONS = 4 * MAX_WORKERS


def health_handler() -> grpc.GenericRpcHandler:
    """The standard health check, answered without reading the request.

    The stock servicer waits for the request, so anyone could tie up its threads by sending none,
    or fill the memory with one as large as a worker's message may be.
    """

    def check(unread: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        return _SERVING

    handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_unary_rpc_method_handler(check)
    return grpc.method_handlers_generic_handler("grpc.health.v1.Health", {"Check": handler})


def connection_limits() -> list[tuple[str, int]]:
    """Server options that shed idle callers, and keep file descriptors free for checkpoints."""
    return [
        ("grpc.server_handshake_timeout_ms", _IDLE_MILLISECONDS),
        ("grpc.max_connection_idle_ms", _IDLE_MILLISECONDS),
        ("grpc.max_allowed_incoming_connections", _descriptors(2 * _MAX_CONNECTIONS) // 2),
    ]


def _descriptors(wanted: int) -> int:
    """Raise the limit on open files towards `wanted`, and return how many of those it allows."""
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    target = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if soft == resource.RLIM_INFINITY or soft >= target:
        return target
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))
        return target
    return soft
