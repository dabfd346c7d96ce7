import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from rsnag import session
from rsnag.bench.harness import synthetic
from rsnag.job import Job
from rsnag.results import folder
from rsnag_common import rng
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.messages import Payload
from rsnag_common.methods.baselines.diana import RandK
from rsnag_common.methods.baselines.topk import TopK
from rsnag_common.problem.task import Plan, Problem, Task
from rsnag_server.planning import planner

DATA = synthetic(90, 12, 4)
BASELINES = pytest.mark.parametrize("method", ["topk", "diana"])


def job(**options):
    return Job.of(backend="inprocess", C=0.2, **options)


def task(d, k):
    return Task(Problem(d, 1, 0, 1.0, 1.0, 1.0, 1.0, 1.0, ""), Plan("", "", k, 32))


@BASELINES
def test_a_baseline_finds_scikit_learns_model_without_drift(method):
    ours = job(method=method, rank=4, tol=1e-9)
    outcome = session.fit(ours, DATA.sources(3))
    theirs = LogisticRegression(C=0.2, solver="newton-cg", tol=1e-12).fit(DATA.matrix, DATA.targets)
    model = folder.model_of(outcome, ours.options.model.selection)
    np.testing.assert_allclose(model.coef, theirs.coef_, atol=1e-3)
    phases = outcome.report["communication"]["by_phase"]
    assert outcome.report["status"] == "converged"
    assert not any(phases["recovery"].values())
    assert phases["rounds"]["scalars_down"] <= 3 * 5 * outcome.report["rounds"]


@BASELINES
def test_a_resumed_baseline_ends_where_an_unbroken_one_does(method, tmp_path):
    options = {"method": method, "rank": 3, "max_rounds": 40}
    whole = session.fit(job(**options), DATA.sources(2))
    session.fit(job(**options, out=tmp_path), DATA.sources(2), callback=lambda p: p.round == 17)
    resumed = session.fit(job(**options, out=tmp_path, resume=True), DATA.sources(2))
    np.testing.assert_array_equal(resumed.x, whole.x)


@BASELINES
@pytest.mark.parametrize("options", [{"bits": 8}, {"sketch": "haar"}, {"rank": 99}])
def test_settings_that_a_baseline_lacks_are_refused(method, options):
    with pytest.raises(InputError, match=method):
        session.fit(job(method=method, **options), DATA.sources(1))


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"bits": 32}, {"link": "1kbit,1us"}])
def test_the_planner_never_weighs_a_baseline(options):
    setup = session.set_up(job(), DATA.sources(2))
    found = planner.estimates(setup.problem, setup.sites, job(**options).options)
    assert found
    assert not {estimate.plan.method for estimate in found} & {"topk", "diana"}


def test_top_k_sends_the_largest_entries_and_pays_for_their_places():
    vector, coder = rng.normals(1, 200_000), TopK(task(200_000, 500))
    payload = coder.pack(vector, 0)
    indices, values = coder.unpack(payload, 0)
    np.testing.assert_array_equal(indices, np.sort(np.argsort(-np.abs(vector))[:500]))
    np.testing.assert_array_equal(values, vector[indices].astype(np.float32))
    entropy = 500 * np.log2(np.e * 200_000 / 500) / 8
    assert 0.95 * entropy < len(payload.values) - 4 * 500 < 1.2 * entropy


def test_top_k_refuses_damaged_indices():
    payload = TopK(task(100, 2)).pack(np.arange(100.0), 0)
    with pytest.raises(ProtocolError, match="beyond"):
        TopK(task(50, 2)).unpack(payload, 0)
    with pytest.raises(ProtocolError):
        TopK(task(100, 2)).unpack(Payload(payload.values[:-1], 2), 0)


def test_dianas_estimate_is_unbiased_and_sends_no_index():
    vector, coder, total = np.arange(1.0, 9.0), RandK(task(8, 2)), np.zeros(8)
    for seed in range(2000):
        payload = coder.pack(vector, seed)
        indices, values = coder.unpack(payload, seed)
        total[indices] += coder.boost * values
    assert len(payload.values) == 2 * 4
    np.testing.assert_allclose(total / 2000, vector, rtol=0.15)
