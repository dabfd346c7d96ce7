"""`predict` and `--evaluate` give the same rows the same score, which is scikit-learn's."""

import pandas as pd
import pytest
from sklearn.metrics import accuracy_score
from study.clinics import Site, evaluate, just, patients, run, write

from rsnag.results.predict import predict_file


@pytest.mark.parametrize("label", ["outcome", "grade"])
def test_a_class_that_the_model_lacks_counts_as_wrong(label, tmp_path):
    def table(seed):
        return just(patients(60 + 20 * seed, seed), label, "weight")

    run([Site(tmp_path, "first", table(0))], label=label, weights="weight", out=tmp_path / "fit")
    north, south = table(1), table(2)
    north[label][:9] = ["new"] * 7 + [""] * 2
    both = {name: north[name] + south[name] for name in north}
    predicted = predict_file(
        tmp_path / "fit", write(tmp_path / "all.csv", both), tmp_path / "p.csv"
    )
    report = evaluate(
        [Site(tmp_path, "north", north), Site(tmp_path, "south", south)], tmp_path / "fit"
    )

    rows = pd.DataFrame(both).join(pd.read_csv(tmp_path / "p.csv")).query(f"{label} != ''")
    expected = accuracy_score(rows[label], rows.prediction, sample_weight=rows.weight)
    assert predicted.scores["accuracy"] == pytest.approx(expected)
    for measure in ("accuracy", "loss", "rows"):
        assert report["evaluation"][measure] == pytest.approx(predicted.measures[measure])
    assert "north: rows of a class that the model lacks were counted as wrong" in str(
        report["warnings"]
    )
