import io

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from rsnag.results.model import Model
from rsnag.results.predict import predict_file
from rsnag_common.errors import InputError

RANDOM = np.random.RandomState(0)
FRAME = pd.DataFrame(
    {
        "key": range(30),
        "size": RANDOM.randn(30),
        "town": RANDOM.choice(["Bern", "Oslo"], 30),
        "mass": RANDOM.randn(30),
        "kind": RANDOM.choice(["a", "b", "c"], 30),
    }
)


@pytest.fixture
def fit(pool, tmp_path):
    """Fit with scikit-learn on the encoded data, and save that as a model."""

    def fit(data, **choices):
        got = pool(data, **choices)
        fitted = (LogisticRegression() if got.schema.classes else Ridge()).fit(got.X, got.y)
        coef, intercept = np.atleast_2d(fitted.coef_), np.atleast_1d(fitted.intercept_)
        Model(coef, intercept, got.schema, got.selection).save(tmp_path / "model.npz")
        return fitted, got

    return fit


@pytest.fixture
def predict(tmp_path, capsys):
    def predict(data, **options):
        result = predict_file(tmp_path / "model.npz", data, **options)
        return result, pd.read_csv(io.StringIO(capsys.readouterr().out), skip_blank_lines=False)

    return predict


@pytest.mark.parametrize("frame", [FRAME, FRAME[FRAME.kind != "c"]], ids=["softmax", "logistic"])
def test_classes_and_probabilities_match_scikit_learn(fit, predict, write, frame):
    fitted, got = fit(write(frame.to_csv(index=False)), label="5", drop=("key",))
    for columns in (frame.columns[::-1], ["mass", "town", "size"]):
        result, table = predict(write(frame[columns].to_csv(sep=";", decimal=",")))
        np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba(got.X))
        assert table.prediction.tolist() == ["abc"[int(k)] for k in fitted.predict(got.X)]
        scores = {"accuracy": fitted.score(got.X, got.y)} if "kind" in columns else {}
        assert (result.scores, result.warnings) == (scores, ())


def test_regression_on_files_without_a_header(fit, predict, write):
    frame = FRAME[["mass", "size", "town"]]
    fitted, got = fit(write(frame.to_csv(index=False, header=False)), label="1")
    result, _ = predict(write(frame.to_csv(index=False, header=False)))
    assert result.scores["r2"] == pytest.approx(fitted.score(got.X, got.y))
    result, table = predict(write(frame.iloc[:, 1:].to_csv(index=False, header=False)))
    np.testing.assert_allclose(table.prediction, fitted.predict(got.X))
    assert result.scores == {}


def test_unseen_categories_classes_and_empty_cells(fit, predict, write):
    fitted, _ = fit(write(FRAME.to_csv()), label="kind", drop=("key",), missing="drop")
    result, table = predict(write("size,town,mass,kind\n1,Rome,2,z\n,Oslo,2,a\n3,OSLO,4,\n"))
    expected = fitted.predict_proba([[1, 0, 0, 2], [3, 0, 1, 4]])
    np.testing.assert_allclose(table.iloc[[0, 2], 1:], expected)
    assert table.iloc[1].isna().all()
    assert (result.rows, result.skipped_rows, result.unseen_categories) == (3, 1, 1)
    assert result.scores == {"accuracy": 0} and len(result.warnings) == 4


def test_empty_cells_get_the_means_of_the_fit(fit, predict, write):
    fitted, _ = fit(write(FRAME.to_csv()), label="kind", drop=("key",), missing="mean")
    _, table = predict(write("size,town,mass\nNA,Oslo,2\n"))
    expected = fitted.predict_proba([[FRAME["size"].mean(), 0, 1, 2]])
    np.testing.assert_allclose(table.iloc[:, 1:], expected)


def test_libsvm_keeps_the_base_and_width_of_the_fit(fit, predict, write):
    fitted, _ = fit(write("1 0:1 2:1\n-1 1:2\n", "a.svm"))
    result, table = predict(write("1:1 7:1 9:1\n1:2 9:1\n", "b.svm"))
    np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba([[0, 1, 0], [0, 2, 0]]))
    assert (result.unseen_features, result.scores) == (2, {})
    fitted, _ = fit(write("1 1:1 3:1\n-1 2:2\n", "a.svm"))
    with pytest.raises(InputError, match=r"line 2: index 0.*--index-base 0"):
        predict(data := write("1 1:1\n1 0:5\n", "b.svm"))
    _, table = predict(data, index_base=0)
    np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba([[0, 1, 0], [5, 0, 0]]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("size,town\n1,Oslo\n", {}, "lacks the column 'mass'"),
        ("size,town,mass\nbig,Oslo,1\n", {}, "line 2, column 'size': 'big' is not a number"),
        ("size,town,mass\n,Oslo,1\n", {}, "--missing drop"),
        ("size,town,mass\n,Oslo,1\n", {"missing": "mean"}, "holds no means"),
        ("size,town,mass\n1,Oslo,1\n", {"label": "kind"}, "no column 'kind'"),
        ("1,Oslo\n", {}, "has 2 feature columns"),
    ],
)
def test_data_that_does_not_fit_the_model(fit, predict, write, content, options, message):
    fit(write(FRAME.to_csv()), label="kind", drop=("key",))
    with pytest.raises(InputError, match=message):
        predict(write(content), **options)


def test_a_file_of_predictions_runs_no_formula_and_replaces_no_input(fit, write, tmp_path):
    fit(data := write("a,y\n-9,=cmd()\n9,ok\n"))
    predict_file(tmp_path, data, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").prediction.tolist() == ["'=cmd()", "ok"]
    with pytest.raises(InputError, match="one of the inputs"):
        predict_file(tmp_path, data, data)


@pytest.mark.parametrize(
    ("labels", "classes"), [("1 -1", [-1, 1]), (".5 2", [0.5, 2]), ("b a", ["a", "b"])]
)
def test_the_model_file_is_plain_arrays(fit, write, tmp_path, labels, classes):
    _, got = fit(write("t,y\nu,{}\nv,{}\n".format(*labels.split())), missing="mean")
    with np.load(tmp_path / "model.npz", allow_pickle=False) as saved:
        assert (saved["format_version"], saved["classes"].tolist()) == (1, classes)
        assert (saved["coef"].shape, saved["intercept"].shape) == ((1, 2), (1,))
    model = Model.load(tmp_path / "model.npz")
    assert (model.schema, model.selection) == (got.schema, got.selection)


def test_files_that_are_not_usable_models(fit, write, tmp_path):
    fit(data := write("a,y\n1,0\n2,1\n"))
    good = dict(np.load(tmp_path / "model.npz"))
    np.savez(tmp_path / "newer", **{**good, "format_version": 3})
    np.savez(tmp_path / "wider", **{**good, "coef": np.ones((1, 5))})
    np.savez(tmp_path / "pickled", **{**good, "coef": np.array([[{}]])})
    np.savez(tmp_path / "foreign", X=np.ones(2))
    Model(np.ones((1, 3)), np.zeros(1), None).save(tmp_path / "own.npz")
    for path, message in [
        (tmp_path / "newer.npz", "Upgrade"),
        (tmp_path / "wider.npz", "damaged"),
        (tmp_path / "pickled.npz", "damaged"),
        (tmp_path / "foreign.npz", "not an rsnag model"),
        (tmp_path / "own.npz", "your own objective"),
        (tmp_path / "absent.npz", "cannot read"),
        (write((tmp_path / "model.npz").read_bytes()[:300], "torn.npz"), "cut short"),
        (data, "not an rsnag model"),
    ]:
        with pytest.raises(InputError, match=message):
            predict_file(path, data)


def test_a_failed_save_keeps_the_old_model(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    Model(np.ones((1, 1)), np.zeros(1), None).save(tmp_path / "model.npz")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        Model(np.zeros((1, 1)), np.zeros(1), None).save(tmp_path / "model.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    assert Model.load(tmp_path).coef.tolist() == [[1]]
