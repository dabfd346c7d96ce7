import errno
import shutil

import numpy as np
import pytest
from support import TABLE_METHODS, classification, fit, named, report_in, shards

import rsnag

X, y = classification(36, 200, density=0.15)
SOURCES = shards(X, y, 3)
SKETCHED = {"method": "rs-nag", "sketch": "sign", "rank": 8}


def interrupt(out, at, **options):
    outcome = fit(SOURCES, lambda progress: progress.round >= at, out=out, **options)
    assert report_in(out)["status"] == "interrupted"
    return outcome


@pytest.mark.parametrize("method", TABLE_METHODS)
def test_a_resumed_run_is_the_run_that_was_never_stopped(method, tmp_path):
    options = {**named(method), "standardize": True, "max_rounds": 16, "tol": 0}
    whole, first = fit(SOURCES, **options), interrupt(tmp_path, 3, **options)
    resumed = fit(SOURCES, out=tmp_path, resume=True, **options)
    assert resumed.x == pytest.approx(whole.x, abs=1e-9)
    assert [row.loss for row in resumed.history] == pytest.approx([r.loss for r in whole.history])
    before, after, unbroken = (
        o.report["communication"]["by_phase"] for o in (first, resumed, whole)
    )
    assert after["setup"] == before["setup"]
    assert after["rounds"]["scalars_up"] == unbroken["rounds"]["scalars_up"]
    assert after["recovery"]["bytes_down"] > 0


def test_a_finished_run_can_be_taken_further_or_replaced(tmp_path):
    fit(SOURCES, out=tmp_path, max_rounds=20, **SKETCHED)
    further = fit(SOURCES, out=tmp_path, max_rounds=40, resume=True, **SKETCHED)
    assert further.x == pytest.approx(fit(SOURCES, max_rounds=40, **SKETCHED).x, abs=1e-12)
    assert fit(SOURCES, out=tmp_path, method="lbfgs").report["status"] == "converged"


def test_an_unfinished_run_is_not_overwritten_unasked(tmp_path):
    interrupt(tmp_path, 5, **SKETCHED)
    with pytest.raises(rsnag.InputError, match=r"unfinished run.*--resume.*--overwrite"):
        fit(SOURCES, out=tmp_path)
    assert report_in(tmp_path)["status"] == "interrupted"
    assert fit(SOURCES, out=tmp_path, overwrite=True).report["status"] == "converged"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with pytest.raises(rsnag.InputError, match="Another run is writing"):
        fit(SOURCES, lambda progress: fit(SOURCES, out=tmp_path), out=tmp_path)


def test_changed_options_or_data_are_named_and_the_checkpoint_stays(tmp_path):
    interrupt(tmp_path, 5, **SKETCHED)
    saved, resume = (tmp_path / "checkpoint.npz").read_bytes(), {"out": tmp_path, "resume": True}
    with pytest.raises(rsnag.InputError, match=r"--C was 1\.0 and is now 2"):
        fit(SOURCES, C=2, **resume, **SKETCHED)
    with pytest.raises(rsnag.InputError, match="--workers was 3 and is now 2"):
        fit(SOURCES[:2], **resume, **SKETCHED)
    with pytest.raises(rsnag.InputError, match="data of site 2 is not a shard of this run"):
        fit([*SOURCES[:2], shards(2 * X, y, 3)[2]], **resume, **SKETCHED)
    assert (tmp_path / "checkpoint.npz").read_bytes() == saved


def test_a_torn_checkpoint_gives_way_to_the_one_before(tmp_path, caplog):
    options = {**SKETCHED, "max_rounds": 30, "checkpoint_every": 0}
    interrupt(tmp_path, 9, **options)
    latest = tmp_path / "checkpoint.npz"
    latest.write_bytes(latest.read_bytes()[:3000])
    shutil.copytree(tmp_path, hopeless := tmp_path / "copy")
    resumed = fit(SOURCES, out=tmp_path, resume=True, **options)
    assert "checkpoint.npz is torn" in caplog.text
    assert resumed.x == pytest.approx(fit(SOURCES, **options).x, abs=1e-12)

    (hopeless / "checkpoint-previous.npz").write_bytes(b"")
    with pytest.raises(rsnag.InputError, match="No good checkpoint is left"):
        fit(SOURCES, out=hopeless, resume=True, **options)


def test_a_checkpoint_from_a_later_release_is_not_guessed_at(tmp_path):
    np.savez(tmp_path / "checkpoint.npz", format_version=99)
    with pytest.raises(rsnag.InputError, match=r"format version 99.*Upgrade"):
        fit(SOURCES, out=tmp_path, resume=True)


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path, monkeypatch, caplog):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(progress):
        if progress.round == 10:
            monkeypatch.setattr("os.fsync", no_space)

    options = {**SKETCHED, "max_rounds": 30, "checkpoint_every": 0}
    with pytest.raises(rsnag.RunError, match=r"No space left.*--resume"):
        fit(SOURCES, fill_the_disk, out=tmp_path, **options)
    assert caplog.text.count("Any earlier checkpoint stays") == 1
    assert not list(tmp_path.glob(".*"))
    monkeypatch.undo()
    resumed = fit(SOURCES, out=tmp_path, resume=True, **options)
    assert resumed.x == pytest.approx(fit(SOURCES, **options).x, abs=1e-12)
