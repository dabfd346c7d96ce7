"""Who may join a coordinator, and what the others are told."""

from pathlib import Path

import pytest
from deploy.helpers import assert_is_the_optimum, everything, identity, token, trust
from support import RSNAG, rsnag

from rsnag.security.secrets import Secrets
from rsnag_common.errors import InputError
from rsnag_proto.channel import Address

PATIENT = ["--connect-timeout", 3600]
"""Far past the wait in `finish`, so a refusal that needs the timeout fails its test."""


def assert_refused(process, cause):
    assert process.finish(60) == 2, process.log
    assert cause in process.log, process.log


def test_tls_with_a_token_admits_its_workers_alone(
    serve, work, ours, theirs, tmp_path, monkeypatch
):
    monkeypatch.setenv("RSNAG_DEBUG", "1")
    hub, site, _ = ours
    coordinator = serve(*token(hub), *identity(hub))
    for flags, cause in [
        ([*trust(site), *token(theirs[1])], "token is wrong or missing"),
        (trust(site), "token is wrong or missing"),
        ([*trust(theirs[1]), *token(site)], "be signed by --tls-ca"),
        (token(site), "uses TLS, and this end does not. Pass --tls-ca."),
    ]:
        assert_refused(work(coordinator, 0, *flags, *PATIENT), cause)
    assert "Refused ipv4:127.0.0.1" in coordinator.log and "joined" not in coordinator.log

    first = work(coordinator, 0, *trust(site), *token(site))
    monkeypatch.setenv("RSNAG_TOKEN", (site / "token").read_text())
    second = work(coordinator, 1, *trust(site))
    assert [each.finish() for each in (coordinator, first, second)] == [0, 0, 0]
    assert_is_the_optimum(tmp_path / "out")

    written = {path.name: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert {"checkpoint-final.npz", "report.json", "process-0.log"} <= set(written)
    for folder in site, theirs[1]:
        secret = (folder / "token").read_text().strip()
        for encoding in "ascii", "utf-32-le":  # NumPy stores text in the second
            assert not [name for name, data in written.items() if secret.encode(encoding) in data]


def test_mutual_tls_needs_a_certificate_from_the_same_authority(serve, work, ours, theirs):
    hub, site, _ = ours
    coordinator = serve(*everything(hub))
    for flags, cause in [
        ([*trust(site), *token(site)], "uses mutual TLS, and this end has no certificate"),
        ([*trust(site), *token(site), *identity(theirs[1])], "does not accept this end's cert"),
        ([*trust(site), *identity(site)], "token is wrong or missing"),
    ]:
        assert_refused(work(coordinator, 0, *flags, *PATIENT), cause)
    assert "joined" not in coordinator.log

    healthy = rsnag("health", "--connect", coordinator.address, *trust(hub), *identity(hub))
    assert (healthy.returncode, healthy.stdout) == (0, "SERVING\n")
    plain = rsnag("health", "--connect", coordinator.address)
    assert plain.returncode == 1 and "Pass --tls-ca, --tls-cert and --tls-key" in plain.stderr


def test_a_certificate_for_another_host_is_not_trusted(serve, work, ours):
    coordinator = serve(*everything(ours[0]), host="127.0.0.2")
    assert_refused(work(coordinator, 0, *everything(ours[1]), *PATIENT), "name the host 127.0.0.2")


def test_a_worker_cannot_pose_as_the_coordinator(serve, work, ours):
    impostor = serve(*everything(ours[2]))
    assert_refused(work(impostor, 0, *everything(ours[1]), *PATIENT), "is not to be trusted")


def test_a_worker_with_tls_never_falls_back_to_plaintext(serve, work, ours):
    coordinator = serve(*token(ours[0]))
    assert_refused(work(coordinator, 0, *everything(ours[1]), *PATIENT), "does not use TLS")
    assert "joined" not in coordinator.log


def test_a_forwarder_with_nothing_behind_it_is_waited_for(listener, spawn, sites, ours):
    """It hangs up just as a coordinator does on the wrong TLS, but the cure is patience."""
    dial = [*RSNAG, "work", sites[0], "--connect", listener.address, "--connect-timeout", 2]
    for worker in spawn(*dial), spawn(*dial, *everything(ours[1])):
        assert worker.finish() == 1 and "Gave up on the coordinator" in worker.log
    assert listener.calls > 6
    probe = rsnag("health", "--connect", listener.address)
    assert probe.returncode == 1 and "No coordinator answers" in probe.stderr


def test_a_proxy_in_the_environment_does_not_capture_loopback(
    listener, monkeypatch, sites, tmp_path
):
    for name in "no_proxy", "NO_PROXY", "no_grpc_proxy":
        monkeypatch.delenv(name, raising=False)
    for name in "http_proxy", "https_proxy", "grpc_proxy":
        monkeypatch.setenv(name, f"http://{listener.address}")
    assert rsnag("fit", *sites, "--out", tmp_path).returncode == 0
    assert listener.calls == 0


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "hub.test", "localhost.test"])
@pytest.mark.parametrize(
    "decide, tls",
    [
        (Secrets.for_listening, {"tls_cert": "cert.pem", "tls_key": "key.pem"}),
        (Secrets.for_dialling, {"tls_ca": "ca.pem"}),
    ],
)
def test_beyond_loopback_takes_tls_and_a_token_or_insecure(ours, host, decide, tls):
    address, token_file = Address(host, 7070), ours[0] / "token"
    tls = {flag: ours[0] / name for flag, name in tls.items()}
    for secrets, lacking in [
        (Secrets(), "needs TLS .* and a token"),
        (Secrets(token_file), r"needs TLS \([^)]*\)\."),
        (Secrets(**tls), "needs a token"),
    ]:
        with pytest.raises(InputError, match=f"{lacking}.*--insecure"):
            decide(secrets, address)
    assert decide(Secrets(token_file, **tls), address).token
    assert decide(Secrets(insecure=True), address).token is None


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.1", "::1", "localhost"])
def test_loopback_needs_nothing(host):
    assert Secrets().for_listening(Address(host, 7070)).token is None


def test_a_token_is_not_echoed_by_an_error_or_a_repr(ours, monkeypatch):
    address, secret = Address("127.0.0.1", 1), (ours[0] / "token").read_text().strip()
    with pytest.raises(InputError, match="Cannot read --token-file") as mistaken:
        Secrets(token_file=Path(secret)).for_dialling(address)
    monkeypatch.setenv("RSNAG_TOKEN", f"{secret}\nsecond line")
    with pytest.raises(InputError, match="RSNAG_TOKEN must be one line") as malformed:
        Secrets().for_dialling(address)
    credentials = Secrets(ours[0] / "token").for_dialling(address)
    assert secret not in f"{mistaken.value} {malformed.value} {credentials!r}"
