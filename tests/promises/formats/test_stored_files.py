"""Whatever a release has stored opens, whole, in this one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from promises.formats.record import OPTIONS, SEARCH, WIDE_LASSO, sources, wide_sources
from support import coefficients_in, fit, named, report_in

import rsnag
from rsnag.results.predict import predict_file

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
CHECKPOINTS = [path for folder in VERSIONS for path in sorted(folder.glob("checkpoint-*.npz"))]


def key_paths(value, prefix=()):
    items = value.items() if isinstance(value, dict) else ()
    return {prefix}.union(*(key_paths(item, (*prefix, key)) for key, item in items))


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_checkpoint_resumes_to_the_stored_model(path, tmp_path, caplog):
    shutil.copy(path, tmp_path / "checkpoint.npz")
    options = {**OPTIONS, **named(path.stem.removeprefix("checkpoint-")), "tol": 1e-10}
    expected = path.parent
    if "l1_ratio" in options:
        fit(sources(path.parent), out=(expected := tmp_path / "afresh"), **options)
    outcome = fit(sources(path.parent), out=tmp_path, resume=True, **options)
    assert outcome.report["status"] == "converged"
    assert outcome.report["communication"]["by_phase"]["recovery"]["bytes_down"] > 0
    assert "drifted" not in caplog.text
    assert coefficients_in(tmp_path) == pytest.approx(coefficients_in(expected), abs=1e-4)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_model_predicts_as_its_report_says(folder, tmp_path):
    results = [predict_file(folder, site.path, tmp_path / "out.csv") for site in sources(folder)]
    right = sum(result.rows * result.scores["accuracy"] for result in results)
    assert right / 24 == pytest.approx(report_in(folder)["accuracy"])
    assert list(rsnag.LogisticRegression.load(folder).classes_) == ["no", "yes"]


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_reports_keep_every_key_and_column(folder, tmp_path):
    fit(sources(folder), method=report_in(folder)["method"], out=tmp_path, **OPTIONS)
    assert key_paths(report_in(folder)) <= key_paths(report_in(tmp_path))
    then, now = ((each / "history.csv").read_text().split()[0] for each in (folder, tmp_path))
    assert now.startswith(then)


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_a_stored_search_resumes_to_the_same_curve(folder, tmp_path, caplog):
    shutil.copy(folder / "search.npz", tmp_path / "checkpoint.npz")
    caplog.set_level("INFO", "rsnag")
    resumed = fit(sources(folder), out=tmp_path, resume=True, **OPTIONS | SEARCH).report
    folds = "fold 2" if folder.name == "v2" else "folds 1 to 2"  # which now run side by side
    assert f"Resuming at {folds}" in caplog.text
    afresh = fit(sources(folder), **OPTIONS | SEARCH).report
    curves = (report["cross_validation"]["loss"] for report in (resumed, afresh))
    assert next(curves) == pytest.approx(next(curves), rel=1e-2)


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_a_stored_poisson_model_predicts_counts(folder, tmp_path):
    predict_file(folder / "rates.npz", folder / "counts.csv", tmp_path / "out.csv")
    rows, predicted = pd.read_csv(folder / "counts.csv"), pd.read_csv(tmp_path / "out.csv")
    residuals = rows.visits - predicted.prediction
    assert [residuals.sum(), residuals @ rows.dose] == pytest.approx([0, 0], abs=1e-6)
    assert np.load(folder / "rates.npz")["format_version"] >= 2


@pytest.mark.parametrize("folder", VERSIONS[2:], ids=lambda folder: folder.name)
def test_a_stored_lasso_in_coarse_units_resumes(folder, tmp_path, caplog):
    shutil.copy(folder / "wide-lasso.npz", tmp_path / "checkpoint.npz")
    caplog.set_level("INFO", "rsnag")
    resumed = fit(wide_sources(), out=tmp_path, resume=True, **WIDE_LASSO)
    assert "Resuming at round" in caplog.text and not resumed.setup.units.is_coarse.all()
    exact = fit(wide_sources(), constants="exact", **WIDE_LASSO)
    assert resumed.report["loss"] == pytest.approx(exact.report["loss"], rel=2e-6)
