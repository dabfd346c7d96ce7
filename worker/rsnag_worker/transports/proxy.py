"""Chooses the HTTP proxy that the environment names. gRPC alone reads few of its spellings."""

import base64
import http.client
import ipaddress
import logging
import os
import re
import socket
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from rsnag_proto.channel import Address

log = logging.getLogger("rsnag")

PROXY_VARIABLES = (
    "grpc_proxy",
    *("https_proxy", "HTTPS_PROXY"),
    *("http_proxy", "HTTP_PROXY"),
    *("all_proxy", "ALL_PROXY"),
)
EXEMPTION_VARIABLES = ("no_grpc_proxy", "no_proxy", "NO_PROXY")


@dataclass(frozen=True)
class Proxy:
    address: Address
    variable: str
    login: str = field(default="", repr=False)
    """USER:PASSWORD, or nothing."""

    def __str__(self) -> str:
        return f"the proxy at {self.address} ({self.variable})"

    @property
    def url(self) -> str:
        return f"http://{quote(self.login, safe=':')}{'@' * bool(self.login)}{self.address}"

    def tunnel(self, target: Address, timeout: float) -> socket.socket:
        """A connection to `target`. Raises OSError if the proxy gives none."""
        login = base64.b64encode(self.login.encode()).decode()
        headers = {"Proxy-Authorization": f"Basic {login}"} if self.login else {}
        connection = http.client.HTTPConnection(self.address.host, self.address.port, timeout)
        connection.set_tunnel(target.host, target.port, headers)
        try:
            connection.connect()
        except http.client.HTTPException as error:
            connection.close()
            raise OSError(f"{self} does not speak HTTP") from error
        tunnel: socket.socket = connection.sock
        return tunnel


def proxy_for(target: Address) -> Proxy | None:
    """The first usable proxy, unless `target` is exempt. Warns of each that it passes over."""
    exemptions = next(filter(None, map(os.environ.get, EXEMPTION_VARIABLES)), "")
    if target.is_loopback or any(_covers(each, target) for each in re.split(r"[,\s]+", exemptions)):
        return None
    seen = {""}
    for variable in PROXY_VARIABLES:
        if (text := os.environ.get(variable, "").strip()) in seen:
            continue
        seen.add(text)
        try:
            return _parse(variable, text)
        except ValueError as flaw:
            log.warning(
                "%s cannot be used: %s. Write it as http://[USER:PASSWORD@]HOST:PORT, or add %s "
                "to NO_PROXY.",
                *(variable, flaw, target.host),
            )
    return None


def _parse(variable: str, text: str) -> Proxy:
    """Raises ValueError, in words that never quote a password."""
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        host, port = url.hostname, url.port
    except ValueError:
        host = None
    if not host or "@" in url.path + url.query + url.fragment:
        raise ValueError("it is not a proxy's address")
    if url.scheme != "http":
        raise ValueError(f"gRPC can only tunnel through a plain HTTP proxy, not {url.scheme}://")
    login = unquote(f"{url.username}:{url.password or ''}") if url.username else ""
    if "@" in login:
        raise ValueError("gRPC cannot send a user name or password that holds an @")
    return Proxy(Address(host, port or 80), variable, login)


def _covers(exemption: str, target: Address) -> bool:
    """Whether an entry of NO_PROXY, which is *, a domain, an address or a network, applies."""
    pattern = exemption.lower().removesuffix(f":{target.port}").strip("[]")
    try:
        return ipaddress.ip_address(target.host) in ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        domain, host = pattern.lstrip("*").strip("."), target.host.lower().rstrip(".")
        return pattern == "*" or (bool(domain) and f".{host}".endswith(f".{domain}"))
