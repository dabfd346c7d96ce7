"""What the two ends of a gRPC stream must agree on: its path, its settings and who may open it."""

import ipaddress
from dataclasses import dataclass, field
from typing import Any

from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_MESSAGE_BYTES

SERVICE = "rsnag.v1.Coordinator"
METHOD = "Join"
TOKEN_HEADER = "authorization"
PARTS_HEADER = "rsnag-parts"
"""Offers and accepts long messages in parts. Each end gives the seconds of silence it allows."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if not (host and port.isascii() and port.isdigit() and int(port) < 65536):
            raise InputError(f"{option} {text!r} is not HOST:PORT. Write it as in 127.0.0.1:7070.")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


@dataclass(frozen=True)
class Credentials:
    """One end's secrets, in PEM. `authority` is what the other end's certificate must chain to."""

    token: str | None = field(default=None, repr=False)
    certificate: bytes | None = None
    key: bytes | None = field(default=None, repr=False)
    authority: bytes | None = None

    @property
    def bearer(self) -> str | None:
        return None if self.token is None else f"Bearer {self.token}"


def channel_options(silence: float) -> list[tuple[str, Any]]:
    """Settings for either end, which gives up on a peer after about `silence` seconds.

    gRPC's own threads answer the pings, so a peer that is busy computing stays connected, while
    one that is frozen or cut off does not. The pings also keep NAT mappings open. `parts` keeps
    them from waiting behind a long message.
    """
    interval, timeout = int(1000 * min(silence / 3, 15)), int(1000 * silence * 2 / 3)
    return [
        ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
        ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
        ("grpc.keepalive_time_ms", interval),
        ("grpc.keepalive_timeout_ms", timeout),
        ("grpc.http2.ping_timeout_ms", timeout),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", 100),
        ("grpc.http2.max_ping_strikes", 0),
    ]
