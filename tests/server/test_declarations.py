"""The server knows a method, and an older worker, only by what is declared of it."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from support import classification, fit, shards

import rsnag_server
from rsnag.job import Job
from rsnag_common.errors import InputError
from rsnag_common.messages import REVISION
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Offer
from rsnag_server.membership import releases


def test_the_server_names_no_method():
    names = re.compile("|".join(f'"{name}"' for name in METHODS))
    files = Path(rsnag_server.__file__).parent.rglob("*.py")
    naming = {file.name for file in files if names.search(file.read_text())}
    assert naming <= {"migration.py"}  # which reads what release 0.1 stored


def test_a_method_that_insists_is_taken(monkeypatch):
    def offers(problem, sites, constraints):
        return [Offer(constraints, "it asked to be")]

    monkeypatch.setitem(METHODS, "gd", replace(METHODS["gd"], offers=offers))
    report = fit(shards(*classification(60, 100)), max_rounds=2).report
    assert (report["method"], report["reason"]) == ("gd", "it asked to be")


def test_settings_reach_the_method_and_must_be_repeated_to_resume(tmp_path):
    sources, job = shards(*classification()), {"method": "topk", "max_rounds": 3}
    usual = fit(sources, **job, out=tmp_path).report["constants"]
    tuned = fit(sources, **job, gain=2, momentum=0.5).report["constants"]
    assert (tuned["step"], tuned["momentum"]) == (pytest.approx(2 * usual["step"]), 0.5)
    with pytest.raises(InputError, match="--gain was not given and is now 2"):
        fit(sources, **job, gain=2, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "lbfgs", "gain": 1}, "setting of the method topk or diana"),
        ({"gain": 1}, "setting of the method topk or diana"),
        ({"method": "topk", "momentum": 1}, "below 1"),
        ({"method": "topk", "gain": "high"}, "finite number"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        fit(shards(*classification()), **options)


def test_a_refusal_names_what_is_unknown_and_the_release_that_knows_it_all():
    needs = [*releases.of_options(Job.of(l1_ratio=1.0).options), releases.Need("--new", 2)]
    with pytest.raises(InputError, match=r"0\.1, and --l1-ratio and --new needs release 0\.3\.0"):
        releases.check("north", 0, needs)
    with pytest.raises(InputError, match=r"north runs rsnag 0\.2, and --new needs release 0\.3\.0"):
        releases.check("north", 1, needs)
    releases.check("north", 2, needs)
    releases.check("north", 0, releases.of_options(Job.of().options))
    assert len(releases.RELEASES) == REVISION + 1
