"""Ray on several nodes. Those may start only where there is no network but loopback."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from rsnag import RunError
from rsnag.bench.ray.nodes import isolated


@pytest.mark.timeout(900)
@pytest.mark.skipif(not find_spec("ray"), reason="Ray is not installed")
def test_fits_on_several_nodes(tmp_path, pytestconfig):
    tests = Path(__file__).with_name("on_ray_nodes.py")
    chosen = ["-m", pytestconfig.getoption("markexpr"), str(tests)]
    command = [sys.executable, "-m", "pytest", "-xq", f"--basetemp={tmp_path}", *chosen]
    try:
        command = isolated(command)
    except RunError as error:
        pytest.skip(str(error))
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
