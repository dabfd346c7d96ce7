"""Each benchmark's quick setting, run as a user would. No timing is asserted."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from rsnag.bench import speed
from rsnag.bench.harness import kernel


def rsnag(*arguments):
    command = [sys.executable, "-m", "rsnag", "bench", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def bench(tmp_path, read_page):
    """Runs a benchmark, checks what all must leave, and gives its output and a table reader."""
    out = tmp_path / "out"

    def table(name):
        with (out / f"{name}.csv").open(encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    def run(*arguments):
        done = rsnag(*arguments, "--quick", "--out", out)
        assert done.returncode == 0, done.stderr
        assert " of " in done.stderr and "Warning" not in done.stderr
        page, pictures = read_page((out / "index.html").read_bytes()), list(out.glob("*.png"))
        assert page.is_self_contained and len(page.pictures) == len(pictures) > 0
        assert all(imread(picture).std() > 0.05 for picture in pictures)
        assert "| ---" in done.stdout
        return done.stdout, table

    return run


@pytest.mark.long
def test_paper(bench):
    printed, table = bench("paper")
    assert "synthetic" in printed and "300 oracle calls" in printed
    for row in table("constants")[:4]:
        d, delta = int(row["d"]), float(row["δ"])
        assert delta == (1 if "diagonal" in row["problem"] else 2 / d)
        assert float(row["Q, haar"]) == pytest.approx(d * (4 / (d + 2)) ** 0.5, abs=0.01)
        assert float(row["Q, coordinate"]) == pytest.approx(d * delta**0.5, abs=0.01)
    assert all(float(row["RS-NAG, haar"]) < float(row["NAG"]) / 2 for row in table("quadratics"))
    for row in table("quadratics-curves"):
        assert float(row["mean_gap"]) < float(row["high_probability_bound"])
    assert len(table("claims")) == 9 and len(table("scan")) == 12


@pytest.mark.long
def test_wire_on_a_users_own_file(bench, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 100))
    lines = [",".join(["sick", *(f"gene{j}" for j in range(100))])]
    lines += [",".join(["yes" if row[0] > 0 else "no", *map(str, row)]) for row in X]
    (tmp_path / "my $ites$.csv").write_text("\n".join(lines))
    arguments = "--data", tmp_path, "--label", "sick", "--max-rounds", 60
    printed, table = bench("wire", *arguments)
    assert "from scikit-learn" in printed and "synthetic" not in printed
    rows = {row["method"]: row for row in table("wire-my $ites$")}
    methods = {"adaptive", "lbfgs", "rs-nag", "rs-gd", "nag", "gd", "topk", "diana"}
    assert {label.partition(",")[0] for label in rows} == methods
    assert rows["lbfgs, 32 bits"]["target"] == "reached"
    saving = table("wire-my $ites$-saving")
    assert [row["method"] for row in saving[2:]] == ["adaptive, full rank", "adaptive"]
    factors = np.prod([float(row["times fewer than above"]) for row in saving[1:]])
    assert factors == pytest.approx(1 / float(rows["adaptive"]["against lbfgs, 32 bits"]))
    missed = rows["rs-gd, 32 bits"]
    assert missed["target"].startswith("missed") and not missed["against lbfgs, 32 bits"]
    nag = rows["nag, 32 bits"]
    assert int(nag["message bytes"]) > 2 * 2 * 4 * 101 * (int(nag["rounds"]) - 1)
    for row in rows.values() if kernel.AVAILABLE else ():
        headers = (int(row["socket bytes"]) - int(row["message bytes"])) / int(row["rounds"])
        assert headers > 2 * 2 * 40


@pytest.mark.long
def test_link(bench):
    printed, table = bench("link", "--rate", "200kbit", "--delay", "30ms", "--budget", 100)
    assert "synthetic" in printed
    row, mean = table("link-synthetic")
    run = next(run for run in table("link-synthetic-runs") if run["plan"] == row["auto takes"])
    assert int(run["round_trips"]) > int(run["rounds"]) and float(run["computing"]) > 0
    on_the_link = 0.03 * int(run["round_trips"]) + int(run["link_bytes"]) / 25_000
    assert float(row["s, worked out"]) == pytest.approx(on_the_link + float(run["computing"]))
    # The link alone imposes about this much, on any machine. The proxy charges no headers.
    assert float(row["s, simulated"]) > 0.5 * on_the_link
    assert float(mean["auto ÷ quickest"]) == pytest.approx(float(row["auto ÷ quickest"]))


@pytest.mark.skipif(not kernel.AVAILABLE, reason="needs Linux's counters")
@pytest.mark.long
def test_speed(bench):
    _, table = bench("speed")
    rows = table("speed")
    assert len(rows) >= len(speed.MEASURES)
    assert all(float(row["result"]) > 0 for row in rows if row["result"])
    by_word = {row["measure"].split()[0]: row for row in rows}
    assert float(by_word["socket"]["result"]) > 2 * 40
    assert float(by_word["worker's"]["result"]) > 0.3
    assert by_word["a"]["measured"].startswith("converged")
    assert "projection," in by_word and "lbfgs" in by_word["CPU"]["against"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["speed", "--only", "nothing"], "coordinate, haar"),
        (["wire", "--data", "no/such/folder"], "does not exist"),
        (["link", "--rate", "fast"], "2mbit"),
    ],
)
def test_bad_input_gets_a_message(arguments, words, tmp_path):
    done = rsnag(*arguments, "--out", tmp_path)
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr
