"""Logs the TLS handshakes that a coordinator refuses.

gRPC tells Python nothing of them. It only writes a line to the process's standard error, among
others that mean nothing to an operator. So this takes over that stream, which suits a command
that owns its process, but not a library.
"""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import TextIO

log = logging.getLogger("rsnag")

_GRPC_LINE = re.compile(r"[IWE]\d{4} [\d:.]+ +\d+ [\w.]+:\d+\]|WARNING: All log messages before")
_REFUSAL = re.compile(r"Handshake failed with .*?OPENSSL_internal:(\w+)(?:: (.*\w))?")
_REASONS = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it showed no certificate",
    "WRONG_VERSION_NUMBER": "it does not use TLS",
}
_NO_VERDICT = "Invalid certificate verification context"
"""What older releases of gRPC add where no certificate was checked."""
_REPEAT_SECONDS = 600.0


@contextmanager
def logging_refused_handshakes() -> Iterator[None]:
    """Enter this before gRPC is imported, which is when it reads its verbosity."""
    os.environ["GRPC_VERBOSITY"] = "INFO"
    reading, writing = os.pipe()
    os.set_blocking(writing, False)  # in a flood, better to lose lines than to hold gRPC up
    encoding, errors = sys.stderr.encoding, sys.stderr.errors
    with (
        os.fdopen(os.dup(2), "w", buffering=1, encoding=encoding, errors=errors) as stderr,
        redirect_stderr(stderr),
    ):
        os.dup2(writing, 2)
        os.close(writing)
        sifter = threading.Thread(target=_sift, args=(reading, stderr), daemon=True)
        sifter.start()
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            sifter.join(1)


def _sift(pipe: int, stderr: TextIO) -> None:
    logged: dict[str, float] = {}
    with os.fdopen(pipe, errors="replace") as lines:
        for line in lines:
            if not _GRPC_LINE.match(line):
                stderr.write(line)
            elif refusal := _REFUSAL.search(line):
                reason, now = _reason(*refusal.groups()), time.monotonic()
                if reason not in logged or now - logged[reason] > _REPEAT_SECONDS:
                    logged[reason] = now
                    log.warning("Refused a caller at the TLS handshake: %s.", reason)


def _reason(code: str, verdict: str | None) -> str:
    if verdict == _NO_VERDICT:
        verdict = None
    if verdict or code == "CERTIFICATE_VERIFY_FAILED":
        detail = f" ({verdict})" if verdict else ""
        return f"its certificate is not in date, for clients and signed by --tls-ca{detail}"
    return _REASONS.get(code, code.replace("_", " ").lower())
