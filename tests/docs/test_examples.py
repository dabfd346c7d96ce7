"""The manual's examples run, and its links and flags exist."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from support import classification, coefficients_in, free_address

from rsnag.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


def test_the_command_line_examples(tmp_path):
    X, y = classification(30, 3)
    rows = [f"p{k},{a},{b},{c},{'ill' if y[k] else 'well'}" for k, (a, b, c) in enumerate(X)]
    (tmp_path / "patients.csv").write_text("\n".join(["id,age,dose,weight,outcome", *rows]))
    script = "".join(blocks("docs/cli.md", "sh")).replace("127.0.0.1:7070", free_address()) + "wait"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env={**os.environ, "PATH": path}, check=True
    )
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 31
    local, served = (coefficients_in(tmp_path / name) for name in ("run", "served"))
    assert served == pytest.approx(local, abs=1e-2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    commands = list(typer.main.get_command(app).commands.values())
    commands += [sub for group in commands for sub in getattr(group, "commands", {}).values()]
    flags = [[*p.opts, *p.secondary_opts] for command in commands for p in command.params]
    missing = [f for f in flags if f[0].startswith("--") and not any(name in manual for name in f)]
    assert len(flags) > 50
    assert missing == []
