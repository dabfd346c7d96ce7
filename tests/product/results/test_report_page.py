import csv
import json
import math
import re
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from rsnag import session
from rsnag.cli import app
from rsnag.job import Job
from rsnag.results.model import Model
from rsnag.results.pages import charts
from rsnag.results.pages.report import render
from rsnag_common.schema.columns import Schema
from rsnag_server.state import Progress
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["<script>alert(1)</script>", r"$\frac$ & {co}", "東京病院", "مستشفى"]


class Page(HTMLParser):
    """Reading a page also checks that it fetches nothing and that every place in it is finite."""

    def __init__(self, content):
        super().__init__()
        self.texts, self.headings, self.rows, self.charts, self._tag = [], [], [], {}, ""
        self.feed(content.decode())
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self._tag, attrs = tag, dict(attrs)
        assert tag != "script"
        assert not {"src", "href"} & set(attrs)
        assert not re.search(r"\b(nan|inf)\b", " ".join(attrs.values()))
        if tag == "tr":
            self.rows.append([])
        elif "aria-label" in attrs:
            self._lines = self.charts[attrs["aria-label"].partition(" against")[0]] = []
        elif tag == "polyline":
            self._lines.append(attrs["points"].split())

    def handle_endtag(self, tag):
        self._tag = ""

    def handle_data(self, data):
        self.texts.append(data := re.sub("[\u2068\u2069]", "", data))
        if self._tag == "h2":
            self.headings.append(data)
        elif self._tag in ("td", "th", "strong"):
            self.rows[-1].append(data)

    def row(self, first):
        return next(row[1:] for row in self.rows if row[:1] == [first])


def fit(names, callback=None, **options):
    rng = np.random.default_rng(0)
    sources = [
        TableSource(name, array_table(rng.normal(size=(6, 5)), [0, 1] * 3)) for name in names
    ]
    job = Job.of(backend="inprocess", method="nag", **options)
    return session.fit(job, sources, callback=callback)


def read(folder):
    return Page((folder / "report.html").read_bytes())


@pytest.fixture(scope="module")
def plain():
    return fit(["alone"])


@pytest.fixture
def run(tmp_path):
    """Fits a label of a table whose columns, categories and classes have awkward names."""
    rng = np.random.default_rng(1)
    x, z, noise = rng.normal(size=(3, 120))
    columns = {
        NAMES[0]: x,
        NAMES[1]: z,
        "twice": 2 * z,
        NAMES[2]: rng.choice(["a<b>", NAMES[3]], 120),
    }
    labels = {
        "two": np.where(x + noise > 0, "<i>yes", "<i>no"),
        "three": np.array(NAMES[:3])[np.digitize(x + noise, [-0.5, 0.5])],
        "count": rng.poisson(np.exp(x / 2)),
        "split": np.where(x > 0, "yes", "no"),
        "sorted": np.repeat(["no", "yes"], 60),
    }

    def run(label, *flags):
        table, out = columns | {label: labels[label]}, tmp_path / str(len([*tmp_path.iterdir()]))
        with (tmp_path / "data.csv").open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream).writerows([table, *zip(*table.values(), strict=True)])
        words = ["fit", tmp_path / "data.csv", "--label", label, "--out", out, *flags]
        words += ["--backend", "inprocess", "--workers", 2]
        result = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
        assert (out / "report.html").exists(), result.output
        return read(out), json.loads((out / "report.json").read_text()), out

    return run


def test_a_fit_writes_its_figures_and_keeps_names_as_text(tmp_path):
    report, page = fit(NAMES, out=tmp_path).report, read(tmp_path)
    assert page.headings == ["Coefficients", "Traffic", "Convergence"]
    assert set(NAMES) | {"setup", "rounds", "monitoring", "recovery"} <= set(page.texts)
    assert f"{report['loss']:.10g}" in page.text
    assert report["finished"][:19].replace("T", " ") in page.text
    assert f"{report['gap']:.2g} above the optimum" in page.text


def test_standard_errors_give_intervals_and_name_what_was_left_out(run):
    page, report, _ = run("count", "--loss", "poisson", "--standard-errors")
    row = next(row for row in report["coefficients"] if row["term"] == NAMES[0])
    expected = [row[key] for key in ("estimate", "ci_low", "ci_high", "std_error")]
    *figures, p, ratio, interval = page.row(NAMES[0])
    ends = [math.exp(row["ci_low"]), math.exp(row["ci_high"])]
    assert [*map(float, interval.split(" to "))] == pytest.approx(ends, rel=1e-3)
    assert [*map(float, figures)] == pytest.approx(expected, rel=1e-3)
    assert (p, float(ratio)) == ("< 0.0001", pytest.approx(math.exp(row["estimate"]), rel=1e-3))
    assert page.row("reference levels") == [f"“{NAMES[2]}=a<b>”"]
    assert page.row("aliased, fixed at 0") == ["“twice”"]
    assert "depend on those units" in page.text


def test_separation_is_told_at_the_top_and_has_no_intervals(run):
    page, report, _ = run("split", "--standard-errors")
    top = page.text.partition("Coefficients")[0]
    assert "Stopped at separation" in top
    assert all(warning in top for warning in report["warnings"])
    assert "95%" not in page.text


def test_softmax_names_each_coefficients_class(run):
    page, _, out = run("three", "--C", "0.1,1", "--cv", 2)
    with (out / "coefficients.csv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream) if row["term"] != "(intercept)"]
    shown = {(row[0], row[1]): row[-1] for row in page.rows if len(row) == 3}
    for row in rows:
        estimate = float(shown[row["term"], row["class"]])
        assert estimate == pytest.approx(float(row["estimate"]), rel=1e-3)
    assert "AUC" not in page.text


def test_cross_validation_comes_before_the_traffic_and_its_model_can_be_scored(run):
    page, report, out = run("two", "--C", "0.001,1,1000", "--cv", 3)
    assert page.headings[:4] == [
        "Coefficients",
        "Cross-validation",
        "Scores on held-out folds",
        "Traffic",
    ]
    spread, mean = page.charts["Held-out loss"]
    assert (len(spread), len(mean)) == (6, 3)
    assert f"C = {report['cross_validation']['best_C']:.4g}" in page.texts
    assert "“two” is “<i>yes” and not “<i>no”" in page.text
    for name, scores in report["evaluation"]["by_site"].items():
        assert page.row(name)[:2] == ["60", f"{scores['auc']:.4f}"]

    page, report, _ = run("two", "--evaluate", out)
    assert page.headings == ["Scores on the sites' rows", "Traffic"]
    assert [title.partition(":")[0] for title in page.charts] == ["ROC", "Calibration"]
    assert page.row("all sites")[:2] == ["120", f"{report['evaluation']['auc']:.4f}"]


def test_sites_with_one_class_have_no_auc(run):
    page, report, _ = run("sorted", "--C", "0.1,1", "--cv", 2)
    assert [page.row(name)[1] for name in report["evaluation"]["by_site"]] == ["–", "–"]


def test_a_single_c_is_a_table_and_not_a_curve(run):
    page, report, _ = run("count", "--loss", "squared", "--C", "2", "--cv", "sites")
    assert "the only value tried" in page.text
    assert "Held-out loss" not in page.charts
    assert page.row("all sites")[1] == f"{report['evaluation']['rmse']:#.4g}"


def test_a_lasso_shows_its_path_and_what_it_kept(run):
    page, report, _ = run("two", "--l1-ratio", 1, "--C", "0.001,0.2,5", "--cv", 2)
    assert page.row("features") == [f"{report['features_kept']} kept of 5"]
    assert len(page.charts["Coefficients"]) == len(report["cross_validation"]["path"]) > 1
    assert len(page.charts["Features kept"][0]) == 3


def test_a_lasso_may_keep_nothing(run):
    page, _, _ = run("two", "--l1-ratio", 1, "--C", "0.0001,0.001", "--cv", 2)
    assert "Every feature's coefficient is 0." in page.texts
    assert "Coefficients" not in page.charts


def test_millions_of_coefficients_get_no_row_each(plain):
    coef = np.random.default_rng(0).uniform(-1, 1, (1, 2_000_000))
    coef[0, [1_999_999, 6]] = -9, 8
    model = Model(coef, np.zeros(1), Schema(coef.size, "logistic", ("0", "1"), index_base=1))
    tracemalloc.start()
    content = render(plain.report, plain.history, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rows = Page(content).rows
    first = rows.index(["term", "estimate"]) + 1
    assert rows[first : first + 2] == [["2000000", "-9.000"], ["7", "8.000"]]
    assert peak < 6 * coef.nbytes


def test_an_own_objective_with_faults_and_changes_of_method(plain):
    report = {k: v for k, v in plain.report.items() if k not in ("label", "accuracy")} | {
        "objective": "custom",
        "faults": [{"time": "2026-01-02T03:04:05+00:00", "site": NAMES[0], "cause": "it <left>"}],
        "fallbacks": [{"round": 1200, "from": "adaptive", "to": "lbfgs", "reason": "it stalled"}],
    }
    page = Page(render(report, plain.history, Model(np.ones((1, 6)), np.zeros(1), None)))
    assert page.headings == ["Traffic", "Convergence", "Faults", "Changes of method"]
    assert page.row(NAMES[0]) == ["2026-01-02 03:04:05 UTC", "it <left>"]
    assert page.row("1,200") == ["adaptive", "lbfgs", "it stalled"]


def test_one_round_on_200_workers_shows_them_all_and_the_warning(tmp_path):
    names = [f"site {k}" for k in range(200)]
    outcome = fit(names, out=tmp_path, max_rounds=1)
    assert {*names, outcome.report["warnings"][0]} <= set(read(tmp_path).texts)


def test_an_interrupted_run_says_how_to_go_on(tmp_path):
    fit(["alone"], lambda progress: progress.round >= 2, out=tmp_path)
    assert "--resume" in read(tmp_path).text


@pytest.mark.parametrize(
    "losses",
    [[0.0], [0.0, 0.0], [5.0, -1.0, -1.001], [1.0, 1e300, math.inf, math.nan, 1e-9, 1e-300]],
)
def test_any_loss_is_drawn(losses, plain):
    history = [Progress(k, loss, k, 10 * k, 0.0) for k, loss in enumerate(losses)]
    assert Page(render(plain.report, history)).charts["Loss"][0]


@pytest.mark.parametrize("log", [False, True])
def test_points_lie_where_the_axis_labels_say(log):
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = 10 ** rng.uniform(-30, 30) * (1 + 10 ** rng.uniform(-6, 4, 3))
        values *= 1 if log else rng.choice([-1, 1], 3)
        drawn = charts.chart(
            charts.Axis("x", log), charts.Axis("y", log), [charts.Series(values, values)]
        )
        svg, scale = ElementTree.fromstring(drawn), np.log if log else np.asarray
        for axis, anchor in ("x", "middle"), ("y", "end"):
            ticks = svg.findall(f".//text[@text-anchor='{anchor}']")
            assert 2 <= len(ticks) <= 6
            labels = scale([float(tick.text.replace(",", "")) for tick in ticks])
            first, last = (float(ticks[k].get(axis)[:-1]) for k in (0, -1))
            along = (scale(values) - labels[0]) / (labels[-1] - labels[0])
            dots = [float(dot.get(f"c{axis}")[:-1]) for dot in svg.iter("circle")]
            assert dots == pytest.approx(first + along * (last - first), abs=0.2)
            assert (first < last) == (axis == "x")


def test_the_page_does_not_wait_for_matplotlib():
    script = "import sys, rsnag.results.pages.report; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
