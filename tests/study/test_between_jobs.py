"""What is left when a job is over: a waiting site, a listening notebook, and private files."""

import os
import stat

import pytest
from study.clinics import just, patients, write
from support import RSNAG, classification, fit, free_address, shards, wait_for

import rsnag


@pytest.mark.parametrize("flags", [["--stay"], []], ids=["standing", "for one run"])
def test_a_cell_that_opens_sites_can_be_run_again(spawn, tmp_path, flags):
    address, path = free_address(), write(tmp_path / "a.csv", just(patients(90), "outcome"))
    first = rsnag.Sites(1, address, join_timeout=90)
    worker = spawn(*RSNAG, "work", path, "--connect", address, *flags)
    before = rsnag.LogisticRegression().fit(first, "outcome")
    with rsnag.Sites(1, address, join_timeout=90) as second:
        after = rsnag.LogisticRegression().fit(second, "outcome")
        with pytest.raises(rsnag.InputError, match="newer ones have taken their address"):
            rsnag.LogisticRegression().fit(first, "outcome")
    assert after.coef_ == pytest.approx(before.coef_)
    if not flags:
        assert worker.finish() == 0
        return
    wait_for(lambda: "Ready for the next job" in worker.log)
    assert "CANCELLED" not in worker.log and "refused" not in worker.log


def test_sites_that_are_at_work_keep_their_address():
    with (
        rsnag.Sites(1, "127.0.0.1:0") as sites,
        sites._job_slot(),
        pytest.raises(rsnag.InputError, match="the port is in use"),
    ):
        rsnag.Sites(1, sites.address)


@pytest.mark.skipif(os.name != "posix", reason="it reads POSIX permissions")
def test_checkpoints_and_replies_are_for_their_owner_alone(tmp_path):
    seen = {}

    def look(progress=None):
        for path in tmp_path.glob("*checkpoint*"):
            seen.setdefault(path.name, set()).add(stat.S_IMODE(path.stat().st_mode))

    (tmp_path / "checkpoint-replies.bin").touch(0o644)
    mask = os.umask(0o022)
    try:
        fit(shards(*classification()), look, method="lbfgs", out=tmp_path, checkpoint_every=0)
    finally:
        os.umask(mask)
    look()
    assert len(seen) == 4
    assert all(modes == {0o600} for modes in seen.values())
    assert stat.S_IMODE((tmp_path / "model.npz").stat().st_mode) == 0o644
