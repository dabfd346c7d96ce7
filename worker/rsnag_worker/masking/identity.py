"""A site's lasting X25519 key, by which its peers know it. The private half never leaves."""

import base64
import logging
import os
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from rsnag_common.errors import InputError

log = logging.getLogger("rsnag")


def load_or_make(path: Path) -> X25519PrivateKey:
    """The key in this file, which is made, readable by its owner alone, if it is absent."""
    try:
        if not path.exists():
            _write(path, X25519PrivateKey.generate())
            log.info("Made this site's key, %s.", path)
        pem, mode = path.read_bytes(), path.stat().st_mode
    except OSError as error:
        raise InputError(
            f"Cannot use --key {path}: {error.strerror}. Name a file that this user may read, or "
            "a new one in a folder that it may write to."
        ) from None
    try:
        key = serialization.load_pem_private_key(pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, X25519PrivateKey):
        raise InputError(
            f"--key {path} does not hold a site's key (X25519 in PEM, with no password). It is "
            "not the TLS key, which goes with --tls-key. Name a new file, and one will be made."
        )
    if os.name == "posix" and mode & 0o077:
        log.warning("Other users can read %s. Run: chmod 600 %s", path, path)
    return key


def public_bytes(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


def as_text(public: bytes) -> str:
    """A public key as a policy's `peers` lists it."""
    return base64.b64encode(public).decode()


def _write(path: Path, key: X25519PrivateKey) -> None:
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        stream.write(pem)
        stream.flush()
        os.fsync(stream.fileno())
