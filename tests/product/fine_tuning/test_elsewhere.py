"""Fine-tuning in other processes, and under masks."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support import RSNAG, free_address, report_in

import rsnag

torch = pytest.importorskip("torch")

import networks  # noqa: E402
from networks import network, same, site, sites  # noqa: E402

from rsnag.torch import apply  # noqa: E402

SHORT = {"epochs": 1, "rank": 60, "local_steps": 3, "learning_rate": 0.02}
WITHOUT_TORCH = "import sys; sys.modules['torch'] = None; from rsnag.cli import main; main()"
CLINIC = """
import torch, networks
from rsnag.torch import FineTuning

class Saving(FineTuning):
    def finish(self, model):
        super().finish(model)
        torch.save(self.module.state_dict(), "tuned.pt")

def site():
    torch.set_num_threads(1)
    loss = torch.nn.CrossEntropyLoss()
    return Saving(networks.network(), networks.TRAIN, loss=loss, test=networks.TEST)
"""


def test_grpc_gives_the_model_and_the_traffic_of_one_process():
    here, there = sites()[:2], sites()[:2]
    expected, result = rsnag.minimize(here, **SHORT), rsnag.minimize(there, backend="grpc", **SHORT)
    assert same(here[0].module, there[1].module)
    assert result.traffic["by_phase"]["rounds"] == expected.traffic["by_phase"]["rounds"]


def test_ray_gives_the_same_model(running_ray):
    here, there = site(0), site(0)
    rsnag.minimize([here], **SHORT)
    rsnag.minimize([there], backend="ray", **SHORT)
    assert same(here.module, there.module)


def test_a_standing_site_serves_a_coordinator_that_has_no_torch(spawn, tmp_path, monkeypatch):
    (tmp_path / "clinic.py").write_text(CLINIC)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(networks.__file__).parent), prepend=os.pathsep)
    address = free_address()
    spawn(
        *RSNAG, "work", "--objective", "clinic:site", "--connect", address, "--stay", "--out", "own"
    )
    local = site(0, data=networks.TRAIN, test=networks.TEST)
    expected = rsnag.minimize([local], **SHORT).report["evaluation"]
    flags = [
        part for name, value in SHORT.items() for part in (f"--{name}".replace("_", "-"), value)
    ]
    for out in ("first", "second"):  # each job starts from the pretrained weights
        serve = ("serve", "--workers", 1, "--listen", address, "--out", out, *flags)
        assert spawn(sys.executable, "-c", WITHOUT_TORCH, *serve).finish() == 0
        report = report_in(out)
        assert (report["status"], report["evaluation"]["loss"]) == ("completed", expected["loss"])

    saved = network(3)
    saved.load_state_dict(torch.load("tuned.pt"))
    kept = sorted(tmp_path.glob("own/*/model.npz"))
    assert len(kept) == 2
    for module in (saved, apply(network(4), "second"), apply(network(5), kept[0])):
        assert same(module, local.module)
    record = json.loads((tmp_path / "own" / "disclosures.jsonl").read_text().splitlines()[0])
    assert "trained weights" in json.dumps(record)
    assert "A fine-tuned network" in (tmp_path / "first" / "report.html").read_text()


def test_masks_give_nearly_the_same_model_and_only_pooled_scores():
    options = SHORT | {"bits": 32}
    plain, masked = (
        rsnag.minimize(sites(), secure_aggregation=s, **options) for s in (False, True)
    )
    assert np.linalg.norm(masked.x - plain.x) < 0.01 * np.linalg.norm(plain.x)
    scores, expected = masked.report["evaluation"], plain.report["evaluation"]
    assert (scores["rows"], scores["by_site"]) == (150, {})
    assert scores["loss"] == pytest.approx(expected["loss"], rel=0.01)
    assert masked.report["first_loss"] == pytest.approx(plain.report["first_loss"])


def test_masks_learn_as_well_at_four_bits_and_notice_divergence():
    result = rsnag.minimize(sites(), secure_aggregation=True, epochs=6, rank=120)
    assert result.report["evaluation"]["accuracy"] > 0.8
    with pytest.raises(rsnag.RunError, match="diverged"):
        rsnag.minimize(sites(), secure_aggregation=True, learning_rate=1e4)


def test_masks_do_not_pass_off_one_sites_scores_as_a_sum():
    group = [site(0), site(1, test=None), site(2, test=None)]
    report = rsnag.minimize(group, secure_aggregation=True, **SHORT).report
    assert "evaluation" not in report
    assert [each["code"] for each in report["warning_details"]] == ["scoring"]
