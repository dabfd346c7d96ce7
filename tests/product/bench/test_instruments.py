"""The benchmarks' own instruments: counters, optima, verdicts and files."""

import csv
import json
import socket
from dataclasses import replace

import numpy as np
import pytest

from rsnag import session
from rsnag.bench import tuning
from rsnag.bench.harness import GAP, Bench, SolvedProblem, datasets, kernel, plots
from rsnag.bench.paper import cases, claims, curves
from rsnag.job import Job
from rsnag_common.errors import InputError
from rsnag_common.methods.baselines import topk


@pytest.mark.skipif(not kernel.AVAILABLE, reason="needs Linux's counters")
def test_the_socket_meter_counts_headers_and_nothing_from_before():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as old, server.accept()[0]:
            old.sendall(bytes(5000))
            meter = kernel.socket_meter()
            assert meter() <= 2 * 52  # at most the acknowledgement
        with socket.create_connection(server.getsockname()) as near, server.accept()[0] as far:
            before = meter()
            for _ in range(100):
                near.sendall(bytes(10))
                far.sendall(far.recv(10))
                near.recv(10)
            # Both ends are in this process, so each of the 200 packets is counted twice.
            assert 10 + 40 <= (meter() - before) / 400 <= 10 + 52 + 3


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("softmax", 2), ("softmax", 3)])
def test_the_independent_optimum_is_the_one_that_a_fit_reaches(loss, classes):
    data = replace(datasets.synthetic(60, 8, 3), loss=loss, targets=np.arange(60.0) % classes)
    for each in (data, replace(data, loss="squared")):
        job = Job.of(backend="inprocess", method="lbfgs", loss=each.loss, C=each.C, tol=1e-10)
        reached = session.fit(job, each.sources(2)).report["loss"]
        assert SolvedProblem.of(each, 2).optimum == pytest.approx(reached, rel=1e-8)


def test_the_computed_optimum_agrees_with_the_reference(data_dir, reference):
    data = datasets.load("splice", data_dir / "splice.svm.gz")
    assert data.known_optimum == reference["splice"]["optimum_with_intercept"]
    solved = SolvedProblem.of(replace(data, known_optimum=None), 1)
    assert solved.optimum == pytest.approx(data.known_optimum, rel=1e-8)


def test_a_reference_for_other_data_is_ignored_and_a_broken_one_refused(tmp_path):
    path, entry = tmp_path / "a.svm", {"features": 2, "C": 5, "optimum_with_intercept": 0.5}
    path.write_text("1 1:1\n0 2:1\n")
    for rows, expected in ((2, 0.5), (3, None)):
        (tmp_path / "reference.json").write_text(json.dumps({"a": entry | {"rows": rows}}))
        assert datasets.load("a", path).known_optimum == expected
    (tmp_path / "reference.json").write_text("{")
    with pytest.raises(InputError, match=r"reference\.json"):
        datasets.load("a", path)


def test_the_search_beats_the_default_step():
    data = replace(datasets.synthetic(40, 6, 3), C=0.3)
    problem = replace(SolvedProblem.of(data, 1), max_rounds=150, max_bytes=1e6)
    best, *others = tuning.search(problem, topk.TopK, quick=False)
    untuned = problem.reach(method="topk", rank=best.count).outcome
    assert best.gap <= GAP
    assert best.end.bytes < untuned.history[-1].bytes
    assert {trial.tuning.momentum for trial in others} == {0.0, 0.7, 0.9}


def test_the_quadratics_are_the_papers_matrices():
    d = 10
    ones, u = np.ones((d, d)), (-1.0) ** np.arange(d) / d**0.5
    printed = [
        np.diag([1, *[1 / (d - 2)] * (d - 2), 0]),
        np.eye(d) / (d - 2) + (1 - 1 / (d - 2)) * np.outer(u, u) - ones / (d * (d - 2)),
        np.diag([1, *[1 / (d - 1)] * (d - 1)]),
        np.eye(d) / (d - 1) + (d - 2) / (d * (d - 1)) * ones,
    ]
    for case, matrix in zip(cases.quadratics(d), printed, strict=True):
        x = np.random.default_rng(0).normal(size=d)
        np.testing.assert_allclose(case.sources[0].objective.value_and_gradient(x)[1], matrix @ x)
        assert case.distance2(x) == pytest.approx(x @ np.linalg.pinv(matrix, 1e-9) @ matrix @ x)


def test_verdicts_follow_the_measurements():
    case, sketches = cases.quadratics(30)[2], curves.SKETCHES
    variants = [curves.Variant("nag"), *(curves.Variant("rs-nag", s, 1) for s in sketches)]
    found = {variant: curves.trace(case, variant, 150, 3) for variant in variants}
    spoilt = {
        v: replace(c, gaps=c.gaps * (1 if v.sketch is None else 1e4)) for v, c in found.items()
    }
    assert {row["verdict"] for row in claims.judge({case.name: found}, {})} == {"held"}
    verdicts = [row["verdict"] for row in claims.judge({case.name: spoilt}, {})]
    assert verdicts == ["did not hold", "did not hold", "held in part"]
    assert claims.beats(found[variants[1]], found[variants[1]]) is None


@pytest.mark.filterwarnings("error")
def test_a_users_words_stay_text_in_every_file(tmp_path, read_page):
    name, results = r"=<b>$\oops$|東京", Bench("title", tmp_path)
    results.table("table", [{"name": name, "figure": -1.5}])
    figure, (axes,) = plots.panels(1, 1, (2, 2))
    axes.set_title(plots.literal(name))
    results.figure("plot", figure, name)
    with (tmp_path / "table.csv").open(encoding="utf-8") as stream:
        assert list(csv.reader(stream))[1] == [f"'{name}", "-1.5"]
    assert read_page(results.page.read_bytes()).texts.count(name) == 2


def test_counts_are_not_solved_as_classes():
    counts = datasets.Dataset("visits", np.eye(3), np.array([0.0, 1.0, 2.0]), "poisson")
    with pytest.raises(InputError, match="no reference solver for --loss poisson"):
        SolvedProblem.of(counts, 1)
