"""DataFrames with text and empty cells, against scikit-learn on the same rows encoded by pandas."""

import pickle

import numpy as np
import pandas as pd
import pyarrow
import pytest
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, cross_val_score

import rsnag

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(size=150), "ward": rng.choice(list("abc"), 150)})
    frame["cost"] = frame.age + (frame.ward == "b") + rng.normal(size=150)
    return frame


def dummies(frame):
    return pd.get_dummies(frame[["age", "ward"]], dtype=float)


@pytest.mark.parametrize("form", ["values", "name", "shards", "pairs", "arrow"])
def test_text_columns_become_a_feature_for_each_category(frame, form):
    X, y = frame[["age", "ward"]], frame.cost
    arguments = {
        "values": (X, y),
        "name": (frame, "cost"),
        "shards": ([frame[:50], frame[50:].iloc[:, ::-1]], "cost"),
        "pairs": ([(X[:50], y[:50]), (X[50:], y[50:])],),
        "arrow": (pyarrow.table(frame), "cost"),
    }
    ours = rsnag.Ridge().fit(*arguments[form])
    theirs = linear_model.Ridge().fit(dummies(frame), y)
    assert list(ours.feature_names_in_) == list(theirs.feature_names_in_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    again = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(again.predict(X), theirs.predict(dummies(frame)), atol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_empty_cells_are_refused_dropped_or_filled(frame):
    X, y = frame[["age", "ward"]].copy(), frame.cost
    X.loc[:9, "age"] = np.nan
    with pytest.raises(rsnag.InputError, match=r"X, row 141, column 'age'.*--missing"):
        rsnag.Ridge().fit(X[::-1], y)
    dropped = rsnag.Ridge(missing="drop").fit(X, y)
    theirs = linear_model.Ridge().fit(dummies(X)[10:], y[10:])
    np.testing.assert_allclose(dropped.coef_, theirs.coef_, atol=1e-7)
    assert np.isnan(dropped.predict(X)).sum() == 10
    filled = dummies(X).fillna(X.age.mean())
    expected = linear_model.Ridge().fit(filled, y).predict(filled)
    for rows in (X, dummies(X).to_numpy()):
        found = rsnag.Ridge(missing="mean").fit(rows, y).predict(rows)
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("labels", [(False, True), (3, 10), ("ill", "well"), ("Yes", "no")])
def test_classes_keep_their_type_and_take_class_weights(frame, labels):
    y, weights = np.array(labels)[(frame.cost > 1).astype(int)], np.arange(150) % 3
    ours = rsnag.LogisticRegression(class_weight="balanced").fit(frame[["age", "ward"]], y, weights)
    theirs = linear_model.LogisticRegression(class_weight="balanced", **EXACT)
    theirs.fit(dummies(frame), y, weights)
    assert ours.classes_.dtype.kind == theirs.classes_.dtype.kind
    assert set(ours.classes_) == set(labels)
    assert np.array_equal(ours.predict(frame), theirs.predict(dummies(frame)))
    assert ours.score(frame, y) == theirs.score(dummies(frame), y)


@pytest.mark.filterwarnings("ignore:.*end of the values")
def test_a_search_has_scikit_learns_folds(frame):
    frame["id"] = [f"p{row // 3:02}" for row in range(150)]
    alphas = [1.0, 0.1, 0.01]
    ours = rsnag.ElasticNetCV(alphas=alphas, cv=3).fit(frame, "cost", groups="id")
    folds = list(GroupKFold(3).split(frame, groups=frame.id))
    theirs = linear_model.ElasticNetCV(alphas=alphas, cv=folds, tol=1e-12)
    theirs.fit(dummies(frame), frame.cost)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_raw_frames_work_inside_scikit_learn(frame):
    ours = cross_val_score(rsnag.Ridge(), frame[["age", "ward"]], frame.cost, cv=2)
    theirs = cross_val_score(linear_model.Ridge(), dummies(frame), frame.cost, cv=2)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
