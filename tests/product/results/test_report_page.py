import math
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from rsnag import session
from rsnag.job import Job
from rsnag.results.pages import plots, report
from rsnag_server.state import Progress
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["<script>alert(1)</script>", r"$\frac$ & {co}", "東京病院", "مستشفى"]


def fit(names, callback=None, **options):
    rng = np.random.default_rng(0)
    sources = [
        TableSource(name, array_table(rng.normal(size=(6, 5)), [0, 1] * 3)) for name in names
    ]
    job = Job.of(backend="inprocess", method="nag", **options)
    return session.fit(job, sources, callback=callback)


def has_curve(picture):
    return (np.abs(picture[..., :3] - to_rgb(plots.BLUE)).max(axis=2) < 0.05).sum() > 20


def test_a_fit_writes_its_figures_and_keeps_names_as_text(tmp_path, read_page):
    outcome = fit(NAMES, out=tmp_path)
    page = read_page((tmp_path / "report.html").read_bytes())
    assert page.is_self_contained
    assert set(NAMES) | {"setup", "rounds", "monitoring", "recovery"} <= set(page.texts)
    assert f"{outcome.report['loss']:.10g}" in page.text
    assert has_curve(page.pictures[0])


def test_one_round_on_200_workers_shows_them_all_and_the_warning(tmp_path, read_page):
    names = [f"site {k}" for k in range(200)]
    outcome = fit(names, out=tmp_path, max_rounds=1)
    page = read_page((tmp_path / "report.html").read_bytes())
    assert {*names, outcome.report["warnings"][0]} <= set(page.texts)


def test_an_interrupted_run_says_how_to_go_on(tmp_path, read_page):
    fit(["alone"], lambda progress: progress.round >= 2, out=tmp_path)
    assert "--resume" in read_page((tmp_path / "report.html").read_bytes()).text


@pytest.mark.parametrize(
    "losses", [[0.0], [0.0, 0.0], [5.0, -1.0, -1.001], [1.0, 1e300, math.inf, 1e-9, 1e-300]]
)
def test_any_loss_is_drawn(losses, read_page):
    history = [Progress(k, loss, k, 10 * k, 0.0) for k, loss in enumerate(losses)]
    assert has_curve(read_page(report.render(fit(["alone"]).report, history)).pictures[0])


def test_drawing_leaves_a_callers_matplotlib_alone():
    script = (
        "import sys, matplotlib; before = matplotlib.rcParams.copy()\n"
        "from rsnag.results.pages import plots, report\n"
        "plots.png(report._loss_figure([(0, 1, 2, 3, 4)]))\n"
        "assert dict.items(before) == dict.items(matplotlib.rcParams)\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
