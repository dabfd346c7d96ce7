"""The examples, and the code in the manual. The Ray examples run with the tests of that backend."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = {path.name: path.read_text() for path in (ROOT / "examples").glob("*.py")}
PAGES = "python.md", "ray.md", "finetuning.md"
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in PAGES)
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


def test_a_pretrained_encoder_is_fine_tuned(capsys):
    hub = pytest.importorskip("huggingface_hub")
    pytest.importorskip("transformers")
    try:
        hub.hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "config.json")
    except OSError:
        pytest.skip("the pretrained model cannot be downloaded")
    assert figures("fine_tune.py", capsys)["held-out accuracy"] >= 0.9


def test_the_page_shows_the_examples_and_its_other_code_runs():
    shown = {text for name, text in EXAMPLES.items() if name != "make_clinics.py"}  # the tutorial's
    assert shown < set(BLOCKS)
    for block in set(BLOCKS) - set(EXAMPLES.values()):
        exec(block, {})
