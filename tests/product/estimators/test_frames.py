"""Columns line up by name, whatever the names are, and options take NumPy's scalars."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from sklearn import linear_model
from sklearn.datasets import load_svmlight_file
from support import classification, regression
from support import rsnag as command

import rsnag

NAMES = [
    ["a", "b", "c"],
    [0, 1, 2],
    [2021, 2022, 2020],
    [("x", 1), ("x", 2), ("y", 1)],
    ["a", 1, (2, 3)],
    pd.MultiIndex.from_tuples([("x", "low"), ("x", "high"), ("y", "low")]),
    pd.date_range("2020-01-01", periods=3),
]


@pytest.mark.parametrize("names", NAMES, ids=lambda names: str(names[1]))
def test_shards_line_up_by_name(names):
    X, y = regression(features=3)
    frame, theirs = pd.DataFrame(X, columns=names), linear_model.Ridge().fit(X, y)
    shuffled = frame.iloc[:, [2, 0, 1]]
    ours = rsnag.Ridge().fit([frame[:20], shuffled[20:]], [y[:20], y[20:]])
    np.testing.assert_allclose(ours.coef_, theirs.coef_)
    np.testing.assert_allclose(ours.predict(frame), theirs.predict(X))
    if hasattr(ours, "feature_names_in_"):
        with pytest.raises(ValueError, match="same order"):
            ours.predict(shuffled)
    else:
        np.testing.assert_allclose(ours.predict(shuffled), theirs.predict(X))
        with pytest.raises(rsnag.InputError, match="unexpected column '99'"):
            ours.predict(frame.set_axis([*list(names)[:2], 99], axis=1))


@pytest.mark.parametrize("names", NAMES[::2], ids=lambda names: str(names[1]))
def test_a_loaded_model_finds_its_columns(names, tmp_path):
    X, y = regression(features=3)
    frame = pd.DataFrame(X, columns=names)
    (fitted := rsnag.Ridge().fit(frame, y)).save(tmp_path / "model.npz")
    loaded = rsnag.Ridge.load(tmp_path)
    np.testing.assert_allclose(loaded.predict(frame.iloc[:, ::-1]), fitted.predict(frame))
    with pytest.raises(ValueError, match=r"lacks the column|feature columns"):
        loaded.predict(frame.iloc[:, :2])


def test_names_that_a_file_would_confuse_still_work_after_loading(tmp_path):
    X, y = regression(features=2)
    frame = pd.DataFrame(X, columns=["a", "A"])
    (fitted := rsnag.Ridge().fit(frame, y)).save(tmp_path / "model.npz")
    assert np.array_equal(rsnag.Ridge.load(tmp_path).predict(frame), fitted.predict(frame))


def test_a_model_of_the_columns_in_use_takes_the_files_whole_matrix(tmp_path):
    path = tmp_path / "hashed.svm"
    path.write_text("1.5 1:1 9000000:2\n2.5 7:1\n0.5 1:2 7:3\n4.5 9000000:1\n")
    options = ["--backend", "inprocess", "--workers", 1, "--tol", 1e-14, "--out", tmp_path / "run"]
    assert command("fit", path, *options).returncode == 0
    X, y = load_svmlight_file(path)
    used = X[:, [0, 6, -1]].toarray()
    expected = linear_model.Ridge().fit(used, y).predict(used)
    np.testing.assert_allclose(rsnag.Ridge.load(tmp_path / "run").predict(X), expected, atol=1e-5)


def test_a_loaded_model_takes_an_arrow_table(tmp_path):
    X, y = regression(features=2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    (fitted := rsnag.Ridge().fit(frame, y)).save(tmp_path / "model.npz")
    table = pyarrow.table({"b": X[:, 1], "other": ["text"] * len(y), "a": X[:, 0]})
    np.testing.assert_allclose(rsnag.Ridge.load(tmp_path).predict(table), fitted.predict(frame))


def test_numpy_scalars_work_as_any_option():
    X, y = classification(features=5)
    options = {
        **{"Cs": 2, "cv": 2, "workers": 3, "seed": 7, "rank": 2, "bits": 32, "max_rounds": 120},
        **{"tol": 2.0**-10, "target_loss": 0.0, "standardize": True, "fit_intercept": False},
        **{"method": "adaptive", "backend": "inprocess", "scoring": "accuracy"},
    }
    types = {int: np.int8, float: np.float32, bool: np.bool_, str: np.str_}
    scalars = {name: types[type(value)](value) for name, value in options.items()}
    plain, typed = (rsnag.LogisticRegressionCV(**each).fit(X, y) for each in (options, scalars))
    assert np.array_equal(plain.coef_, typed.coef_)
    plain, typed = (rsnag.Ridge(alpha).fit(X, y) for alpha in (3, np.float32(3)))
    assert np.array_equal(plain.coef_, typed.coef_)


def test_a_failed_refit_leaves_the_earlier_model():
    X, y = regression(features=3)
    model = rsnag.Ridge().fit(pd.DataFrame(X, columns=[5, 6, 7]), y)
    before = model.predict(X)
    with pytest.raises(rsnag.InputError):
        model.set_params(method="simplex").fit(X[:, :2], y)
    assert model.predict(pd.DataFrame(X[:, ::-1], columns=[7, 6, 5])) == pytest.approx(before)
