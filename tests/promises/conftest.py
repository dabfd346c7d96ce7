import functools

import pytest
from promises.jobs import JOBS, OBJECTIVES, TOLERANCE, run_across, write_data
from promises.release import COMMITS, ROOT, Installation, extract
from support import report_in


@pytest.fixture(scope="package")
def installed(tmp_path_factory):
    """Gives a release's installation by its version, or today's for None."""
    found = {}

    def install(version):
        if version not in found:
            tree = (
                extract(COMMITS[version], tmp_path_factory.mktemp("release")) if version else ROOT
            )
            found[version] = Installation(tree, tmp_path_factory.mktemp("logs"), version)
        return found[version]

    yield install
    for each in found.values():
        each.close()


@pytest.fixture
def release(installed, request):
    yield (installation := installed(getattr(request, "param", "0.1")))
    installation.kill_unfinished()


@pytest.fixture
def today(installed):
    yield (installation := installed(None))
    installation.kill_unfinished()


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="package")
def runs_of(data, tmp_path_factory):
    @functools.cache
    def run(release, name):
        job, out = JOBS[name], tmp_path_factory.mktemp(name)
        if job.data in OBJECTIVES:
            run_across(release, [release, release], job, data, out)
        else:
            options = [*job.options, *TOLERANCE, "--backend", "inprocess", "--out", out]
            release.run("fit", *job.files, *options, folder=data)
        assert report_in(out)["status"] == "converged"
        return out

    return run


@pytest.fixture
def released_run(runs_of, release):
    """Gives the folder that the release alone wrote for a job. Copy it before changing it."""
    return functools.partial(runs_of, release)
