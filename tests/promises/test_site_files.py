"""What a site wrote under a release: its log, its copies of models, and its policy."""

import json

from promises.jobs import JOBS, finish
from promises.release import only_release
from study.clinics import disclosures
from support import wait_for

pytestmark = only_release("0.2")
JOB = JOBS["text-and-missing-mean"]


def serve_one_site(coordinator, site, data, folder, *flags):
    serving, address = coordinator.serve(
        "--workers", 1, *JOB.options, "--overwrite", "--out", folder / "run"
    )
    finish(
        [serving, site.work(address, JOB.files[1], "--out", folder / "site", *flags, folder=data)]
    )


def test_an_upgraded_site_adds_to_its_log_and_keeps_every_key(release, today, data, tmp_path):
    serve_one_site(release, release, data, tmp_path)
    before = (tmp_path / "site" / "disclosures.jsonl").read_text()
    serve_one_site(today, today, data, tmp_path)
    assert (tmp_path / "site" / "disclosures.jsonl").read_text().startswith(before)
    then, now = disclosures(tmp_path / "site")
    assert then.keys() <= now.keys()
    for key in ("site", "outcome", "columns", "categories", "classes"):
        assert now[key] == then[key]
    told = " ".join(today.run("disclosures", tmp_path / "site").split())
    old = told.partition(" 2. ")[0]
    assert told.startswith("2 contacts") and "The job finished." in old and "Masked No." in old
    for words in (*then["statistics"], *then["columns"], *then["classes"], then["asked_by"]):
        assert words in old
    assert len(list(tmp_path.glob("site/*/model.npz"))) == 2
    for model in tmp_path.glob("site/*/model.npz"):
        today.run("predict", model, data / JOB.files[1])


def test_a_job_that_the_release_left_open_reaches_the_log(release, today, data, tmp_path):
    endless = ["--method", "gd", "--tol", 0, "--max-rounds", 10**9, "--out", tmp_path / "cut"]
    _, address = release.serve("--workers", 1, *JOB.options, *endless)
    release.work(address, JOB.files[1], "--out", tmp_path / "site", folder=data)
    wait_for((tmp_path / "cut" / "checkpoint.npz").exists)
    release.kill_unfinished()
    (left_open,) = (path for path in tmp_path.glob("site/.open-job-*") if not path.suffix)
    record = json.loads(left_open.read_text())
    serve_one_site(today, today, data, tmp_path)
    assert [each["outcome"] for each in disclosures(tmp_path / "site")] == ["cut off", "finished"]
    assert disclosures(tmp_path / "site")[0] == record


def test_the_releases_policy_file_still_allows_a_job(release, today, data, tmp_path):
    serve_one_site(
        today, today, data, tmp_path, "--policy", release.tree / "deploy" / "policy.toml"
    )
