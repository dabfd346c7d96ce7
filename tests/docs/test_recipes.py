"""Each recipe in extending.md, followed as it stands, fits the right model."""

import re
import sys
import types
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression
from support import classification, fit, model, shards

from rsnag.backends import BACKENDS
from rsnag.backends.local_files import file_sources
from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.methods import METHODS
from rsnag_common.penalties import PENALTIES
from rsnag_common.replies import REPLIES
from rsnag_common.sketches import SKETCHES
from rsnag_server.selection import evaluation
from rsnag_worker.readers.formats import FORMATS

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
RECIPES = dict(
    re.findall(r"^## A ([^\n]*)\n.*?```python\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)
)
X, Y = classification(features=5)


@pytest.fixture
def follow():
    module = types.ModuleType("threads")
    for registry in (BACKENDS, FORMATS, LOSSES, METHODS, PENALTIES, REPLIES, SKETCHES):
        mock.patch.dict(registry).start()
    sys.modules["threads"] = module
    yield lambda recipe: exec(RECIPES[recipe], vars(module))
    mock.patch.stopall()
    del sys.modules["threads"]


def assert_is_logistic_regression(outcome):
    expected = LogisticRegression(tol=1e-10).fit(X, Y)
    assert outcome.report["status"] == "converged"
    assert model(outcome).coef == pytest.approx(expected.coef_, abs=5e-3)


def test_every_recipe_is_followed():
    assert set(RECIPES) == {
        "sketch",
        "loss",
        "penalty",
        "method",
        "question",
        "transport",
        "file format",
    }


@pytest.mark.parametrize(
    ("recipe", "options"),
    [
        ("sketch", {"sketch": "rademacher", "rank": 2}),
        ("method", {"method": "plain"}),
        ("transport", {"backend": "threads"}),
    ],
)
def test_the_usual_model_by_other_means(follow, recipe, options):
    follow(recipe)
    assert_is_logistic_regression(fit(shards(X, Y), **options))


def test_a_question_is_answered_with_masks_and_without(follow, monkeypatch):
    follow("question")
    recipe, slopes = sys.modules["threads"], []

    def ask(cluster, fitted):
        slopes.append(cluster.ask("monitoring", recipe.Steepness(), recipe.Slope, [1 / 3] * 3))
        return {}

    monkeypatch.setattr(evaluation, "publish", ask)
    for is_masked in (False, True):
        outcome = fit(shards(X, Y, 3), l2=0.1, tol=1e-14, secure_aggregation=is_masked)
        assert slopes[-1].pooled.gradient[:5] == pytest.approx(-0.1 * outcome.x[:5], abs=1e-6)
    plain, masked = slopes
    assert masked.pooled.norm2 == pytest.approx(np.mean([s.norm2 for s in plain.each]), rel=1e-5)
    assert [each.norm2 for each in masked.each] == [0.0] * 3


def test_a_file_format(follow, tmp_path):
    follow("file format")
    np.save(tmp_path / "rows.npy", np.c_[X, Y])
    assert_is_logistic_regression(fit(file_sources([tmp_path / "rows.npy"], 2)))


@pytest.mark.parametrize("method", ["auto", "adaptive", "lbfgs"])
def test_a_loss_takes_its_own_kind_of_target(follow, method):
    follow("loss")
    A = np.random.default_rng(0).integers(0, 4, (80, 3)).astype(float)
    outcome = fit(shards(A, A @ [1, 2, 3]), loss="huber", l2=1e-9, method=method)
    assert model(outcome).coef[0] == pytest.approx([1, 2, 3], abs=1e-4)
    assert not len(model(outcome).classes)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"standard_errors": True}, "log-likelihood"), ({"l1_ratio": 1.0}, "convex conjugate")],
)
def test_a_loss_is_refused_what_it_does_not_claim(follow, options, words):
    follow("loss")
    with pytest.raises(InputError, match=words):
        fit(shards(X, X[:, 0] + Y), loss="huber", **options)


@pytest.mark.parametrize("method", ["auto", "adaptive", "lbfgs", "nag"])
def test_a_penalty(follow, method):
    follow("penalty")

    def objective(x):
        losses = np.logaddexp(0, (1 - 2 * Y) * (X @ x[:-1] + x[-1]))
        return losses.mean() + 0.05 * np.sum(x[:-1] ** 2 / 2 + np.log(np.cosh(x[:-1])))

    outcome = fit(shards(X, Y), penalty="log-cosh", l2=0.05, method=method)
    assert outcome.report["loss"] == pytest.approx(minimize(objective, np.zeros(6)).fun, rel=2e-6)


def test_a_new_loss_is_scored_on_the_page(follow, tmp_path):
    follow("loss")
    fit(shards(X, X[:, 0] + Y), loss="huber", C=(0.1, 1.0), cv=2, out=tmp_path)
    assert "The loss is the mean huber loss" in (tmp_path / "report.html").read_text()
