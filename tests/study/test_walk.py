"""The studies of docs/study.md and the README, run as they stand."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from study.clinics import disclosures, patients, write
from support import free_address, report_in, wait_for

ROOT = Path(__file__).parents[2]


@contextmanager
def walking(page, tmp_path, monkeypatch):
    """Start the operators' block, then run the analyst's, in the shell and in Python."""
    text = (ROOT / page).read_text().replace("127.0.0.1:7070", free_address())
    (*_, operator, analyst), (notebook,) = (
        re.findall(rf"(?s)```{language}\n(.*?)```", text) for language in ("sh", "python")
    )
    for seed, name in enumerate(["north", "south", "north-test", "south-test"]):
        write(tmp_path / f"{name}.csv", patients(100, seed))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with subprocess.Popen(["sh", "-ec", operator + "wait"], start_new_session=True) as sites:
        try:
            subprocess.run(["sh", "-ec", analyst], check=True, timeout=200)
            exec(notebook, {})
            yield
        finally:
            os.killpg(sites.pid, signal.SIGKILL)


def test_the_readmes_study(tmp_path, monkeypatch, capsys):
    with walking("README.md", tmp_path, monkeypatch):
        wait_for(lambda: len(disclosures(tmp_path / "north-out")) == 3)
    assert len(report_in("run")["evaluation"]["by_site"]) == 2
    assert len(Path("predictions.csv").read_text().splitlines()) == 101
    assert float(capsys.readouterr().out.split()[-1]) > 0.7


def test_the_walk_through_a_study(tmp_path, monkeypatch, capsys):
    with walking("docs/study.md", tmp_path, monkeypatch):
        wait_for(lambda: len(disclosures(tmp_path / "north-out")) == 7)
    assert len(report_in("tuned")["cross_validation"]["C"]) > 4
    assert report_in("scores")["evaluation"] == report_in("refit")["evaluation"]
    auc, rmse = map(float, capsys.readouterr().out.split())
    assert auc > 0.7
    assert 6 < rmse < 10
    assert len(list(tmp_path.glob("south-out/*/model.npz"))) == 4
