"""The constraints that `make lowest` derives from pyproject.toml."""

import tomllib

import pytest

from tests.lowest import PYPROJECT, lowest_constraints


def test_each_lower_bound_becomes_an_exact_version():
    project = {
        "dependencies": ["a-b>=1.2", "c<4,>=3.10", "d>=5,<6; python_version >= '3.11'"],
        "optional-dependencies": {"postgres": ["e[binary]>=3.2.1"], "dev": ["pytest"]},
    }
    assert lowest_constraints(project) == ["a-b==1.2", "c==3.10", "d==5", "e==3.2.1"]


@pytest.mark.parametrize("requirement", ["a", "a<2", "a; python_version >= '3.11'"])
def test_a_dependency_without_a_lower_bound_is_refused(requirement):
    with pytest.raises(SystemExit, match="has no lower bound"):
        lowest_constraints({"dependencies": [requirement], "optional-dependencies": {}})


def test_every_dependency_of_the_project_has_a_lower_bound():
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    assert len(lowest_constraints(project)) > len(project["dependencies"])
