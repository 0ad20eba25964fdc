"""Compares two states of a registry. docs/compare.md has the rules.

Each side is read once, and each object becomes one line in a canonical form (`lines`, `extras`). The lines
go to scratch with their digests, and DuckDB finds those that only one side has (`spool`). Only these are
read again, to name the properties that differ (`differences`).
"""

from rdexfer.compare.differences import Change, ObjectDifference
from rdexfer.compare.steps import ComparisonResult, UnusableSide, compare

__all__ = ["Change", "ComparisonResult", "ObjectDifference", "UnusableSide", "compare"]
