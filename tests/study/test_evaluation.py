"""Pooled measures from the sites' summaries, against scikit-learn on the rows themselves."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn import metrics
from study.clinics import NAMES, Site, evaluate, features, just, patients, pooled, run
from support import model

import rsnag
from rsnag_common.losses import LOSSES
from rsnag_common.problem import evaluation

LOGISTIC = LOSSES["logistic"]


def scored(rng, rows, rate, ties, weighted):
    """The margins, classes and weights of three sites that differ in level."""
    for site in range(3):
        y = (np.arange(rows) < rate * rows).astype(float)
        margins = rng.normal(size=rows) + y + 0.3 * site
        if ties == "few values":
            margins = np.clip(margins, -1, 2).round()
        elif ties == "one heavy value":
            margins[rng.random(rows) < 0.5] = 0.2
        yield margins, y, rng.lognormal(0, 1, rows) if weighted else np.ones(rows)


def measured(sites, least):
    return evaluation.measures(LOGISTIC, [evaluation.summarise(LOGISTIC, *s, least) for s in sites])


def exact_auc(sites):
    margins, y, weights = np.hstack(sites)
    return metrics.roc_auc_score(y, margins, sample_weight=weights)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ties", ["none", "few values", "one heavy value"])
@pytest.mark.parametrize(
    ("rows", "rate", "least"), [(12, 0.3, 1), (1000, 0.005, 1), (400, 0.5, 3), (8000, 0.025, 3)]
)
def test_pooled_auc(rows, rate, least, ties, weighted):
    for seed in range(3):
        sites = list(scored(np.random.default_rng(seed), rows, rate, ties, weighted))
        assert measured(sites, least)["auc"] == pytest.approx(exact_auc(sites), abs=0.002)


@pytest.mark.parametrize("ties", ["none", "few values", "one heavy value"])
def test_a_small_sites_own_auc_is_exact_and_the_pooled_one_is_near(ties):
    sites = list(scored(np.random.default_rng(0), 20, 0.5, ties, weighted=True))
    assert measured(sites[:1], 3)["auc"] == pytest.approx(exact_auc(sites[:1]), abs=1e-6)
    assert measured(sites, 3)["auc"] == pytest.approx(exact_auc(sites), abs=0.05)


@pytest.mark.parametrize("least", [2, 3, 10])
def test_no_bin_is_thin_and_no_row_is_lost(least):
    rng = np.random.default_rng(least)
    for _ in range(100):
        y = np.repeat(
            [0.0, 1.0], counts := rng.integers(least, 6 * least + 200 * rng.integers(2), 2)
        )
        margins = (3 * rng.normal(size=len(y))).round(rng.integers(-1, 3))
        summary = evaluation.summarise(LOGISTIC, margins, y, np.ones(len(y)), least)
        for payload, count in zip(summary.bins, counts, strict=True):
            rows = np.frombuffer(payload.values, "<f4").reshape(3, -1)[2]
            assert rows.min() >= least
            assert rows.sum() == count


def test_calibration_holds_in_the_tenths_that_few_rows_reach():
    rng, sites = np.random.default_rng(0), []
    for _ in range(3):
        margins = rng.normal(-4, 2, 20_000)
        sites.append([margins, (rng.random(20_000) < expit(margins)) * 1.0, np.ones(20_000)])
    margins, y, _ = np.hstack(sites)
    tenths = (10 * expit(margins)).astype(int)
    found, rows = measured(sites, 3)["calibration"], np.bincount(tenths)
    assert found["weight"] == pytest.approx(rows, abs=6)
    positives = np.multiply(found["observed"], found["weight"])
    assert positives == pytest.approx(np.bincount(tenths, y), abs=6)  # two rows for each site
    assert found["predicted"] == pytest.approx(np.bincount(tenths, expit(margins)) / rows, abs=0.01)


def sites_with_tests(folder, label, *more):
    tests = [just(patients(150, seed + 3), label, *more) for seed in range(3)]
    tables = [just(patients(80, seed), label, *more) for seed in range(3)]
    return [Site(folder, *each) for each in zip(NAMES, tables, tests, strict=True)], tests


@pytest.mark.parametrize("label", ["outcome", "grade", "cost"])
def test_the_test_files_are_scored_after_a_fit_and_on_request(tmp_path, label):
    sites, tests = sites_with_tests(tmp_path, label, "weight")
    outcome = run(sites, label=label, weights="weight", standardize=True)
    fitted, scores = model(outcome), outcome.report["evaluation"]
    assert evaluate(sites, fitted)["evaluation"] == scores
    for found, table in zip(
        [scores, *scores["by_site"].values()], [pooled(tests), *tests], strict=True
    ):
        y, predicted, w = table[label], fitted.predict(features(table)), table["weight"]
        if label == "cost":
            rmse = metrics.root_mean_squared_error(y, predicted, sample_weight=w)
            expected = {"rmse": rmse, "r2": metrics.r2_score(y, predicted, sample_weight=w)}
        else:
            chosen = fitted.classes[predicted.argmax(axis=1)]
            expected = {
                "loss": metrics.log_loss(y, predicted, sample_weight=w),
                "accuracy": metrics.accuracy_score(y, chosen, sample_weight=w),
            }
        assert {name: found[name] for name in expected} == pytest.approx(expected)
        assert found["rows"] == len(y)
        if label == "outcome":
            exact = metrics.roc_auc_score(y, predicted[:, 1], sample_weight=w)
            assert found["auc"] == pytest.approx(exact, abs=0.002)


def test_what_could_not_be_scored_is_told_and_the_model_is_kept(tmp_path):
    tests = [just(patients(40, seed), "outcome", "weight") for seed in range(3)]
    tests[0]["outcome"] = ["ill"] * 2 + ["well"] * 38
    tests[1]["ward"][0], tests[1]["outcome"][1] = "annex", ""
    del tests[1]["weight"], tests[2]["dose"]
    tables = [just(patients(40, seed + 3), "outcome", "weight") for seed in range(3)]
    sites = [Site(tmp_path, *each) for each in zip(NAMES, tables, tests, strict=True)]
    report = run(sites, label="outcome", weights="weight").report
    told = "\n".join(report["warnings"])
    assert "north: it has too few scored rows in a class" in told
    assert "south: categories that the model lacks" in told
    assert "south: rows with no label" in told
    assert "south: the rows lack the column of weights" in told
    assert "west: not scored: west: the data lacks the column 'dose'" in told
    assert [each["rows"] for each in report["evaluation"]["by_site"].values()] == [40, 39, 0]
    assert len(list(sites[2].out.glob("*/model.npz"))) == 1


def test_a_test_file_that_is_the_data_is_refused(tmp_path):
    table = just(patients(20), "outcome")
    with pytest.raises(rsnag.InputError, match="same rows as the data"):
        Site(tmp_path, "north", table, table).worker.raise_failure()


def test_a_constant_label_has_no_r2():
    loss, ones = LOSSES["squared"], [np.ones(rows) for rows in (7, 13, 29)]
    summaries = [evaluation.summarise(loss, 0.1 * each, 0.1 * each, each) for each in ones]
    assert evaluation.measures(loss, summaries)["r2"] is None


@pytest.mark.parametrize(("spread", "is_noted"), [(0, False), (1e-8, True), (1e-3, False)])
def test_scores_that_32_bits_cannot_rank_are_noted(spread, is_noted):
    y = np.arange(40.0) % 2
    margins = 2 + spread * np.random.default_rng(0).normal(size=40)
    summary = evaluation.summarise(LOGISTIC, margins, y, np.ones(40))
    assert any("AUC is not reliable" in note for note in summary.notes) == is_noted
