"""Certificates from someone else's authority: they work, or the cause is named."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

from rsnag.security.probe import check_health
from rsnag.security.secrets import Secrets
from rsnag_common.errors import InputError, RunError
from rsnag_proto.channel import Address, Credentials
from rsnag_server.transports.grpc import GrpcTransport

ANY_PORT = Address("localhost", 0)
KEYS = {
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
}


class Authority:
    def __init__(self, folder, kind="P-256"):
        self.folder, self.key = folder, KEYS[kind]()
        self.path = self._sign("ca", self.key, x509.BasicConstraints(True, None))

    def issue(self, name, kind="P-256", usage=(Usage.SERVER_AUTH, Usage.CLIENT_AUTH)):
        key, path = KEYS[kind](), self.folder / f"{name}.key"
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        path.write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
        hosts = x509.SubjectAlternativeName([x509.DNSName(name)])
        certificate = self._sign(name, key, hosts, x509.ExtendedKeyUsage(usage))
        return Secrets(None, certificate, path, self.path)

    def _sign(self, name, key, *extensions):
        now, day = datetime.now(UTC), timedelta(days=1)
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={each}") for each in ("ca", name))
        draft = x509.CertificateBuilder(issuer, subject, key.public_key(), 7, now - day, now + day)
        for extension in extensions:
            draft = draft.add_extension(extension, critical=False)
        digest = None if "Ed" in type(self.key).__name__ else hashes.SHA256()
        pem = draft.sign(self.key, digest).public_bytes(serialization.Encoding.PEM)
        (path := self.folder / f"{name}.pem").write_bytes(pem)
        return path


def unchecked(secrets):
    files = secrets.tls_cert, secrets.tls_key, secrets.tls_ca
    return Credentials(None, *(file.read_bytes() for file in files))


def grpc_accepts(hub, site):
    try:
        with closing(GrpcTransport(ANY_PORT, unchecked(hub), 30)) as transport:
            check_health(transport.address, unchecked(site))
    except (InputError, RunError):
        return False
    return True


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("holder", ["ca", "localhost", "site"])
def test_a_key_is_refused_by_name_exactly_when_grpc_cannot_use_it(holder, kind, tmp_path):
    kinds = {"ca": "P-256", "localhost": "P-256", "site": "P-256", holder: kind}
    authority = Authority(tmp_path, kinds["ca"])
    hub, site = (authority.issue(name, kinds[name]) for name in ("localhost", "site"))
    if grpc_accepts(hub, site):
        assert hub.for_listening(ANY_PORT).key and site.for_dialling(ANY_PORT).key
    else:
        with pytest.raises(InputError, match=rf"{holder}\.pem has a key of the kind {kind}.*P-256"):
            hub.for_listening(ANY_PORT), site.for_dialling(ANY_PORT)


@pytest.mark.parametrize("name", ["localhost", "hub.test"])
def test_a_coordinator_can_probe_itself_with_a_certificate_for_servers_only(name, tmp_path):
    hub = Authority(tmp_path).issue(name, usage=[Usage.SERVER_AUTH]).for_listening(ANY_PORT)
    with closing(GrpcTransport(ANY_PORT, hub, 30)) as transport:
        check_health(transport.address, hub)
    with pytest.raises(RunError, match="No coordinator answers"):
        check_health(transport.address, hub)


def test_both_ends_say_why_a_certificate_for_servers_is_no_use_to_a_worker(
    serve, work, tmp_path, monkeypatch
):
    def flags(secrets):
        files = "--tls-cert", secrets.tls_cert, "--tls-key", secrets.tls_key
        return *files, "--tls-ca", secrets.tls_ca

    monkeypatch.delenv("GRPC_VERBOSITY", raising=False)
    authority = Authority(tmp_path)
    coordinator = serve(*flags(authority.issue("localhost")), host="localhost")
    worker = work(coordinator, 0, *flags(authority.issue("site", usage=[Usage.SERVER_AUTH])))
    assert worker.finish() == 2 and "extended key usage clientAuth" in worker.log
    coordinator.terminate()
    coordinator.finish()
    assert coordinator.log.count("Refused a caller at the TLS handshake: its certificate") == 1
    assert ".cc:" not in coordinator.log
