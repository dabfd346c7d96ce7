"""The examples on the tutorial's files run as they stand, in each page that has some."""

import pytest
from docs.shell import blocks, follow
from study.clinics import disclosures
from support import coefficients_in, report_in


def follow_with_files(page, tmp_path):
    steps = [block for block in blocks(page) if block[0] in ("sh", "python")]
    return follow([("sh", "python examples/make_clinics.py\n"), *steps], tmp_path)[1:]


def test_the_readme(tmp_path):
    _, study, wide = (text for language, text in blocks("README.md") if language == "sh")
    printed = follow([("sh", study), ("sh", f"{wide.strip()} --max-rounds 2\n")], tmp_path)
    assert "5 columns in 1,900 rows, at 3 sites." in printed[0]
    report = report_in(tmp_path / "tutorial" / "rsnag-out")
    assert (report["status"], report["standard_errors"]["kind"]) == ("converged", "robust")
    report = report_in(tmp_path / "tutorial" / "wide")
    assert (report["features"], report["workers"], report["secure_aggregation"]) == (47904, 4, True)


@pytest.mark.long
def test_a_study(tmp_path):
    *_, notebook, described = follow_with_files("docs/study.md", tmp_path)
    assert len(report_in(tmp_path / "tuned")["cross_validation"]["C"]) > 4
    scores, refit = (report_in(tmp_path / name)["evaluation"] for name in ("scores", "refit"))
    assert scores == refit
    assert len(scores["by_site"]) == 2
    auc, rmse = (float(line) for line in notebook.splitlines() if line[:1].isdigit())
    assert auc > 0.65
    assert 1 < rmse < 1.4
    assert "1,900 rows" in described
    assert len(list(tmp_path.glob("south-out/*/model.npz"))) == 4
    assert not any("ward" in record["columns"] for record in disclosures(tmp_path / "north-out"))


@pytest.mark.long
def test_the_command_line(tmp_path):
    follow_with_files("docs/cli.md", tmp_path)
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 1 + 450
    local, served = (coefficients_in(tmp_path / name) for name in ("run", "served"))
    assert served == pytest.approx(local, abs=1e-2)


@pytest.mark.long
def test_formulas(tmp_path):
    follow_with_files("docs/formulas.md", tmp_path)
    terms = {row["term"] for row in report_in(tmp_path / "subgroup")["coefficients"]}
    assert {"age:smoker=yes", "ward=cardiac", "site=west"} <= terms
    assert "ward=surgical" not in terms


@pytest.mark.long
def test_the_lasso(tmp_path):
    follow_with_files("docs/lasso.md", tmp_path)
    lasso, net = report_in(tmp_path / "lasso"), report_in(tmp_path / "net")
    assert (lasso["status"], net["status"]) == ("converged", "converged")
    assert 0 < lasso["features_kept"] < lasso["features"] / 100
