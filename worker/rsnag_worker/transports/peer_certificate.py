"""The certificate that the coordinator showed, for the site's log.

A gRPC client tells it only through channelz, its registry of open connections. A handshake of our
own could reach another server.
"""

import base64
import importlib
import json
import logging
from collections.abc import Iterator

from rsnag_proto.channel import Address

log = logging.getLogger("rsnag")


def peer_certificate(address: Address) -> dict[str, str]:
    """The subject, issuer and SHA-256 on the open TLS connection. Empty if gRPC does not say."""
    from cryptography import x509
    from cryptography.hazmat.primitives.hashes import SHA256

    try:
        *_, pem = _shown_at(address)
        shown = x509.load_pem_x509_certificate(pem)
    except (ImportError, AttributeError, KeyError, ValueError):
        log.debug("gRPC does not tell the coordinator's certificate.", exc_info=True)
        return {}
    return {
        "subject": shown.subject.rfc4514_string(),
        "issuer": shown.issuer.rfc4514_string(),
        "sha256": shown.fingerprint(SHA256()).hex(),
    }


def _shown_at(address: Address) -> Iterator[bytes]:
    cygrpc = importlib.import_module("grpc._cython.cygrpc")

    for channel in json.loads(cygrpc.channelz_get_top_channels(0))["channel"]:
        is_ours = channel["data"]["target"].rpartition("/")[2] == str(address)
        for link in channel.get("subchannelRef", ()) if is_ours else ():
            subchannel = json.loads(cygrpc.channelz_get_subchannel(int(link["subchannelId"])))
            for reference in subchannel["subchannel"].get("socketRef", ()):
                socket = json.loads(cygrpc.channelz_get_socket(int(reference["socketId"])))
                yield base64.b64decode(socket["socket"]["security"]["tls"]["remoteCertificate"])
