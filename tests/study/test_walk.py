"""docs/study.md, run as it stands."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from study.clinics import disclosures, patients, write
from support import free_address, report_in, wait_for

PAGE = Path(__file__).parents[2] / "docs" / "study.md"


def test_the_walk_through_a_study(tmp_path, monkeypatch, capsys):
    page = PAGE.read_text().replace("127.0.0.1:7070", free_address())
    (operator, analyst), (notebook,) = (
        re.findall(rf"(?s)```{language}\n(.*?)```", page) for language in ("sh", "python")
    )
    for seed, name in enumerate(["north", "south", "north-test", "south-test"]):
        write(tmp_path / f"{name}.csv", patients(100, seed))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with subprocess.Popen(["sh", "-ec", operator + "wait"], start_new_session=True) as sites:
        try:
            subprocess.run(["sh", "-ec", analyst], check=True, timeout=200)
            exec(notebook, {})
            wait_for(lambda: len(disclosures(tmp_path / "north-out")) == 7)
        finally:
            os.killpg(sites.pid, signal.SIGKILL)
    assert len(report_in("tuned")["cross_validation"]["C"]) > 4
    assert report_in("scores")["evaluation"] == report_in("refit")["evaluation"]
    auc, rmse = map(float, capsys.readouterr().out.split())
    assert auc > 0.7
    assert 6 < rmse < 10
    assert len(list(tmp_path.glob("south-out/*/model.npz"))) == 4
