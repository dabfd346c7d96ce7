"""Writes what a small deployment needs: one folder of secrets for each machine."""

import ipaddress
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_WORKERS

LOOPBACK = ("localhost", "127.0.0.1", "::1")
FILES = {
    "--token-file": "token",
    "--tls-ca": "ca.pem",
    "--tls-cert": "cert.pem",
    "--tls-key": "key.pem",
}
"""What each folder holds, by the flag that takes it."""

_MAX_DAYS = 3650
_CLOCK_SKEW = timedelta(days=1)
_HOST_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}")


def write_secrets(folder: Path, hosts: Sequence[str], workers: int, days: int) -> list[Path]:
    """Write the coordinator's folder and then each worker's: all of them, or none."""
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}.")
    if not 1 <= days <= _MAX_DAYS:
        raise InputError(f"--days must be from 1 to {_MAX_DAYS}, not {days}.")
    names = list(dict.fromkeys(map(_host_name, [*hosts, *LOOPBACK])))
    authority, token = _Authority(days), f"{secrets.token_urlsafe(32)}\n".encode()
    holders = {"coordinator": names, **{f"worker-{n}": [] for n in range(1, workers + 1)}}
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with ExitStack() as undo:
            for holder, its_names in holders.items():
                (folder / holder).mkdir(mode=0o700)
                undo.callback(shutil.rmtree, folder / holder)
                contents = token, authority.pem, *authority.issue(holder, its_names)
                for file, content in zip(FILES.values(), contents, strict=True):
                    _write_private(folder / holder / file, content)
            undo.pop_all()
    except FileExistsError as error:
        raise InputError(
            f"{error.filename} exists already, and new secrets would lock out whoever holds the "
            f"old ones. Remove {folder}, or choose another folder with --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    return [folder / holder for holder in holders]


class _Authority:
    """Its key is never written down, so no one can issue further certificates in its name."""

    def __init__(self, days: int) -> None:
        now = datetime.now(UTC)
        self._lifetime = now - _CLOCK_SKEW, now + timedelta(days=days)
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = f"rsnag authority {secrets.token_hex(4)}"
        self.pem = self._sign(self._draft(self._name, self._key, is_authority=True))

    def issue(self, holder: str, hosts: Sequence[x509.GeneralName]) -> tuple[bytes, bytes]:
        """A certificate and its key. Without hosts it cannot pose as a coordinator.

        The coordinator's is a client's too, so that it can probe its own health under mutual TLS.
        """
        key = ec.generate_private_key(ec.SECP256R1())
        draft = self._draft(holder, key, is_authority=False)
        purposes = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            purposes.append(ExtendedKeyUsageOID.SERVER_AUTH)
            draft = draft.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        draft = draft.add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        return self._sign(draft), key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def _draft(
        self, holder: str, key: ec.EllipticCurvePrivateKey, is_authority: bool
    ) -> x509.CertificateBuilder:
        usage = x509.KeyUsage(
            digital_signature=True,
            key_cert_sign=is_authority,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            crl_sign=False,
            encipher_only=False,
            decipher_only=False,
        )
        constraints = x509.BasicConstraints(is_authority, 0 if is_authority else None)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(_common_name(holder))
            .issuer_name(_common_name(self._name))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(self._lifetime[0])
            .not_valid_after(self._lifetime[1])
            .add_extension(constraints, critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(signer, critical=False)
        )

    def _sign(self, draft: x509.CertificateBuilder) -> bytes:
        return draft.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _common_name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        address = ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        if _HOST_NAME.fullmatch(host.lower()) and len(host) <= 253:
            return x509.DNSName(host.lower())
    else:
        if not address.is_unspecified:
            return x509.IPAddress(address)
    raise InputError(
        f"{host!r} is not a host that workers can dial. Give the coordinator's name or IP "
        "address, in ASCII and without a port, as in `rsnag certs hub.example.org 192.0.2.7`."
    )


def _write_private(path: Path, content: bytes) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        stream.write(content)
