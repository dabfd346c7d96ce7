"""The manual's links and flags exist."""

import re
from pathlib import Path

import pytest
import typer

from rsnag.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OF_OTHER_PROGRAMS = {
    "deployment.md": "--volumes --platform --system --storage-driver --isolation --now",
    "extending.md": "--steepness",
    "faults.md": "--faults --per-run --jobs --first --masks",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def flags():
    """Each flag of each command, as the list of its spellings."""
    commands = list(typer.main.get_command(app).commands.values())
    commands += [sub for group in commands for sub in getattr(group, "commands", {}).values()]
    spellings = [[*p.opts, *p.secondary_opts] for command in commands for p in command.params]
    return [names for names in spellings if names[0].startswith("--")]


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert len(flags()) > 50
    assert [names for names in flags() if not any(name in manual for name in names)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_flag_in_the_manual_exists(page):
    known = {name for names in flags() for name in names}
    known |= {"--help", *OF_OTHER_PROGRAMS.get(page.name, "").split()}
    assert set(re.findall(r"(?<![\w-])--[A-Za-z][\w-]*", page.read_text())) <= known
