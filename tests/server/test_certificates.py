"""A certificate asks only for its replies, and a bad start fools none."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor
from support import classification, fit, model, regression, shards

from rsnag.bench import answers
from rsnag_common import messages as m
from rsnag_server.stopping import certificates
from rsnag_server.stopping.certificate import CURVATURE_REPLIES, Certificate
from rsnag_worker.job import SiteJob


@pytest.fixture
def asked(monkeypatch):
    """For each certificate of a run: its kind, what it may ask for, and what the sites sent it."""
    found, serve, build = [], SiteJob.serve, Certificate.__init__

    def building(self, *arguments):
        build(self, *arguments)
        found.append((type(self).__name__, self.replies, set()))

    def serving(self, request):
        reply = serve(self, request)
        if found and not isinstance(reply, m.Answer | m.Done | m.WorkerInit | m.Evaluation):
            found[-1][2].add(type(reply))
        return reply

    monkeypatch.setattr(Certificate, "__init__", building)
    monkeypatch.setattr(SiteJob, "serve", serving)
    return found


@pytest.mark.parametrize(
    ("options", "kind", "uses_factor"),
    [
        ({"method": "lbfgs"}, "StrongConvexity", False),
        ({"method": "nag", "max_rounds": 5}, "StrongConvexity", False),
        ({"method": "lbfgs", "unpenalised": ("2",)}, "PartlyPenalised", True),
        ({"method": "adaptive", "l2": 0.0}, "NewtonDecrement", True),
        ({"method": "working-set", "l1_ratio": 1.0}, "DualityGap", False),
    ],
)
def test_each_problem_has_its_certificate(asked, options, kind, uses_factor):
    fit(shards(*classification(200, 3)), **options)
    ((name, allowed, sent),) = asked
    assert name == kind
    assert m.AuditResult in sent and sent <= allowed
    assert (m.Factorisation in sent) == (m.Factorisation in allowed) == uses_factor


@pytest.mark.parametrize("seed", [11, 22, 25])
def test_a_penalised_fit_that_stalls_under_a_named_method_sends_no_curvature(asked, seed):
    assert answers.outcome(answers.draw(seed)) == answers.UNPROVEN
    assert not any(sent & CURVATURE_REPLIES for _, _, sent in asked)


def test_with_no_certificate_nothing_is_claimed(asked, monkeypatch):
    monkeypatch.setattr(certificates, "choose", lambda task: certificates.NoCertificate)
    report = fit(shards(*classification(200, 3)), method="nag", tol=0.1, max_rounds=40).report
    assert (report["status"], report["rounds"], report["gap"]) == ("max_rounds", 40, None)
    assert asked[0][2] == {m.AuditResult}


@pytest.mark.parametrize("method", ["auto", "lbfgs", "adaptive"])
def test_counts_by_the_day_from_a_model_by_the_year(method):
    rng = np.random.default_rng(0)
    years = rng.uniform(0, 2, (200, 1))
    counts = rng.poisson(np.exp(0.3 * years[:, 0])).astype(float)
    earlier = model(fit(shards(years, counts), loss="poisson"))
    days = shards(365 * years, counts)
    outcome = fit(days, loss="poisson", start_from=earlier, method=method, tol=1e-10)
    expected = PoissonRegressor(alpha=0, tol=1e-10).fit(years, counts)
    assert outcome.history[0].loss > 1e40
    if outcome.report["status"] == "converged" or method == "auto":
        assert 365 * model(outcome).coef[0] == pytest.approx(expected.coef_, rel=1e-3)
    else:
        assert "above the optimum" in outcome.report["warnings"][0]


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("noise", [0.0, 1.0], ids=["exact", "noisy"])
def test_a_start_in_other_units_than_the_label(scale, noise):
    X, y = regression(features=4)
    earlier, A = model(fit(shards(X, 1e10 * y))), np.c_[X, np.ones(60)]
    y = scale * (X @ [1, 2, 3, 4] + noise * y)
    outcome = fit(shards(X, y), l2=0.0, start_from=earlier)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef[0] == pytest.approx(np.linalg.lstsq(A, y)[0][:-1], rel=1e-6, abs=0)
