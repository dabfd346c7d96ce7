import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

DATA = Path(os.environ.get("RSNAG_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which the repository may not ship."""
    if not (DATA / "reference.json").exists():
        pytest.skip("the public data sets are absent: set RSNAG_TEST_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def reference(data_dir):
    return json.loads((data_dir / "reference.json").read_text())


@pytest.fixture
def spawn(tmp_path):
    """Starts background commands, and kills whichever are left when the test ends."""
    from support import Process

    started = []

    def start(*command):
        started.append(Process(command, tmp_path / f"process-{len(started)}.log"))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
