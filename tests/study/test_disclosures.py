"""A site's log has every contact at once, and `rsnag disclosures` tells it in words."""

import hashlib
import json
import ssl
import time

import pytest
from study.clinics import Site, disclosures, evaluate, just, patients, run, write
from support import RSNAG, free_address, model, wait_for

import rsnag
from rsnag.cli.disclosures import disclosures as command
from rsnag.security.certs import FILES, write_secrets
from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_worker.disclosures import DisclosureLog
from rsnag_worker.policy import Policy

TABLE = just(patients(83), "outcome")


@pytest.fixture
def told(capsys):
    def told(folder):
        command(folder)
        return " ".join(capsys.readouterr().out.split())

    return told


def test_a_job_a_score_and_a_refusal_in_words(tmp_path, told):
    site = Site(tmp_path, "north", TABLE, policy=Policy(max_categories=3))
    fitted = run([site], label="outcome", drop="dose")
    evaluate([site], model(fitted))
    with pytest.raises(rsnag.InputError):
        run([site], label="outcome", categorical=("dose",))
    job, score, refusal = told(site.out).split(" UTC Site north ")[1:]
    assert "The job finished." in job and "Rows used 83 Columns age, ward, outcome " in job
    assert "of ward: east, main, west" in job and "Masked No." in job and "gradients" in job
    assert "Rows scored 83 Columns age, ward, outcome " in score and "gradients" not in score
    assert "This site refused the job, under its policy." in refusal
    assert "Rows used 0 Columns None was named." in refusal and "max_categories = 3" in refusal
    assert "What the words mean" in refusal


def test_under_masks_it_tells_what_was_seen_from_what_was_summed(tmp_path, told):
    tables = {name: just(patients(60, seed), "outcome") for seed, name in enumerate("abc")}
    sites = [Site(tmp_path, name, table) for name, table in tables.items()]
    run(sites, label="outcome", standard_errors=True, secure_aggregation=True)
    items = told(sites[0].out).partition(" Traffic ")[0].split(" - ")
    assert "Masked Yes." in items[0]
    for words, is_masked in [("Hessian", True), ("gradients", True), ("names of its", False)]:
        assert {item.endswith("(masked)") for item in items[1:] if words in item} == {is_masked}


def test_every_contact_is_there_at_once(spawn, tmp_path, told):
    own, other = (write_secrets(tmp_path / name, [], 1, 1) for name in ("own", "other"))
    address, out = free_address(), tmp_path / "north"

    def flags(folder):
        return [word for flag, file in FILES.items() for word in (flag, folder / file)]

    def serve(*options):
        where = ["--listen", address, "--out", tmp_path / "run", "--overwrite"]
        return spawn(*RSNAG, "serve", "--label", "outcome", *where, *flags(own[0]), *options)

    def outcomes():
        return [record["outcome"] for record in disclosures(out)]

    work = [write(tmp_path / "rows.csv", TABLE), "--name", "north", "--stay", "--out", out]
    waiting = serve("--sites", "north,south")
    worker = spawn(*RSNAG, "work", *work, "--connect", address, *flags(own[1]))
    wait_for(lambda: "Connected to" in worker.log)
    der = ssl.PEM_cert_to_DER_cert((own[0] / "cert.pem").read_text())
    text = told(out)
    assert "It has not ended" in text and "No work had begun." in text
    assert "CN=coordinator" in text and hashlib.sha256(der).hexdigest() in text
    waiting.kill()
    wait_for(lambda: outcomes() == ["cut off"])

    choosy = serve("--sites", "east,west")
    wait_for(lambda: "not among --sites" in worker.log)
    time.sleep(2.5)  # in which the site calls again, and is refused again
    assert outcomes() == ["cut off", "refused"]
    assert "turned this site away. The reason given: north is not among" in told(out)
    choosy.kill()
    choosy.wait()

    locked = serve("--workers", 1, "--token-file", other[0] / "token")
    wait_for(lambda: "token is wrong" in disclosures(out)[-1]["reason"])
    locked.kill()
    locked.wait()

    endless = serve("--workers", 1, "--method", "gd", "--tol", 0, "--checkpoint-every", 0)
    wait_for((tmp_path / "run" / "checkpoint.npz").exists)
    endless.kill()
    wait_for(lambda: disclosures(out)[-1]["rows"] == 83)
    assert outcomes()[-1] == "cut off" and not list(out.glob(".open-job-*"))


def test_a_job_that_goes_on_after_a_break_still_names_its_rows(tmp_path):
    site = Site(tmp_path, "north", TABLE)
    handle = site.handle

    def flaky(frame):
        if wire.decode_down(frame)[0] == 8:
            site.worker.note_end()
        return handle(frame)

    site.handle = flaky
    run([site], label="outcome", method="lbfgs")
    before, after = disclosures(site.out)
    assert (before["outcome"], after["outcome"]) == ("cut off", "finished")
    assert all(before[key] == after[key] for key in ("rows", "columns", "options"))
    assert any("gradients" in each for each in after["statistics"])


def test_a_coordinator_cannot_forge_a_line_and_damage_is_not_passed_over(tmp_path, capsys):
    (tmp_path / "disclosures.jsonl").write_text('{"format_version": 1, "star')
    log = DisclosureLog(tmp_path, "there", "north")
    log.begin(json.dumps({"asked_by": "x\n   Masked      Yes.\x1b[2J", "options": ["odd"]}))
    log.hang_up(m.Stop("finished"))
    with pytest.raises(rsnag.InputError, match=r"not complete: line 1 of [^ ]* cannot be read"):
        command(tmp_path)
    text = capsys.readouterr().out
    assert text.count("\n   Masked ") == 1 and "\x1b" not in text


def test_a_folder_with_no_log(tmp_path):
    with pytest.raises(rsnag.InputError, match="had as --out"):
        command(tmp_path)
