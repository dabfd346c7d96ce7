import json
import os
import signal
import tempfile
from pathlib import Path
from unittest import mock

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


@pytest.fixture(scope="session")
def ray_home(tmp_path_factory):
    """One home for every Ray of the session, since a process remembers its first token."""
    home = tmp_path_factory.mktemp("ray-home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return home


@pytest.fixture(scope="module")
def running_ray(ray_home):
    """The module `ray`, running in this process. Started any other way, it leaves loopback."""
    environment = {
        "HOME": str(ray_home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    handler = signal.getsignal(signal.SIGTERM)
    with (
        mock.patch.dict(os.environ, environment),
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder,
    ):
        ray = pytest.importorskip("ray")
        assert not ray._private.ray_constants.ENABLE_RAY_CLUSTER, "Ray was imported too early"
        ray.init("local", include_dashboard=False, num_cpus=2, _temp_dir=folder)
        try:
            yield ray
        finally:
            ray.shutdown(wait_for_processes=True)
            signal.signal(signal.SIGTERM, handler)
