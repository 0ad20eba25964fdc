"""Conventions that keep the source easy to search and to read."""

import ast
import re
from collections import Counter, defaultdict

import pytest

from rdexfer.model.codes import all_codes
from tests.support import ROOT

SOURCES = sorted((ROOT / "rdexfer").rglob("*.py"))


@pytest.fixture(scope="module")
def classes():
    """Each class definition in the package, with its file."""
    return [
        (path.relative_to(ROOT), node)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    ]


def test_no_class_name_is_defined_twice(classes):
    places = defaultdict(list)
    for path, node in classes:
        places[node.name].append(f"{path}:{node.lineno}")
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


def test_every_public_class_has_a_docstring(classes):
    public = [(path, node) for path, node in classes if not node.name.startswith("_")]
    assert [f"{path}: {node.name}" for path, node in public if not ast.get_docstring(node)] == []


def test_each_finding_code_is_spelt_out_once():
    spelt = Counter(name for path in SOURCES for name in re.findall(r'"(RDE_[A-Z_]+)"', path.read_text()))
    assert spelt == Counter(all_codes().keys())
