import functools

import pytest
from promises.jobs import JOBS, OBJECTIVES, TOLERANCE, run_across, write_data
from promises.release import ROOT, Installation, extract
from support import report_in


@pytest.fixture(scope="session")
def release_tree(tmp_path_factory):
    return extract(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="package")
def installations(release_tree, tmp_path_factory):
    both = [Installation(tree, tmp_path_factory.mktemp("logs")) for tree in (release_tree, ROOT)]
    yield both
    for each in both:
        each.close()


@pytest.fixture
def release(installations):
    yield installations[0]
    installations[0].kill_unfinished()


@pytest.fixture
def today(installations):
    yield installations[1]
    installations[1].kill_unfinished()


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="package")
def released_run(installations, data, tmp_path_factory):
    """Gives the folder that the release alone wrote for a job. Copy it before changing it."""
    release = installations[0]

    @functools.cache
    def run(name):
        job, out = JOBS[name], tmp_path_factory.mktemp(name)
        if job.data in OBJECTIVES:
            run_across(release, [release, release], job, data, out)
        else:
            options = [*job.options, *TOLERANCE, "--backend", "inprocess", "--out", out]
            release.run("fit", *job.files, *options, folder=data)
        assert report_in(out)["status"] == "converged"
        return out

    return run
