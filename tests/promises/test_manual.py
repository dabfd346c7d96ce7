"""The release's examples, and the commands and Python in its manual, run with today's code.

Left out: `make test`, the Docker commands, and the recipe in extending.md, which uses internal
modules. The benchmarks take minutes, so their commands are only parsed.
"""

import os
import re
import shlex
import shutil
import signal
from importlib.util import find_spec

import numpy as np
import pytest
from promises.clinic import LeastSquares
from promises.jobs import finish
from promises.release import HERE, each_release, only_release
from study import clinics
from support import classification, coefficients_in, free_address, report_in, write_shards


def blocks(page, language):
    found = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())
    return [text for kind, text in found if kind == language]


def commands(page):
    """The arguments of each `rsnag` command in the page's blocks, aimed at a free loopback port."""
    text = "".join(blocks(page, "sh") + blocks(page, ""))
    text = text.replace("127.0.0.1:7070", address := free_address())
    lines = re.findall(r"(?m)^rsnag (\w.*)", text.replace("hub.example.org", "localhost"))
    found = [shlex.split(line, comments=True) for line in lines]
    assert all(address in words for words in found if words[0] in ("serve", "work", "health"))
    return found


def follow(today, page, folder):
    background = []
    for words in commands(page):
        if words[-1] == "&":
            background.append(today.start(*words[:-1], folder=folder))
        else:
            today.run(*words, folder=folder)
    finish(background)


@pytest.fixture
def patients(tmp_path):
    X, y = classification(30, 3)
    rows = [f"{a},{b},{c},{'ill' if y[k] else 'well'}" for k, (a, b, c) in enumerate(X)]
    header = "age,dose,weight,outcome"
    with_ids = [f"id,{header}", *(f"p{k},{row}" for k, row in enumerate(rows))]
    (tmp_path / "patients.csv").write_text("\n".join(with_ids))
    (tmp_path / "north.csv").write_text("\n".join([header, *rows[:18]]))
    (tmp_path / "south.csv").write_text("\n".join([header, *rows[18:]]))
    return tmp_path


def test_the_readmes_commands(release, today, patients):
    follow(today, release.tree / "README.md", patients)
    assert report_in(patients / "run")["status"] == "converged"
    assert len((patients / "predictions.csv").read_text().splitlines()) == 1 + 12


def test_fit_with_no_file_starts_the_readmes_demo(today, tmp_path):
    today.run("fit", "--method", "adaptive", "--out", tmp_path, "--overwrite", "--max-rounds", 3)
    report = report_in(tmp_path)
    assert (report["rows"], report["features"], report["workers"]) == (1797, 47904, 4)


@each_release
def test_the_command_line_pages_commands(release, today, patients):
    follow(today, release.tree / "docs" / "cli.md", patients)
    assert len((patients / "predictions.csv").read_text().splitlines()) == 1 + 30
    local, served = (coefficients_in(patients / name) for name in ("run", "served"))
    assert served == pytest.approx(local, abs=1e-2)


@each_release
def test_the_deployment_pages_command(release, today, tmp_path):
    follow(today, release.tree / "docs" / "deployment.md", tmp_path)
    for holder in ("coordinator", "worker-1", "worker-2", "worker-3"):
        names = {path.name for path in (tmp_path / "certs" / holder).iterdir()}
        assert names >= {"token", "ca.pem", "cert.pem", "key.pem"}


@each_release
def test_the_python_pages_commands(release, today, tmp_path):
    serve, work = commands(release.tree / "docs" / "python.md")
    shutil.copy(HERE / "clinic.py", tmp_path)
    elsewhere = [word.replace(":objective", ":second") for word in work]
    finish([today.start(*words, folder=tmp_path) for words in (serve, work, elsewhere)])
    sites = [LeastSquares(0), LeastSquares(1)]
    A, b = np.vstack([site.A for site in sites]), np.concatenate([site.b for site in sites])
    expected = np.linalg.solve(A.T @ A + 1e-4 * len(b) * np.eye(5), A.T @ b)
    assert coefficients_in(tmp_path / "run")[:-1] == pytest.approx(expected, abs=1e-2)


@only_release("0.2")
@pytest.mark.parametrize(
    ("page", "sites_upgraded", "last_run"),
    [("README.md", False, "run"), ("docs/study.md", True, "scores")],
)
@pytest.mark.long
def test_a_study(page, sites_upgraded, last_run, release, today, tmp_path):
    """The operators' block, and then the analyst's in the shell and in Python."""
    text = (release.tree / page).read_text().replace("127.0.0.1:7070", free_address())
    (tmp_path / "page.md").write_text(text)
    *_, operator, analyst = blocks(tmp_path / "page.md", "sh")
    (tmp_path / "notebook.py").write_text(*blocks(tmp_path / "page.md", "python"))
    for seed, name in enumerate(["north", "south", "north-test", "south-test"]):
        clinics.write(tmp_path / f"{name}.csv", clinics.patients(100, seed))
    with (today if sites_upgraded else release).shell(operator + "wait", tmp_path) as sites:
        try:
            assert today.shell(analyst, tmp_path).wait(300) == 0
            output = today.run(script=tmp_path / "notebook.py")
        finally:
            os.killpg(sites.pid, signal.SIGKILL)
    assert len(report_in(tmp_path / last_run)["evaluation"]["by_site"]) == 2
    assert float(output.split()[-1]) > 0.7  # an AUC, or an RMSE


@only_release("0.2")
@pytest.mark.long
def test_the_lasso_pages_commands(release, today, tmp_path):
    (genes,) = write_shards(tmp_path, *classification(200, 4), 1)
    genes.rename(tmp_path / "genes.svm")
    visits = clinics.patients(60)
    clinics.write(tmp_path / "visits.csv", clinics.just(visits) | {"label": visits["visits"]})
    found = commands(release.tree / "docs" / "lasso.md")
    assert len(found) == 3
    for number, words in enumerate(found):
        today.run(*words, "--backend", "inprocess", "--out", number, folder=tmp_path)
        assert report_in(tmp_path / str(number))["status"] == "converged"


def test_the_benchmarks_commands_parse(release, today):
    found = commands(release.tree / "docs" / "benchmarks.md")
    assert len(found) == 6
    for words in found:  # an unknown flag is refused before --help is heard
        assert f"rsnag bench {words[1]}" in today.run(*words, "--help")


@each_release
@pytest.mark.long
def test_the_python_pages_code(release, today, tmp_path):
    examples = {path.read_text() for path in (release.tree / "examples").glob("*.py")}
    shown = set(blocks(release.tree / "docs" / "python.md", "python"))
    (own_objective,) = shown - examples
    assert "assert result.status" in own_objective
    (tmp_path / "block.py").write_text(own_objective)
    today.run(script=tmp_path / "block.py")


@pytest.mark.parametrize(
    ("example", "needs", "figure", "low", "high"),
    [
        ("estimator.py", "sklearn", "largest difference from scikit-learn", 0, 1e-6),
        ("torch_digits.py", "torch", "held-out accuracy", 0.95, 1),
        ("ray_ridge.py", "ray", "R squared", 0.512, 0.514),  # on the product's private Ray
    ],
    ids=["estimator", "torch", "ray"],
)
@pytest.mark.long
def test_an_example(example, needs, figure, low, high, release, today):
    if not find_spec(needs):
        pytest.skip(f"{needs} is not installed")
    output = today.run(script=release.tree / "examples" / example)
    assert low <= float(re.search(rf"{figure}: (\S+)", output)[1]) <= high
