"""Finds out why a coordinator hangs up without a word.

gRPC closes the socket on a caller whose TLS does not suit it, and sends no alert. A port forwarder
with nothing behind it does just the same, and that one is worth waiting for. A handshake of our
own tells the two apart.
"""

import re
import socket
import ssl

from rsnag_proto.channel import Address, Credentials

_HUNG_UP = re.compile(r"clos(ed|ing)|reset|broken pipe|\bEOF\b|end of", re.IGNORECASE)
_PROBE_SECONDS = 3.0


def tls_mismatch(address: Address, credentials: Credentials, trouble: str) -> str | None:
    """The likely cause of `trouble` with its cure, if it lies in this end's TLS settings."""
    if not _HUNG_UP.search(trouble):
        return None
    try:
        wants_certificate = _wants_certificate(address)
    except OSError:
        return None
    coordinator = f"The coordinator at {address}"
    if credentials.authority is None:
        more = ", --tls-cert and --tls-key" if wants_certificate else ""
        return f"{coordinator} uses TLS, and this end does not. Pass --tls-ca{more}."
    if not wants_certificate:
        return None
    if credentials.certificate is None:
        return (
            f"{coordinator} uses mutual TLS, and this end has no certificate. Pass --tls-cert "
            "and --tls-key."
        )
    return (
        f"{coordinator} does not accept this end's certificate. --tls-cert must be in date and be "
        "signed by the coordinator's --tls-ca."
    )


def _wants_certificate(address: Address) -> bool:
    """Whether the server hangs up on a caller with none. Raises OSError unless it speaks TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Nothing is sent over this connection, so it does not matter who answers.
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with (
        socket.create_connection((address.host, address.port), _PROBE_SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=address.host) as secured,
    ):
        try:
            return not secured.recv(1)  # an HTTP/2 server speaks first to a caller that it accepts
        except (ssl.SSLError, ConnectionError):
            return True
