"""A class name means one thing, wherever in the source it is met."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ["common", "proto", "server", "worker", "rsnag"]


def test_no_class_name_has_two_meanings():
    places = defaultdict(list)
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert "Worker" in places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}
