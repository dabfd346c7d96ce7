from dataclasses import replace

import numpy as np
import pytest
from support import classification, fit, shards

from rsnag import session
from rsnag.bench import targets
from rsnag.bench.harness import Bench
from rsnag.cli import display, plan_table
from rsnag.job import Job
from rsnag_common.errors import InputError
from rsnag_common.problem.task import Problem, Site
from rsnag_server.planning import planner


def choose(dimension, loss="logistic", **options):
    problem = Problem(dimension, 1, 0, 1e-3, 1e-3, 10.0, 100.0, 1.0, "logistic")
    sites = [Site(250, 0.25, dimension, 10 * dimension)] * 4
    return planner.choose(replace(problem, loss=loss), sites, Job.of(**options).options)


@pytest.mark.parametrize(
    ("dimension", "options", "method"),
    [
        (100, {}, "lbfgs"),
        (100_000, {}, "adaptive"),
        (100_000, {"link": "100kbit,20ms"}, "adaptive"),
        (100_000, {"link": "1gbit,200ms"}, "lbfgs"),
        (100_000, {"loss": ""}, "lbfgs"),
        (100, {"rank": 10}, "adaptive"),
        (100, {"sketch": "haar"}, "rs-nag"),
        (100, {"rank": 10, "loss": ""}, "rs-nag"),
    ],
)
def test_what_auto_takes(dimension, options, method):
    chosen, reason = choose(dimension, **options)
    assert chosen.method == method
    assert "\n" not in reason
    assert ("time" in reason) == ("link" in options)


def test_a_better_link_gets_a_higher_rank_and_finer_rounding():
    links = "100kbit,2ms", "5mbit,20ms", "50mbit,100ms"
    plans = [choose(100_000, method="adaptive", link=link)[0] for link in links]
    assert plans[0].rank < plans[1].rank < plans[2].rank == 100_000
    assert plans[0].step > plans[2].step


def test_computing_counts_against_newton_on_a_fast_link():
    def method(rows):
        problem = Problem(300, 1, 0, 1e-3, 1e-3, 10.0, 100.0, 1.0, "logistic")
        sites = [Site(rows, 0.25, 300, 10 * rows, revision=1)] * 4
        return planner.choose(problem, sites, Job.of(link="1gbit,20ms").options)[0].method

    assert method(500) == "newton" != method(500_000)


def test_a_tolerance_that_a_target_will_forestall_does_not_bring_on_newton():
    problem = Problem(120, 1, 0, 3e-5, 3e-5, 2.0, 4.0, 0.3, "logistic")
    sites = [Site(8000, 0.25, 120, 120_000, revision=1)] * 4

    def method(**options):
        job = Job.of(link="2mbit,20ms", tol=1e-13, **options)
        return planner.choose(problem, sites, job.options)[0].method

    assert method() == "newton" != method(target_loss=0.3)


def test_the_time_left_ignores_set_up_and_starts_over_with_the_run():
    left = display.TimeLeft()
    seen = [(0, 0.0), (100, 0.1), (101, 0.11), (110, 0.4), (111, 0.2), (121, 0.6)]
    estimates = [left.seconds(*each) for each in seen]
    assert estimates == [None, None, None, pytest.approx(20), None, pytest.approx(10)]


def test_no_time_is_foretold_from_a_sliver_of_the_rounds_allowed():
    left = display.TimeLeft()
    assert [left.seconds(0, 27e-6), left.seconds(5, 186e-6)] == [None, None]


def test_wishes_are_kept():
    chosen, _ = choose(100_000, rank=77, bits=32)
    assert (chosen.rank, chosen.bits) == (77, 32)
    assert choose(100, method="lbfgs")[0].bits == 64


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "adaptive", "sketch": "haar"}, "samples coordinates"),
        ({"method": "adaptive", "rank": 101}, "above the model"),
        ({"method": "adaptive", "loss": ""}, "linear model"),
        ({"method": "lbfgs", "rank": 3}, "whole gradients"),
        ({"sketch": "haar", "bits": 4}, "cannot converge"),
    ],
)
def test_impossible_wishes_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        choose(100, **options)


@pytest.mark.parametrize("shape", [(400, 30), (40, 4000)])
def test_auto_is_near_the_best_fixed_choice(shape):
    sources = shards(*classification(*shape))

    def size(**options):
        traffic = fit(sources, **options).report["communication"]
        return traffic["bytes_up"] + traffic["bytes_down"]

    fixed = [size(method=method, bits=bits) for method in ("adaptive", "lbfgs") for bits in (4, 8)]
    assert size() <= 1.5 * min(fixed)


def test_the_plan_shows_the_true_constants_and_the_choice_that_a_fit_makes():
    X, y = classification(50, 30)
    options = {"intercept": False, "constants": "exact", "link": "2mbit,20ms"}
    job = Job.of(backend="inprocess", **options)
    text = plan_table.render(session.set_up(job, shards(X, y)), job.options)
    smoothness = np.linalg.norm(X, 2) ** 2 / 200 + 1 / 50
    assert f"L = {smoothness:.6g}," in text
    assert f"r_eff = {((X**2).sum() / 200 + 30 / 50) / smoothness:.4f}" in text
    report = fit(shards(X, y), **options).report
    assert f"Plan: {report['method']}, {report['bits']} bits; {report['reason']}." in text
    assert "seconds" in text
    assert text.startswith("Use ") and "on this link" in text.partition("\n\n")[0].replace(
        "\n", " "
    )


@pytest.mark.long
def test_the_targets_benchmark_writes_its_table(tmp_path):
    targets.run(Bench("targets", tmp_path, quick=True))
    table = (tmp_path / "targets.csv").read_text()
    assert table.count("auto over best fixed choice") == 2
    assert "lbfgs, 4 bits" in (tmp_path / "runs.csv").read_text()
