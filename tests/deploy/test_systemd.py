"""The unit: systemd accepts it, and its command serves jobs. No test starts it under systemd."""

import re
import shutil
import subprocess
import sys
from string import Template

import pytest
from deploy.engine import DEPLOY
from deploy.helpers import assert_is_the_optimum, everything
from support import RSNAG, wait_for

UNIT = (DEPLOY / "rsnag-site@.service").read_text()
PROGRAM = "/opt/rsnag/bin/rsnag"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_nothing_amiss(tmp_path):
    (path := tmp_path / "rsnag-site@north.service").write_text(
        UNIT.replace(PROGRAM, sys.executable)
    )
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert done.returncode == 0 and "rsnag" not in done.stdout + done.stderr, done.stderr


def test_its_command_serves_a_job_and_stops_cleanly(serve, spawn, ours, sites, tmp_path):
    coordinator, services = serve(*everything(ours[0]), "--sites", "north,south"), []
    for name, secrets, data in zip(["north", "south"], ours[1:], sites, strict=True):
        settings = shutil.copytree(secrets, tmp_path / "etc/rsnag" / name)
        shutil.copy(DEPLOY / "policy.toml", settings)
        unit = UNIT.replace("%i", name).replace("\\\n", " ")
        (credentials := tmp_path / f"{name}-credentials").mkdir()
        for key, path in re.findall(r"^LoadCredential=(.*):/(.*)", unit, re.M):
            shutil.copy(tmp_path / path, credentials / key)
        program, arguments = re.search(r"^ExecStart=(\S+) (.*)", unit, re.M).groups()
        variables = {
            "DATA": data,
            "COORDINATOR": coordinator.address,
            "STATE_DIRECTORY": tmp_path / name,
            "CREDENTIALS_DIRECTORY": credentials,
            "OPTIONS": "",
        }
        assert program == PROGRAM
        services.append(spawn(*RSNAG, *Template(arguments).substitute(variables).split()))
    assert coordinator.finish() == 0, coordinator.log
    assert_is_the_optimum(tmp_path / "out")
    for name, service in zip(["north", "south"], services, strict=True):
        wait_for(lambda service=service: "Waiting for the next" in service.log)
        assert (tmp_path / name / "disclosures.jsonl").exists()
        service.terminate()
        assert service.finish() == 0
