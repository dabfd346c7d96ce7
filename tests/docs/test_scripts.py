"""The examples, and the code in the manual. The Ray examples run with the tests of that backend."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = {path.name: path.read_text() for path in (ROOT / "examples").glob("*.py")}
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in ("python.md", "ray.md"))
BLOCKS = re.findall(r"(?s)```python\n(.*?)```", MANUAL)


def figures(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name))
    lines = capsys.readouterr().out.splitlines()
    return {title: float(value) for title, value in (line.split(": ") for line in lines)}


def test_the_estimator_example_gives_scikit_learns_model(capsys):
    assert figures("estimator.py", capsys)["largest difference from scikit-learn"] < 1e-6


def test_the_network_learns_the_digits_over_grpc(capsys):
    pytest.importorskip("torch")
    assert figures("torch_digits.py", capsys)["held-out accuracy"] >= 0.95


def test_the_page_shows_the_examples_and_its_other_code_runs():
    assert set(EXAMPLES.values()) < set(BLOCKS)
    for block in set(BLOCKS) - set(EXAMPLES.values()):
        exec(block, {})
