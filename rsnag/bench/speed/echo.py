"""The yardstick for a gRPC round: a plain stream for each worker process, which sends bytes back.

Run as a module with the server's address, this file is that worker.
"""

import queue
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc

from rsnag_common.errors import RunError

MESSAGE = bytes(24)
"""About the size of the smallest round's messages."""
_PATIENCE = 60.0

_Outbox = queue.SimpleQueue[bytes | None]


@contextmanager
def scatter_gather(workers: int) -> Iterator[Callable[[], None]]:
    """Gives a function that sends every worker a message and waits for all the answers."""
    joined, inbox = queue.SimpleQueue[_Outbox](), queue.SimpleQueue[bytes]()

    def stream(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        joined.put(outbox := _Outbox())
        for message in iter(outbox.get, None):
            yield message
            inbox.put(next(requests))

    def exchange() -> None:
        for outbox in outboxes:
            outbox.put(MESSAGE)
        for _ in outboxes:
            inbox.get(timeout=_PATIENCE)

    handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(stream)
    service = grpc.method_handlers_generic_handler("Echo", {"Stream": handler})
    server = grpc.server(ThreadPoolExecutor(workers), [service])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    command = [sys.executable, "-P", __file__, address]
    children = [subprocess.Popen(command) for _ in range(workers)]
    outboxes: list[_Outbox] = []
    try:
        outboxes.extend(joined.get(timeout=_PATIENCE) for _ in children)
        yield exchange
    except queue.Empty:
        raise RunError("A worker of the bare gRPC echo fell silent. Run it again.") from None
    finally:
        for child in children:
            child.kill()
            child.wait()
        for outbox in outboxes:
            outbox.put(None)
        server.stop(None).wait()


def _send_back(address: str) -> None:
    outbox = _Outbox()
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        stream: Any = channel.stream_stream("/Echo/Stream")
        for message in stream(iter(outbox.get, None)):
            outbox.put(message)


if __name__ == "__main__":
    _send_back(sys.argv[1])
