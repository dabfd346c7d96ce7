"""Finds out why a coordinator hangs up without a word.

gRPC closes the socket on a caller whose TLS does not suit it, and sends no alert. A port forwarder
with nothing behind it does just the same, and that one is worth waiting for. A handshake of our
own tells the two apart.
"""

import re
import ssl
from typing import NamedTuple

from rsnag_worker.transports.route import Route

_HUNG_UP = re.compile(r"clos(ed|ing)|reset|broken pipe|\bEOF\b|end of", re.IGNORECASE)
_PROBE_SECONDS = 3.0


class Handshake(NamedTuple):
    certificate: bytes
    """The server's, in DER. The server has proved that it holds the key."""
    wants_certificate: bool


def has_hung_up(trouble: str) -> bool:
    return bool(_HUNG_UP.search(trouble))


def tls_mismatch(route: Route, trouble: str) -> str | None:
    """The likely cause of `trouble` with its cure, if it lies in this end's TLS settings."""
    if not has_hung_up(trouble):
        return None
    try:
        wants_certificate = handshake(route).wants_certificate
    except OSError:
        return None
    coordinator, credentials = f"The coordinator at {route.address}", route.credentials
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
    if not _is_for_clients(credentials.certificate):
        return (
            f"{coordinator} does not accept this end's certificate, which is not for clients. "
            "Have --tls-cert issued with the extended key usage clientAuth."
        )
    return (
        f"{coordinator} does not accept this end's certificate. --tls-cert must be in date and be "
        "signed by the coordinator's --tls-ca."
    )


def handshake(route: Route) -> Handshake:
    """Call without a certificate. Raises OSError unless the server speaks TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Nothing is sent over this connection, so it does not matter who answers.
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with (
        route.open_socket(_PROBE_SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=route.address.host) as secured,
    ):
        certificate = secured.getpeercert(binary_form=True) or b""
        try:  # an HTTP/2 server speaks first to a caller that it accepts
            return Handshake(certificate, wants_certificate=not secured.recv(1))
        except (ssl.SSLError, ConnectionError):
            return Handshake(certificate, wants_certificate=True)


def _is_for_clients(pem: bytes) -> bool:
    from cryptography import x509

    try:
        extensions = x509.load_pem_x509_certificates(pem)[0].extensions
        purposes = extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except (ValueError, x509.ExtensionNotFound):
        return True
    return x509.oid.ExtendedKeyUsageOID.CLIENT_AUTH in purposes
