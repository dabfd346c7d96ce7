"""The curve, the chosen C and the last fit, against scikit-learn on the pooled rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import xlogy
from sklearn import linear_model
from sklearn.impute import SimpleImputer
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.preprocessing import StandardScaler
from study.clinics import NAMES, all_but, features, just, patients, pooled, write
from support import classification, fit, model, regression, shards

import rsnag
from rsnag.backends.local_files import file_sources
from rsnag_common import messages as m
from rsnag_worker.encoded_rows import EncodedRows
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

GRID = (0.002, 0.02, 0.2, 2.0)
LABEL = {"logistic": "outcome", "softmax": "grade", "squared": "cost", "poisson": "visits"}


class Pipeline:
    """Imputation, scaling and a model, all fitted by scikit-learn to the same rows."""

    def __init__(self, loss, C, X, y, w, scale=False, l1_ratio=0.0, exposure=None):
        self.loss, self.filler = loss, SimpleImputer().fit(X)
        self.scaler = StandardScaler(with_std=scale).fit(self.filler.transform(X), sample_weight=w)
        if loss == "poisson":
            y, w = y / exposure, w * exposure
        alpha = 1 / (C * w.sum())
        if loss == "poisson":
            self.model = linear_model.PoissonRegressor(alpha=alpha, solver="newton-cholesky")
        elif loss == "squared" and l1_ratio:
            self.model = linear_model.ElasticNet(alpha, l1_ratio=l1_ratio, max_iter=10**5)
        elif loss == "squared":
            self.model = linear_model.Ridge(1 / C)
        else:
            solver = "saga" if l1_ratio else "newton-cg"
            self.model = linear_model.LogisticRegression(
                C=C, l1_ratio=l1_ratio, solver=solver, max_iter=10**5, random_state=0
            )
        self.model.set_params(tol=1e-9).fit(self.encode(X), y, w)
        if loss == "logistic" and not self.model.coef_.any():  # SAGA then stops at once
            self.model.intercept_[:] = np.log(y.mean() / (1 - y.mean()))

    def encode(self, X):
        return self.scaler.transform(self.filler.transform(X))

    @property
    def coef(self):
        return self.model.coef_ / (1 if self.scaler.scale_ is None else self.scaler.scale_)

    def predict(self, X):
        return getattr(self.model, "predict_proba", self.model.predict)(self.encode(X))


def mean_loss(loss, y, predicted, w, exposure):
    if loss == "squared":
        return np.average((y - predicted) ** 2, weights=w) / 2
    if loss == "poisson":
        counts = predicted * exposure
        return np.average(xlogy(y, y / counts) - y + counts, weights=w)
    return log_loss(y, predicted, sample_weight=w)


def held_out(loss, C, X, y, w, folds, exposure=None, **options):
    """Each row's prediction by the pipeline that did not see it."""
    exposure = np.ones(len(y)) if exposure is None else exposure
    order, parts = np.argsort(folds, kind="stable"), []
    for fold in np.unique(folds):
        rows = folds != fold
        fitted = Pipeline(loss, C, X[rows], y[rows], w[rows], exposure=exposure[rows], **options)
        parts.append(fitted.predict(X[~rows]))
    return np.concatenate(parts)[np.argsort(order)]


def sources_of(folder, tables):
    paths = [write(folder / f"{name}.csv", each) for name, each in zip(NAMES, tables, strict=False)]
    return file_sources(paths, None)


def dealt(X, y, folds):
    blocks = np.array_split(np.arange(len(y)), 2)
    tables = (array_table(X[b], y[b], groups=folds[b]) for b in blocks)
    return [TableSource(f"site {k}", table) for k, table in enumerate(tables)]


@pytest.mark.parametrize("loss", LABEL)
@pytest.mark.parametrize(
    ("cv", "prepared", "weighted"), [(3, False, False), (3, True, True), ("sites", True, False)]
)
def test_the_curve_and_the_model_are_scikit_learns(tmp_path, loss, cv, prepared, weighted):
    sizes = 90, 60, 120
    tables = [patients(rows, seed, gaps=0.15 * prepared) for seed, rows in enumerate(sizes)]
    columns = {
        "label": LABEL[loss],
        "groups": "fold" if cv == 3 else None,
        "weights": "weight" if weighted else None,
        "exposure": "years" if loss == "poisson" else None,
    }
    options = {"standardize": True, "missing": "mean"} if prepared else {}
    options |= {**columns, "drop": all_but(*columns.values()), "loss": loss, "tol": 1e-12}
    outcome = fit(sources_of(tmp_path, tables), C=GRID, cv=cv, **options)

    rows = pooled(tables)
    X, y, years = features(rows), rows[LABEL[loss]], rows["years"]
    w = rows["weight"] if weighted else np.ones(len(y))
    site = np.repeat(range(3), sizes)
    folds = rows["fold"] if cv == 3 else site
    predicted = [held_out(loss, C, X, y, w, folds, years, scale=prepared) for C in GRID]
    curve = [mean_loss(loss, y, each, w, years) for each in predicted]
    best, search = int(np.argmin(curve)), outcome.report["cross_validation"]
    assert search["loss"] == pytest.approx(curve, rel=1e-5)
    assert search["best_C"] == GRID[best] == pytest.approx(outcome.report["C"])
    last = Pipeline(loss, GRID[best], X, y, w, prepared, exposure=years)
    assert model(outcome).coef == pytest.approx(np.atleast_2d(last.coef), abs=1e-4)

    scores = outcome.report["evaluation"]
    assert scores["rows"] == sum(sizes)
    for k, found in enumerate(scores["by_site"].values()):
        own = (each[site == k] for each in (y, predicted[best], w, years))
        assert found["loss"] == pytest.approx(mean_loss(loss, *own), rel=1e-5)
    if loss == "logistic":
        each = (np.asarray(folds) == fold for fold in range(3))
        chances = predicted[best][:, 1]
        exact = np.mean([roc_auc_score(y[f], chances[f], sample_weight=w[f]) for f in each])
        assert scores["auc"] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs", "newton", "nag"])
def test_every_kind_of_method_follows_the_path_on_sparse_rows_with_gaps(method):
    X, y = classification(90, 30, density=0.2)
    X.data[::11], folds = np.nan, np.arange(90) % 3
    options = {"standardize": True, "missing": "mean", "method": method, "tol": 1e-10}
    report = fit(dealt(X, y, folds), C=GRID[1:], cv=3, **options).report
    X, w = X.toarray(), np.ones(90)
    curve = [log_loss(y, held_out("logistic", C, X, y, w, folds, scale=True)) for C in GRID[1:]]
    assert report["cross_validation"]["loss"] == pytest.approx(curve, rel=1e-4)


def test_wide_folds_are_fitted_less_exactly_and_the_last_fit_is_not():
    X, y = classification(120, 1200, density=0.02)
    folds, w, grid = np.arange(120) % 3, np.ones(120), (0.1, 1.0, 10.0)
    outcome = fit(dealt(sp.csr_array(X), y, folds), C=grid, cv=3)
    X = X.toarray()
    curve = [log_loss(y, held_out("logistic", C, X, y, w, folds)) for C in grid]
    assert outcome.report["cross_validation"]["loss"] == pytest.approx(curve, rel=2e-3)
    assert outcome.report["gap"] <= 1e-6 * outcome.report["loss"]


@pytest.mark.parametrize(("loss", "l1_ratio"), [("squared", 1), ("squared", 0.5), ("logistic", 1)])
@pytest.mark.long
def test_an_automatic_l1_path(loss, l1_ratio):
    rng = np.random.default_rng(0)
    X, folds, w = rng.normal(size=(150, 20)), np.arange(150) % 3, np.ones(150)
    y = X[:, :3] @ [1, -1, 0.5] + rng.normal(size=150)
    y = y if loss == "squared" else (y > 0).astype(float)
    outcome = fit(dealt(X, y, folds), C="auto", cv=3, l1_ratio=l1_ratio, tol=1e-10)
    search = outcome.report["cross_validation"]
    predicted = (held_out(loss, C, X, y, w, folds, l1_ratio=l1_ratio) for C in search["C"])
    curve = [mean_loss(loss, y, each, w, None) for each in predicted]
    assert search["loss"] == pytest.approx(curve, rel=1e-4)
    best = int(np.argmin(curve))
    assert 0 < best < len(curve) - 1
    assert search["best_C"] == search["C"][best]
    path = [Pipeline(loss, C, X, y, w, l1_ratio=l1_ratio).coef.ravel() for C in search["C"]]
    assert search["nonzeros"] == list(map(np.count_nonzero, path))
    assert search["nonzeros"][0] in (1, 2)
    assert search["path"]["1"] == pytest.approx([coef[0] for coef in path], abs=1e-3)
    assert model(outcome).coef[0] == pytest.approx(path[best], abs=1e-4)


def test_an_automatic_path_ends_early_only_on_the_word_of_a_large_random_fold():
    rng = np.random.default_rng(0)
    X, y = sp.random_array((1000, 300), density=0.02, rng=rng), rng.normal(size=1000)
    sources = shards(X.tocsr(), y)
    short, whole = (
        fit(sources, C="auto", cv=cv, tol=1e-3).report["cross_validation"]["C"]
        for cv in (2, "sites")
    )
    assert whole == pytest.approx(np.logspace(-4, 4, 10))
    assert 3 < len(short) < 10
    assert short == whole[: len(short)]


@pytest.fixture
def folds_seen(monkeypatch):
    """For each fold of a real split, the labels of the rows that any site held out."""
    seen, in_fold = {}, EncodedRows.in_fold

    def spy(self, fold: m.Fold):
        rows = in_fold(self, fold)
        if fold.count > 1:
            seen.setdefault(fold.index, {})[id(self.targets)] = self.targets[rows]
        return rows

    monkeypatch.setattr(EncodedRows, "in_fold", spy)
    return lambda: [np.concatenate(list(sites.values())) for sites in seen.values()]


def test_a_group_is_in_one_fold_at_whichever_sites_it_has_rows(tmp_path, folds_seen):
    tables = [just(patients(80, seed), "cost") for seed in range(3)]
    for seed, table in enumerate(tables):
        family = np.random.default_rng(seed).integers(0, 40, 80)
        table |= {"family": [f"F-{k}" for k in family], "cost": (family + 0.5).tolist()}
    fit(sources_of(tmp_path, tables), label="cost", groups="family", cv=4)
    families = [set(labels) for labels in folds_seen()]
    assert len(families) == 4
    assert sum(map(len, families)) == len(set.union(*families)) > 35
    assert sum(map(len, folds_seen())) == 240


@pytest.mark.parametrize(("first", "step", "cv"), [(10, 10, 5), (1, 10, 5), (2, 2, 4), (5, 25, 5)])
def test_evenly_spaced_ids_fill_every_fold(tmp_path, folds_seen, first, step, cv):
    ids = first + step * (np.arange(240) % 60)
    halves = np.split(ids, [100])
    tables = [{"x": half % 7, "id": half, "cost": half + 0.5} for half in halves]
    fit(sources_of(tmp_path, tables), label="cost", groups="id", cv=cv)
    seen = folds_seen()
    assert len(seen) == cv
    assert sum(len(set(labels)) for labels in seen) == 60
    assert min(map(len, seen)) > 0.6 * 240 / cv


def test_masks_keep_the_folds_and_their_auc(tmp_path):
    tables = [just(patients(90, seed), "outcome") for seed in range(3)]
    for table in tables:
        table["id"] = 10 * (np.arange(90) // 2 + 1)
    options = {"label": "outcome", "groups": "id", "cv": 5, "method": "newton"}
    plain, masked = (
        fit(sources_of(tmp_path, tables), secure_aggregation=each, **options).report["evaluation"]
        for each in (False, True)
    )
    assert masked["loss"] == pytest.approx(plain["loss"], rel=1e-4)
    assert masked["auc"] == pytest.approx(plain["auc"], abs=0.005)


def test_random_folds_are_even_in_each_class_and_follow_the_seed(tmp_path, folds_seen):
    sources = file_sources([write(tmp_path / "all.csv", just(patients(101), "outcome"))], 1)
    curves = [fit(sources, label="outcome", C=GRID).report["cross_validation"]["loss"]]
    counts = np.array([np.bincount(labels.astype(int)) for labels in folds_seen()])
    assert (counts.sum(), len(counts), np.ptp(counts, axis=0).max()) == (101, 5, 1)
    for seed in (0, 1):
        report = fit(sources, label="outcome", C=GRID, seed=seed).report
        curves.append(report["cross_validation"]["loss"])
    assert curves[0] == curves[1] != curves[2]


def test_text_columns_alone_need_no_means(tmp_path):
    tables = [patients(60, seed) for seed in range(2)]
    options = {"label": "outcome", "drop": [*all_but("outcome"), "age", "dose"], "C": GRID}
    plain, filled = (
        fit(sources_of(tmp_path, tables), missing=missing, **options).report["cross_validation"]
        for missing in ("error", "mean")
    )
    assert filled["loss"] == pytest.approx(plain["loss"])


def test_a_fold_that_holds_a_whole_class_is_left_out():
    X, y = classification(90, 4, classes=3)
    folds, y[0] = np.arange(90) % 3, 3
    report = fit(dealt(X, y, folds), C=GRID, cv=3, tol=1e-10).report
    assert report["warnings"][0] == "Fold 1 holds every row of the class '3', and was left out."
    for fold, found in zip((1, 2), report["cross_validation"]["fold_loss"], strict=True):
        rows = folds != fold
        fitted = (Pipeline("softmax", C, X[rows], y[rows], np.ones(60)) for C in GRID)
        curve = [log_loss(y[~rows], each.predict(X[~rows]), labels=range(4)) for each in fitted]
        assert found == pytest.approx(curve, rel=1e-4)
    with pytest.raises(rsnag.InputError, match=r"Fewer than two folds.*class '0'"):
        fit(shards(X, np.repeat([0.0, 1.0], 45)), cv="sites")


def test_a_search_warns_of_empty_folds_and_of_a_best_value_at_the_end():
    X, y = regression(60, 3)
    report = fit(dealt(X, y, np.arange(60) % 2), C=GRID[:3], cv=3).report
    empty, end = report["warnings"]
    assert empty == "Fold 3 holds no rows, and was left out."
    assert end.startswith("The best C, 0.2, is at the end")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 3}, "One fold holds every row"),
        ({"cv": 1}, "--cv must be `sites` or a whole number from 2"),
        ({"cv": "five"}, "--cv must be a number of folds, or `sites`, not 'five'"),
        ({"C": "1,,2"}, "--C must be a number, 0.1,1,10 or auto"),
        ({"C": "1,-2"}, "--C must be a finite number above 0"),
        ({"C": "1,nan"}, "--C must be a finite number above 0"),
        ({"C": "1,1e-200"}, "too strong"),
        ({"C": "1,2", "l2": "3"}, "Give only one"),
        ({"C": "auto", "standard_errors": True}, "Leave out one or the other"),
    ],
)
def test_a_search_that_cannot_be_made_is_explained(options, message):
    with pytest.raises(rsnag.InputError, match=message):
        fit(dealt(*regression(20, 2), np.zeros(20, int)), **options)
