"""Prints pip constraints that hold each dependency at the lower bound that pyproject.toml gives it.

`make lowest` runs this before anything is installed, so it uses the standard library only.
"""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"


def lowest_constraints(project):
    """Return `name==version` for each dependency in the `[project]` table, and in each extra but `dev`."""
    requirements = list(project["dependencies"])
    for extra, more in project["optional-dependencies"].items():
        if extra != "dev":
            requirements += more
    constraints = []
    for requirement in requirements:
        found = re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement)
        if not found:
            raise SystemExit(f"{requirement} has no lower bound in pyproject.toml; give it one with >=")
        constraints.append(f"{found[1]}=={found[2]}")
    return constraints


if __name__ == "__main__":
    print(*lowest_constraints(tomllib.loads(PYPROJECT.read_text())["project"]), sep="\n")
