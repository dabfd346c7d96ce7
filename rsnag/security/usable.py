"""Finds certificates that OpenSSL loads but that would fail every one of gRPC's handshakes.

Only the other end would notice otherwise, and it cannot say which file is at fault.
"""

from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from rsnag_common.errors import InputError

_CURVES = {"secp224r1": "P-224", "secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
_HANDSHAKE_KEYS = ("RSA", "P-256", "P-384")
_AUTHORITY_KEYS = (*_HANDSHAKE_KEYS, "P-224", "P-521", "Ed25519")


def check_certificate(path: Path, pem: bytes) -> None:
    for certificate in _certificates(pem)[:1]:
        first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not first <= (now := datetime.now(UTC)) <= last:
            raise InputError(
                f"{path} is valid from {first:%F %R} to {last:%F %R}, and it is now {now:%F %R} "
                "UTC. Check this machine's clock, or write new secrets with `rsnag certs`."
            )
        if (kind := _key_kind(certificate)) not in _HANDSHAKE_KEYS:
            raise _unusable(path, kind)


def check_authority(path: Path, pem: bytes) -> None:
    """A bundle will do if any one of its authorities does."""
    kinds = list(map(_key_kind, _certificates(pem)))
    if kinds and not set(kinds) & set(_AUTHORITY_KEYS):
        raise _unusable(path, kinds[0])


def _certificates(pem: bytes) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:  # OpenSSL has accepted the file, and is the more lenient
        return []


def _key_kind(certificate: x509.Certificate) -> str:
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return "unknown"
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name)
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA"
    return type(key).__name__.removesuffix("PublicKey")


def _unusable(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} has a key of the kind {kind}, which gRPC's TLS cannot use. Have it issued for an "
        "RSA, P-256 or P-384 key, or write new secrets with `rsnag certs`."
    )
