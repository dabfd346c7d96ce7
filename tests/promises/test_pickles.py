"""What a user pickled or saved from Python under the release still works as it did."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from promises.release import COMMITS, HERE
from sklearn.base import clone

import rsnag

ESTIMATORS = ["binary", "softmax", "ridge", "targets", "pipeline"]
SINCE_0_2 = ["lasso", "net", "poisson", "errors", "logistic-cv", "ridge-cv", "net-cv"]
each_estimator = pytest.mark.parametrize(
    ("folder", "name"),
    [*itertools.product(["0.1"], ESTIMATORS), *itertools.product(["0.2"], ESTIMATORS + SINCE_0_2)],
    indirect=["folder"],
)
each_folder = pytest.mark.parametrize("folder", COMMITS, indirect=True)


@pytest.fixture(scope="module")
def pickled_by(installed, tmp_path_factory):
    @functools.cache
    def folder_of(version):
        folder = tmp_path_factory.mktemp("pickles")
        installed(version).run(folder, script=HERE / "scripts" / "pickle_objects.py")
        return folder

    return folder_of


@pytest.fixture
def folder(pickled_by, request):
    return pickled_by(request.param)


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_answers(estimator, kept, tolerance):
    assert "predict" in kept["answers"]
    for method, expected in kept["answers"].items():
        found = getattr(estimator, method)(kept["X"])
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if expected.dtype.kind == "f":
            assert found == pytest.approx(expected, abs=tolerance)
        else:
            assert np.array_equal(found, expected)


@each_estimator
def test_an_unpickled_estimator_predicts_and_describes_itself(name, folder):
    kept = unpickled(folder, name)
    estimator = pickle.loads(kept["fitted"])
    assert_answers(estimator, kept, 1e-12)
    assert repr(estimator) == kept["repr"]
    parameters = {key: repr(value) for key, value in estimator.get_params().items()}
    assert kept["parameters"].items() <= parameters.items()
    assert {name: repr(getattr(estimator, name)) for name in kept["learnt"]} == kept["learnt"]
    assert_answers(pickle.loads(pickle.dumps(estimator)), kept, 1e-12)


@each_estimator
def test_an_unpickled_estimator_clones_and_fits_again(name, folder):
    kept = unpickled(folder, name)
    fitted, unfitted = pickle.loads(kept["fitted"]), pickle.loads(kept["unfitted"])
    for estimator in (clone(fitted), fitted, unfitted):
        assert_answers(estimator.fit(kept["X"], kept["y"]), kept, 1e-6)


@each_folder
@pytest.mark.parametrize("name", ["binary", "softmax", "ridge"])
def test_a_saved_estimator_loads_and_an_unpickled_one_saves(name, folder, tmp_path):
    kept, kind = (
        unpickled(folder, name),
        rsnag.Ridge if name == "ridge" else rsnag.LogisticRegression,
    )
    pickle.loads(kept["fitted"]).save(tmp_path / "again.npz")
    for path in (folder / f"{name}.npz", tmp_path / "again.npz"):
        assert_answers(kind.load(path), kept, 1e-12)


@each_folder
def test_an_unpickled_result_has_every_field(folder):
    result, fields = unpickled(folder, "result")
    assert isinstance(result, rsnag.Result)
    assert "converged" in repr(result)
    assert np.array_equal(result.x, fields.pop("x"))
    assert result.history
    for progress, values in zip(result.history, fields.pop("history"), strict=True):
        assert isinstance(progress, rsnag.Progress)
        assert {name: getattr(progress, name) for name in values} == values
        assert tuple(progress) == tuple(values.values())
    assert {name: getattr(result, name) for name in fields} == fields


@each_folder
def test_unpickled_smoothness_and_errors_are_todays(folder):
    smoothness, bad_input, failure = unpickled(folder, "small")
    assert smoothness == rsnag.Smoothness(L=2.0, trace=3.0, max_diagonal=1.0, mu=0.5)
    assert (type(bad_input), str(bad_input)) == (rsnag.InputError, "bad")
    assert (type(failure), str(failure)) == (rsnag.RunError, "lost")
    assert isinstance(bad_input, ValueError) and isinstance(failure, RuntimeError)
