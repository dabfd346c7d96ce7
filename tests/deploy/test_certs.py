"""`rsnag certs`, and the loading of what it writes."""

import shlex
import shutil
import ssl
import stat
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError
from deploy.helpers import assert_is_the_optimum
from support import RSNAG, free_address, rsnag

from rsnag.security import certs
from rsnag.security.certs import write_secrets
from rsnag.security.secrets import Secrets
from rsnag_common.errors import InputError
from rsnag_proto.channel import Address

LOCAL = Address("127.0.0.1", 1)


def certificate(path):
    return x509.load_pem_x509_certificate(path.read_bytes())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_printed_commands_train_over_mutual_tls(tmp_path, monkeypatch, spawn, sites):
    monkeypatch.chdir(tmp_path)
    printed = rsnag("certs", "--workers", 2, "--out", "my certs").stdout
    secret = (tmp_path / "my certs/coordinator/token").read_text().strip()
    assert len(secret) >= 43 and secret not in printed
    text = printed.replace("\\\n", "").replace("127.0.0.1:7070", free_address())
    serve, work = (line for line in text.splitlines() if line.startswith("  rsnag"))
    commands = [serve] + [
        work.replace("DATA", str(site)).replace("worker-1", f"worker-{n}")
        for n, site in enumerate(sites, 1)
    ]
    processes = [spawn(*RSNAG, *shlex.split(command)[1:]) for command in commands]
    assert [process.finish() for process in processes] == [0, 0, 0]
    assert_is_the_optimum(tmp_path / "rsnag-out")


def test_plain_certs_writes_private_files_and_never_overwrites_them(tmp_path):
    assert rsnag("certs", cwd=tmp_path, umask=0).returncode == 0
    before = contents(tmp_path)
    assert len(before) == 5 * 4
    for path in tmp_path.rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    again = rsnag("certs", cwd=tmp_path)
    assert again.returncode == 2 and "exists already" in again.stderr
    assert contents(tmp_path) == before


def test_a_clash_half_way_leaves_nothing_new(tmp_path):
    (tmp_path / "worker-2").mkdir()
    with pytest.raises(InputError, match="worker-2 exists already"):
        write_secrets(tmp_path, [], 3, 1)
    assert [path.name for path in tmp_path.rglob("*")] == ["worker-2"]


def test_a_strict_verifier_accepts_the_named_hosts_and_no_others(tmp_path):
    hub, site = write_secrets(tmp_path, ["Hub.example.org", "192.0.2.7", "[2001:db8::7]"], 1, 1)
    policy = PolicyBuilder().store(Store([certificate(site / "ca.pem")]))

    def verify(folder, host):
        policy.build_server_verifier(host).verify(certificate(folder / "cert.pem"), [])

    names = certificate(hub / "cert.pem").extensions.get_extension_for_class(
        x509.SubjectAlternativeName
    )
    expected = {"hub.example.org", "192.0.2.7", "2001:db8::7", "localhost", "127.0.0.1", "::1"}
    assert {str(name.value) for name in names.value} == expected
    for name in names.value:
        verify(hub, name)
    for folder, host in (hub, "other.example.org"), (site, "localhost"):
        with pytest.raises(VerificationError):
            verify(folder, x509.DNSName(host))


def test_no_two_keys_or_deployments_are_alike(ours, theirs):
    assert len({(folder / "key.pem").read_bytes() for folder in [*ours, *theirs]}) == 6
    assert len({(folder / "token").read_bytes() for folder in [*ours, *theirs]}) == 2


@pytest.mark.parametrize("host", ["hub:7070", "https://hub", "0.0.0.0", "a b", "", "bücher.test"])
def test_what_is_not_a_host_is_refused(tmp_path, host):
    with pytest.raises(InputError, match="is not a host"):
        write_secrets(tmp_path / "certs", [host], 1, 1)
    assert not (tmp_path / "certs").exists()


@pytest.mark.parametrize("workers, days", [(0, 1), (1025, 1), (1, 0), (1, 10**9)])
def test_counts_out_of_range_are_refused(tmp_path, workers, days):
    with pytest.raises(InputError, match="must be from 1 to"):
        write_secrets(tmp_path, [], workers, days)


def test_an_expired_certificate_is_named_by_its_holder(tmp_path, monkeypatch):
    class LongAgo(datetime):
        @classmethod
        def now(cls, tz):
            return datetime(2020, 1, 2, tzinfo=UTC)

    monkeypatch.setattr(certs, "datetime", LongAgo)
    hub, _ = write_secrets(tmp_path, [], 1, 30)
    with pytest.raises(InputError, match=r"cert\.pem is valid from 2020-01-01 .* to 2020-02-01"):
        Secrets(tls_cert=hub / "cert.pem", tls_key=hub / "key.pem").for_listening(LOCAL)


@pytest.mark.parametrize(
    "files, complaint",
    [
        ({"tls_cert": "cert.pem"}, "go together"),
        ({"tls_ca": "ca.pem"}, "needs --tls-cert and --tls-key"),
        ({"tls_cert": "cert.pem", "tls_key": "other.pem"}, "not a certificate and its key"),
        ({"tls_cert": "key.pem", "tls_key": "cert.pem"}, "not a certificate and its key"),
        ({"tls_cert": "cert.der", "tls_key": "key.pem"}, "PEM form"),
        ({"tls_cert": "cert.pem", "tls_key": "key.pem", "tls_ca": "token"}, "not a certificate"),
        ({"tls_cert": "absent", "tls_key": "key.pem"}, "Cannot read --tls-cert .*absent"),
        ({"token_file": "empty"}, "must be one line"),
        ({"token_file": "key.pem"}, "must be one line"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, ours, files, complaint):
    shutil.copytree(ours[0], tmp_path, dirs_exist_ok=True)
    shutil.copy(ours[1] / "key.pem", tmp_path / "other.pem")
    (tmp_path / "cert.der").write_bytes(
        ssl.PEM_cert_to_DER_cert((tmp_path / "cert.pem").read_text())
    )
    (tmp_path / "empty").write_text("\n")
    with pytest.raises(InputError, match=complaint):
        Secrets(**{flag: tmp_path / name for flag, name in files.items()}).for_listening(LOCAL)


def test_a_token_file_from_a_windows_editor_is_read_and_wins(tmp_path, monkeypatch):
    monkeypatch.setenv("RSNAG_TOKEN", "from the environment")
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfsesame\r\n")
    assert Secrets(tmp_path / "token").for_dialling(LOCAL).token == "sesame"
