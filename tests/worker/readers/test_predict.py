import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from rsnag.results.model import Model
from rsnag.results.predict import predict_file
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Column, Schema, Selection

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
        assert (result.scores, result.warnings) == (pytest.approx(scores), ())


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
    np.savez(tmp_path / "newer", **{**good, "format_version": 4})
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


def version(path):
    with np.load(path / "model.npz") as saved:
        first = ["loss", "label", "drop", "missing", "index_base"]
        assert list(json.loads(str(saved["selection"]))) == first
        return saved["format_version"]


def test_the_model_keeps_how_its_columns_were_read(fit, predict, write, tmp_path):
    data = write("zip,region,n,y\n01,NA,1,0\n02,EU,-9,1\n1,NA,3,1\n01,EU,4,0\n")
    fitted, got = fit(data, categorical=("zip",), na=("-9",), missing="mean")
    result, table = predict(data)
    np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba(got.X))
    assert (got.X.shape[1], result.warnings, version(tmp_path)) == (6, (), 2)
    with pytest.raises(InputError, match="as another kind"):
        predict(data, numeric=("zip",))


@pytest.mark.parametrize(("values", "expected"), [("a b", 1), ("NA b", 2), ("07 8", 2)])
def test_the_version_is_the_lowest_that_is_read_rightly(
    fit, predict, write, tmp_path, values, expected
):
    frame = pd.DataFrame({"t": values.split() * 2, "w": 1, "y": [0, 1] * 2})
    fitted, got = fit(write(frame.to_parquet(), "a.parquet"), weights="w")
    assert version(tmp_path) == expected and Model.load(tmp_path).selection == got.selection
    _, table = predict(write(frame.to_csv(index=False)))
    np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba(got.X))


def test_an_older_model_reads_files_as_it_did(predict, write, tmp_path):
    columns = (Column("zip"), Column("t", ("'a b'", ".a", "7")))
    schema = Schema(4, "squared", columns=columns)
    Model(np.array([[1.0, 100, 200, 300]]), np.zeros(1), schema, Selection(missing="drop")).save(
        tmp_path / "model.npz"
    )
    frame = pd.DataFrame(
        {"zip": pd.Categorical(["01", "02", "03", "04"]), "t": ["'a b'", ".a", "007", "NA"]}
    )
    for data in write(frame.to_parquet(), "a.parquet"), write(frame.to_csv(index=False)):
        np.testing.assert_array_equal(predict(data)[1].prediction, [101, 202, 303, np.nan])


def test_expected_counts_are_times_the_exposure(pool, predict, write, tmp_path):
    frame = FRAME[["size", "mass"]].assign(years=FRAME.key + 0.5, y=FRAME.key % 4)
    got = pool(data := write(frame.to_csv(index=False)), loss="poisson", exposure="years")
    fitted = PoissonRegressor().fit(got.X, got.y / frame.years, frame.years)
    Model(fitted.coef_[None], np.array([fitted.intercept_]), got.schema, got.selection).save(
        tmp_path / "model.npz"
    )
    np.testing.assert_allclose(predict(data)[1].prediction, fitted.predict(got.X) * frame.years)
    result, table = predict(write(frame[["size", "mass"]].to_csv(index=False)))
    np.testing.assert_allclose(table.prediction, fitted.predict(got.X))
    assert "an exposure of 1" in result.warnings[0] and version(tmp_path) == 2
    with pytest.raises(InputError, match="no column named 'months'"):
        predict(data, exposure="months")


@pytest.mark.parametrize("missing", ["error", "mean"])
def test_memory_follows_the_features_in_use(fit, predict, write, tmp_path, missing):
    last = "nan" if missing == "mean" else "1"
    data = write(f"1 3:2 49000000:1\n0 7:1\n0 3:1 7:{last}\n1 7:2\n", "a.svm")
    tracemalloc.start()
    fitted, got = fit(data, parts=2, missing=missing)
    result, table = predict(write("3:1 5:9 49000000:2 49000001:1\n", "b.svm"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert got.X.tolist() == [[2, 0, 1], [0, 1, 0], [1, 1, 0], [0, 2, 0]]
    assert (got.schema.indices, version(tmp_path)) == ((2, 6, 48_999_999), 2)
    np.testing.assert_allclose(table.iloc[:, 1:], fitted.predict_proba([[1, 0, 2]]))
    assert result.unseen_features == 2 and peak < 20e6


@pytest.mark.parametrize("missing", ["error", "mean"])
def test_a_hashed_model_of_moderate_width_is_stored_in_full(fit, write, tmp_path, missing):
    fitted, got = fit(write("1 3:2 600000:1\n0 7:1\n0\n", "a.svm"), parts=3, missing=missing)
    coef = np.load(tmp_path / "model.npz")["coef"]
    assert (version(tmp_path), coef.shape, np.count_nonzero(coef)) == (1, (1, 600_000), 3)
    assert coef[:, [2, 6, 599_999]].tolist() == fitted.coef_.tolist()
    model = Model.load(tmp_path)
    assert (model.schema, model.coef.tolist()) == (got.schema, fitted.coef_.tolist())


def test_the_measures_match_scikit_learn(fit, predict, write):
    frame = FRAME.assign(kind=FRAME.kind == "a", key=FRAME.key % 4)
    fitted, got = fit(data := write(frame.to_csv(index=False)), label="kind", weights="key")
    chances, weights = fitted.predict_proba(got.X)[:, 1], {"sample_weight": frame.key}
    measures = predict(data)[0].measures
    assert measures["loss"] == pytest.approx(metrics.log_loss(got.y, chances, **weights))
    assert measures["auc"] == pytest.approx(metrics.roc_auc_score(got.y, chances, **weights))
    assert measures["accuracy"] == pytest.approx(fitted.score(got.X, got.y, **weights))
