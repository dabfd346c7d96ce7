"""Loads tokens and certificates, and holds the rule for when they are required."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path

from rsnag_common.errors import InputError
from rsnag_proto.channel import Address, Credentials

TOKEN_VARIABLE = "RSNAG_TOKEN"


@dataclass(frozen=True)
class Secrets:
    """Where one end's secrets are. `tls_ca` is the authority that vouches for the other end."""

    token_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    insecure: bool = False

    def for_listening(self, address: Address) -> Credentials:
        if self.tls_ca and not self.tls_cert:
            raise InputError("Mutual TLS (--tls-ca) needs --tls-cert and --tls-key as well.")
        credentials = self._load()
        self._insist(f"Listening on {address}", address, credentials, "--tls-cert and --tls-key")
        return credentials

    def for_dialling(self, address: Address) -> Credentials:
        if self.tls_cert and not self.tls_ca:
            raise InputError("A worker's certificate needs --tls-ca, to check the coordinator's.")
        credentials = self._load()
        self._insist(f"Connecting to {address}", address, credentials, "--tls-ca")
        return credentials

    def tls_context(self) -> ssl.SSLContext:
        """The same settings for a server that is not gRPC. Raises InputError for a bad file."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            if self.tls_cert:
                culprit = f"{self.tls_cert} and {self.tls_key} are not a certificate and its key"
                context.load_cert_chain(self.tls_cert, self.tls_key, password="")
            if self.tls_ca:
                culprit = f"{self.tls_ca} is not a certificate"
                context.load_verify_locations(self.tls_ca)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError:
            raise InputError(
                f"{culprit} in unencrypted PEM form. `rsnag certs` writes files that work."
            ) from None
        return context

    def _insist(self, action: str, address: Address, found: Credentials, tls_flags: str) -> None:
        needs = {
            f"TLS ({tls_flags})": found.certificate or found.authority,
            f"a token (--token-file or {TOKEN_VARIABLE})": found.token,
        }
        lacking = [need for need, met in needs.items() if not met]
        if lacking and not (address.is_loopback or self.insecure):
            raise InputError(
                f"{action}, beyond loopback, needs {' and '.join(lacking)}. `rsnag certs` writes "
                "them. On a network that you trust, pass --insecure instead."
            )

    def _load(self) -> Credentials:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise InputError("--tls-cert and --tls-key go together. Give both.")
        certificate, key = _read("--tls-cert", self.tls_cert), _read("--tls-key", self.tls_key)
        authority = _read("--tls-ca", self.tls_ca)
        # gRPC would report bad files as a port that cannot be bound or a peer that is not there.
        self.tls_context()
        if certificate or authority:
            from rsnag.security import usable

            if self.tls_cert and certificate:
                usable.check_certificate(self.tls_cert, certificate)
            if self.tls_ca and authority:
                usable.check_authority(self.tls_ca, authority)
        return Credentials(self._token(), certificate, key, authority)

    def _token(self) -> str | None:
        content = _read("--token-file", self.token_file)
        if content is None and not os.environ.get(TOKEN_VARIABLE):
            return None
        text = (
            os.environ[TOKEN_VARIABLE]
            if content is None
            else content.decode("utf-8-sig", "replace")
        )
        token = text.strip()
        if not (0 < len(token) <= 1024 and token.isascii() and token.isprintable()):
            raise InputError(
                f"The token in {self.token_file or TOKEN_VARIABLE} must be one line of 1 to 1,024 "
                "ASCII characters. `rsnag certs` writes a good one."
            )
        return token


def _read(flag: str, path: Path | None) -> bytes | None:
    if path is None:
        return None
    try:
        return path.read_bytes()
    except OSError as error:
        # A token that was given in place of its file's name must not be echoed into a log.
        shown = "" if flag == "--token-file" and len(path.parts) == 1 else f" {path}"
        raise InputError(
            f"Cannot read {flag}{shown}: {error.strerror}. Give the path of a file that this user "
            "may read."
        ) from None
